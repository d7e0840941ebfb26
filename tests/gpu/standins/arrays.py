"""CuPy and its sparse matrices, over NumPy and SciPy."""

import operator
from types import SimpleNamespace

import numpy as np
import scipy.sparse

from tests.gpu import host
from tests.gpu.standins.machine import DEVICE_NUMBER, Device, Machine, Misuse, api, on_the_device, using_allocator

WAITING = ("flatnonzero", "nonzero")  # the size of their result must reach the host


def inside(value):
    """The NumPy form of an argument. As in CuPy, scalars are welcome and host arrays are not."""
    if isinstance(value, ndarray):
        return value.held
    if isinstance(value, np.ndarray):
        raise Misuse("a host array was given where a device array is needed")
    if isinstance(value, list | tuple):
        return type(value)(map(inside, value))
    return value


def computed(result, *operands):
    """Device arrays. Unless they are views, a kernel has read the operands and written them."""
    results = result if isinstance(result, tuple) else (result,)
    if not any(np.may_share_memory(results[0], one) for one in operands if isinstance(one, np.ndarray)):
        arrays = [one for operand in operands for one in (operand if isinstance(operand, list | tuple) else [operand])]
        Machine.current.traffic["library_bytes"] += sum(getattr(one, "nbytes", 0) for one in (*results, *arrays))
    return tuple(map(ndarray, result)) if isinstance(result, tuple) else ndarray(result)


def like_numpy(name, function):
    def call(*arguments, **keywords):
        return computed(function(*inside(arguments), **keywords), *inside(arguments))

    return api(name, waits=int(name.endswith(WAITING) and "count" not in name))(call)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, held):
        Machine.current.require_turn()
        self.held = np.asarray(held)
        Machine.current.allocate(self.held)
        for name in ("shape", "dtype", "size", "nbytes", "flags"):
            setattr(self, name, getattr(self.held, name))
        self._pointer = SimpleNamespace(ptr=self.held.ctypes.data if self.size else 0)

    def __array__(self, *_, **__):
        raise Misuse("implicit copy to the host")

    def __iter__(self):
        raise Misuse("a loop over a device array waits for the device at every step")

    def __len__(self):
        return self.shape[0]

    def __int__(self):
        return int(asnumpy(self))

    def __bool__(self):
        return bool(asnumpy(self))

    @on_the_device
    def __getitem__(self, index):
        index = inside(index)
        taken = self.held[index]  # out of range raises here, where CuPy would wrap around
        return computed(taken, taken.copy(), index) if _is_scattered(index) else ndarray(taken)

    @on_the_device
    def __setitem__(self, index, value):
        index = inside(index)
        targets = np.arange(self.held.size).reshape(self.shape)[index] if _is_scattered(index) else np.empty(0)
        if len(np.unique(targets)) < targets.size:
            raise Misuse("writes to a repeated index have no defined winner")
        self.held[index] = inside(value)

    @api("cupy.ndarray.sort", waits=1)
    def sort(self):
        _require_workspace(self.held.nbytes)
        self.held.sort()

    @api("cupy.ndarray.set")
    def set(self, arr):
        if (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise ValueError("Shape or dtype mismatch")
        Machine.current.traffic["uploaded"] += arr.nbytes
        self.held[...] = arr

    @property
    def data(self):
        if self._pointer.ptr and self.held is not None:  # a replayed array has no contents
            Machine.current.pointed_to[self._pointer.ptr] = self.held
        return self._pointer

    T = property(lambda self: ndarray(self.held.T))


def _is_scattered(index):
    return any(isinstance(part, np.ndarray) for part in (index if isinstance(index, tuple) else (index,)))


def _operator(function, reflected=False):
    return on_the_device(
        lambda *operands: computed(function(*inside(operands[::-1] if reflected else operands)), *inside(operands))
    )


for _name in ("add", "sub", "mul", "truediv", "floordiv", "and", "or"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("lt", "le", "eq", "ne", "gt", "ge", "neg", "invert", "abs"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name)))
for _name in ("astype", "reshape", "transpose", "any", "max", "sum", "view"):
    setattr(ndarray, _name, like_numpy(f"cupy.ndarray.{_name}", getattr(np.ndarray, _name)))


@api("cupy.asarray")
def asarray(array):
    if isinstance(array, ndarray):
        return array
    Machine.current.traffic["uploaded"] += np.asarray(array).nbytes
    Machine.current.pinned_bytes = max(Machine.current.pinned_bytes, np.asarray(array).nbytes)  # it goes through there
    return ndarray(np.array(array))


@api("cupy.asnumpy", waits=1)
def asnumpy(array):
    Machine.current.traffic["returned"] += array.nbytes
    return np.array(array.held, order="C")


@api("cupy.empty")
def empty(shape, dtype):
    return ndarray(np.full(shape, 77, dtype))


@api("cupy.take")
def take(a, indices, axis, out):
    np.take(a.held, indices.held, axis, out.held)


