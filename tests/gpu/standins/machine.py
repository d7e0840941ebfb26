"""The pretended device: its memory, who is using it, the calls that it got, and the faults that a test asks for."""

import functools
import threading
import weakref
from collections import Counter

import numpy as np

DEVICE_NUMBER = 1  # not the one that a new thread starts on


class Misuse(BaseException):
    """Something that a device would punish. Not an Exception, so the driver cannot explain it away."""


class OutOfMemoryError(MemoryError):
    pass


class Machine:
    current = None
    call_shapes = set()  # of all machines: (name, number of positional arguments, keywords)

    def __init__(self, memory_bytes=1 << 32, claimed_free_bytes=None):
        self.memory_bytes, self.claimed_free_bytes = memory_bytes, claimed_free_bytes
        self.used_bytes = self.refusals = 0
        self.calls = Counter()  # by name
        self.uploads = []  # shapes
        self.faults = {}  # name of a call -> function of (result, *arguments) that gives the result to use
        self.random = np.random.default_rng(0)
        self.user = None
        self._opener = threading.get_ident()
        self._live = set()

    def allocate(self, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) in self._live:
            return
        if self.used_bytes + array.nbytes > self.memory_bytes:
            self.refusals += 1
            raise OutOfMemoryError(f"Out of memory allocating {array.nbytes} bytes")
        self._live.add(id(array))
        self.used_bytes += array.nbytes
        weakref.finalize(array, self._free, id(array), array.nbytes)

    def _free(self, identity, size):
        self._live.discard(identity)
        self.used_bytes -= size

    def free_bytes(self):
        return self.claimed_free_bytes or self.memory_bytes - self.used_bytes

    def require_turn(self):
        """Only the thread that found the device starts out with it as its current one."""
        if threading.get_ident() != (self.user or self._opener):
            raise Misuse("this thread has not made the device current")


class Device:
    def __init__(self, device):
        if device != DEVICE_NUMBER:
            raise Misuse("wrong device")

    def __enter__(self):
        if Machine.current.user:
            raise Misuse("two threads are using the device")
        Machine.current.user = threading.get_ident()

    def __exit__(self, *_):
        Machine.current.user = None


def api(name):
    """Marks a function as standing in for the library's `name`."""

    def decorate(function):
        @functools.wraps(function)
        def call(*arguments, **keywords):
            machine = Machine.current
            machine.require_turn()
            machine.calls[name] += 1
            machine.call_shapes.add((name, len(arguments), tuple(keywords)))
            result = function(*arguments, **keywords)
            return machine.faults[name](result, *arguments) if name in machine.faults else result

        return call

    return decorate
