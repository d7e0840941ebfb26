"""The pretended device: its memory, who is using it, the work that it got, and the faults that a test asks for."""

import functools
import operator
import threading
import weakref
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from tests.gpu import host

DRIVER = "the driver's own allocator"
DEVICE_NUMBER = 1  # not the one that a new thread starts on


class Misuse(BaseException):
    """Something that a device would punish. Not an Exception, so the driver cannot explain it away."""


class OutOfMemoryError(MemoryError):
    pass


class _Thread(threading.local):
    allocator = None  # as set by `using_allocator`
    busy = False  # inside a call to a stand-in


@dataclass(eq=False)
class _Block:
    """What CuPy's pool has taken from the driver at once. It carves arrays from it, and can return only all of it."""

    size: int
    room: int


class Machine:
    current = None
    call_shapes = set()  # of all machines: (name, number of positional arguments, keywords)

    def __init__(self, memory_bytes=1 << 32, claimed_free_bytes=None, launch=host.launch):
        self.memory_bytes, self.claimed_free_bytes, self.launch = memory_bytes, claimed_free_bytes, launch
        self.used_bytes = self.peak_bytes = self.refusals = 0
        self.pinned_bytes = 0  # of the host's memory, which CuPy's other pool keeps page-locked
        self._blocks = []
        self.allocator, self.answer = self.pool_malloc, operator.call
        self.calls = Counter()  # by name; a kernel's launches by its own
        self.traffic = Counter()  # uploaded, returned, waits, calls, and the library_bytes that CuPy's kernels move
        self.faults = {}  # name of a call -> function of (result, *arguments) that gives the result to use
        self.random = np.random.default_rng(0)
        self.users = []  # the thread that has the device, once for each time that it has entered
        self.thread = _Thread()
        self.pointed_to = weakref.WeakValueDictionary()  # by address, which may serve several launches
        self._opener = threading.get_ident()
        self._live = set()

    def pool_malloc(self):
        """Stands for the allocator of CuPy's pool."""

    @property
    def pooled_bytes(self):
        """Freed, and still held by CuPy's pool."""
        return sum(block.room for block in self._blocks)

    def allocate(self, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) in self._live or not (size := array.nbytes):
            return
        allocator, block = self.thread.allocator or self.allocator, None
        if allocator == self.pool_malloc:
            block = min((one for one in self._blocks if one.room >= size), key=lambda one: one.room, default=None)
            if block is None:
                self._take_from_driver(size, self.free_all_blocks)
                self._blocks.append(block := _Block(size, size))
            block.room -= size
        elif allocator == DRIVER:
            self._take_from_driver(size, lambda: None)
        else:
            raise Misuse("RMM has no pool, so this allocation and its release would each wait for the device")
        self._live.add(id(array))
        self.used_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.used_bytes)
        weakref.finalize(array, self._free, id(array), size, block)

    def _take_from_driver(self, size, make_room):
        if self.used_bytes + self.pooled_bytes + size > self.memory_bytes:
            make_room()
        if self.used_bytes + self.pooled_bytes + size > self.memory_bytes:
            self.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {size} bytes")

    def _free(self, identity, size, block):
        self._live.discard(identity)
        self.used_bytes -= size
        if block:
            block.room += size

    def free_all_blocks(self):
        self._blocks = [block for block in self._blocks if block.room < block.size]

    def free_bytes(self):
        """As the driver sees it."""
        return (self.claimed_free_bytes or self.memory_bytes - self.used_bytes) - self.pooled_bytes

    def require_turn(self):
        """Only the thread that found the device starts out with it as its current one."""
        if threading.get_ident() != (self.users[-1] if self.users else self._opener):
            raise Misuse("this thread has not made the device current")


class Device:
    def __init__(self, device):
        if device != DEVICE_NUMBER:
            raise Misuse("wrong device")

    def __enter__(self):
        if set(Machine.current.users) - {threading.get_ident()}:
            raise Misuse("two threads are using the device")
        Machine.current.users.append(threading.get_ident())

    def __exit__(self, *_):
        Machine.current.users.pop()


@contextmanager
def using_allocator(allocator):
    thread = Machine.current.thread
    before, thread.allocator = thread.allocator, allocator or DRIVER
    try:
        yield
    finally:
        thread.allocator = before


def set_allocator(allocator):
    if Machine.current.thread.allocator:
        raise ValueError("Can't change the global allocator inside `using_allocator` context manager")
    Machine.current.allocator = allocator


def on_the_device(function):
    """A call that the host makes. The machine's `answer` gives its result."""

    @functools.wraps(function)
    def call(*arguments, **keywords):
        machine, thread = Machine.current, Machine.current.thread
        if thread.busy:
            return function(*arguments, **keywords)
        thread.busy = True
        try:
            machine.traffic["calls"] += 1
            return machine.answer(function, *arguments, **keywords)
        finally:
            thread.busy = False

    return call


def api(name, waits=0):
    """Marks a function as standing in for the library's `name`, which waits for the device so many times."""

    def decorate(function):
        @on_the_device
        @functools.wraps(function)
        def call(*arguments, **keywords):
            machine = Machine.current
            machine.require_turn()
            machine.calls[name] += 1
            machine.traffic["waits"] += waits
            machine.call_shapes.add((name, len(arguments), tuple(keywords)))
            result = function(*arguments, **keywords)
            return machine.faults[name](result, *arguments) if name in machine.faults else result

        return call

    return decorate