@api("cupy.lexsort", waits=1)
def lexsort(keys):
    Machine.current.traffic["waits"] += len(keys)  # Thrust numbers the rows, then sorts once for each key
    order = ndarray(np.lexsort(keys.held).copy())  # one stacked array; a tuple fails, as it does in CuPy
    _require_workspace(order.nbytes)
    return order


def _require_workspace(size):
    Machine.current.traffic["library_bytes"] += 16 * size  # eight passes that read and write
    if Machine.current.used_bytes + size > Machine.current.memory_bytes:
        raise Misuse("with no room for its workspace, CuPy before 14.1 sorts into a null pointer")


@api("cupy.maximum.at")
def maximum_at(array, indices, values):
    if array.dtype not in (np.int32, np.uint32, np.uint64, np.float32, np.float64):
        raise TypeError(f"CuPy 13 has no maximum.at for {array.dtype}")
    np.maximum.at(array.held, indices.held, values.held)


class MemoryPool:
    malloc = property(lambda self: Machine.current.pool_malloc)
    free_bytes = api("cupy.cuda.MemoryPool.free_bytes")(lambda self: Machine.current.pooled_bytes)

    @api("cupy.cuda.MemoryPool.free_all_blocks", waits=1)
    def free_all_blocks(self):
        Machine.current.free_all_blocks()


class PinnedMemoryPool:
    @api("cupy.cuda.PinnedMemoryPool.free_all_blocks")
    def free_all_blocks(self):
        Machine.current.pinned_bytes = 0


class RawModule:
    @api("cupy.RawModule.__init__")
    def __init__(self, *, code, options):
        self._code = code

    @api("cupy.RawModule.get_function")
    def get_function(self, name):
        if name not in host.kernels(self._code):
            raise RuntimeError("CUDA_ERROR_NOT_FOUND: named symbol not found")
        return RawKernel(self._code, name)


class RawKernel:
    def __init__(self, code, name):
        self._code, self._name = code, name

    @api("cupy.RawKernel.__call__")
    def __call__(self, grid, block, args):
        if min(*grid, *block) < 1 or block[0] > 1024 or block[0] % 32:
            raise Misuse("invalid launch configuration")
        if not all(isinstance(one, np.ndarray) and one.size == 1 for one in args):
            raise TypeError("Only numpy.ndarrays of size one can be passed by value")
        machine = Machine.current
        machine.calls[self._name] += 1
        arguments, known = b"".join(one.tobytes() for one in args), machine.pointed_to
        arrays = {word: known[word] for word in np.frombuffer(arguments, np.int64).tolist() if word in known}
        machine.launch(self._code, self._name, *grid, *block, arguments, arrays)


class csr_matrix:
    @api("cupyx.scipy.sparse.csr_matrix.__init__")
    def __init__(self, arg1, shape):
        self._arrays = values, indices, offsets = arg1
        if values.dtype.char not in "?fdFD":
            raise ValueError("sparse values cannot be integers")
        self._matrix = scipy.sparse.csr_matrix((values.held, indices.held, offsets.held), shape=shape)
        self._matrix.check_format(full_check=True)
        self.has_canonical_format = False

    @api("cupyx.scipy.sparse.csr_matrix.__matmul__")
    def __matmul__(self, dense):
        if not (self.has_canonical_format and self._matrix.has_canonical_format):
            raise Misuse("rows must be sorted, and declared to be")
        if dense.dtype != self._matrix.dtype or not dense.held.flags.f_contiguous:
            raise Misuse("CuPy would copy the whole label matrix")
        return ndarray(np.asfortranarray(self._matrix @ dense.held))


def _namespace(prefix, **functions):
    return SimpleNamespace(**{name: api(f"{prefix}.{name}")(function) for name, function in functions.items()})


_AS_IN_NUMPY = (
    "abs arange concatenate count_nonzero cumsum flatnonzero full log log1p maximum minimum nonzero ones "
    "searchsorted square stack where zeros"
)
CUPY = {name: like_numpy(f"cupy.{name}", getattr(np, name)) for name in _AS_IN_NUMPY.split()}
CUPY["maximum"].at = maximum_at
CUPY.update(ndarray=ndarray, asarray=asarray, asnumpy=asnumpy, empty=empty, lexsort=lexsort, RawModule=RawModule)
CUPY.update(take=take, get_default_memory_pool=MemoryPool, get_default_pinned_memory_pool=PinnedMemoryPool)
CUPY["cuda"] = SimpleNamespace(
    Device=Device,
    using_allocator=using_allocator,
    runtime=_namespace(
        "cupy.cuda.runtime",
        getDevice=lambda: DEVICE_NUMBER,
        getDeviceProperties=lambda device: {"name": b"a stand-in", "major": 7, "minor": 5},
        memGetInfo=lambda: (Machine.current.free_bytes(), Machine.current.memory_bytes),
        driverGetVersion=lambda: 12080,
        runtimeGetVersion=lambda: 12090,
    ),
)
