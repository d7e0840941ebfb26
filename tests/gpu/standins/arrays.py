"""CuPy and its sparse matrices, over NumPy and SciPy."""

import operator
from types import SimpleNamespace

import numpy as np
import scipy.sparse

from tests.gpu import host_kernel
from tests.gpu.standins.machine import DEVICE_NUMBER, Device, Machine, Misuse, api


def inside(value):
    """The NumPy form of an argument. As in CuPy, scalars are welcome and host arrays are not."""
    if isinstance(value, ndarray):
        return value.held
    if isinstance(value, np.ndarray):
        raise Misuse("a host array was given where a device array is needed")
    if isinstance(value, list | tuple):
        return type(value)(map(inside, value))
    return value


def on_device(result):
    return tuple(map(ndarray, result)) if isinstance(result, tuple) else ndarray(result)


def like_numpy(name, function):
    return api(name)(lambda *arguments, **keywords: on_device(function(*inside(arguments), **keywords)))


class ndarray:
    __array_ufunc__ = None

    def __init__(self, held):
        Machine.current.require_turn()
        self.held = np.asarray(held)
        Machine.current.allocate(self.held)

    def __array__(self, *_, **__):
        raise Misuse("implicit copy to the host")

    def __iter__(self):
        raise Misuse("a loop over a device array waits for the device at every step")

    def __len__(self):
        return len(self.held)

    def __int__(self):
        return int(self.held)

    def __bool__(self):
        return bool(self.held)

    def __getitem__(self, index):
        return ndarray(self.held[inside(index)])  # out of range raises here, where CuPy would wrap around

    def __setitem__(self, index, value):
        index = inside(index)
        targets = np.arange(self.held.size).reshape(self.shape)[index] if _is_scattered(index) else np.empty(0)
        if len(np.unique(targets)) < targets.size:
            raise Misuse("writes to a repeated index have no defined winner")
        self.held[index] = inside(value)

    shape = property(lambda self: self.held.shape)
    dtype = property(lambda self: self.held.dtype)
    T = property(lambda self: ndarray(self.held.T))


def _is_scattered(index):
    return any(isinstance(part, np.ndarray) for part in (index if isinstance(index, tuple) else (index,)))


def _operator(function, reflected=False):
    return lambda *operands: ndarray(function(*inside(operands[::-1] if reflected else operands)))


for _name in ("add", "sub", "mul", "truediv", "floordiv", "and", "or"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("lt", "le", "eq", "ne", "gt", "ge", "neg", "invert", "abs"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name)))
for _name in ("astype", "reshape", "transpose", "any", "sum"):
    setattr(ndarray, _name, like_numpy(f"cupy.ndarray.{_name}", getattr(np.ndarray, _name)))


@api("cupy.asarray")
def asarray(array):
    if isinstance(array, ndarray):
        return array
    Machine.current.uploads.append(np.shape(array))
    return ndarray(np.array(array))


@api("cupy.asnumpy")
def asnumpy(array):
    return np.array(array.held, order="C")


@api("cupy.empty")
def empty(shape, dtype):
    return ndarray(np.full(shape, 77, dtype))


@api("cupy.lexsort")
def lexsort(keys):
    order = ndarray(np.lexsort(keys.held).copy())  # one stacked array; a tuple fails, as it does in CuPy
    if Machine.current.used_bytes + order.held.nbytes > Machine.current.memory_bytes:
        raise Misuse("with no room for its workspace, CuPy before 14.1 sorts into a null pointer")
    return order


@api("cupy.maximum.at")
def maximum_at(array, indices, values):
    if array.dtype not in (np.int32, np.uint32, np.uint64, np.float32, np.float64):
        raise TypeError(f"CuPy 13 has no maximum.at for {array.dtype}")
    np.maximum.at(array.held, indices.held, values.held)


class MemoryPool:
    free_bytes = api("cupy.cuda.MemoryPool.free_bytes")(lambda self: 0)
    free_all_blocks = api("cupy.cuda.MemoryPool.free_all_blocks")(lambda self: None)


class RawKernel:
    @api("cupy.RawKernel.__init__")
    def __init__(self, code, name, options):
        self._code, self._name = code, name

    @api("cupy.RawKernel.__call__")
    def __call__(self, grid, block, args):
        if min(*grid, *block) < 1 or block[0] > 1024:
            raise Misuse("invalid launch configuration")
        host_kernel.launch(self._code, self._name, *grid, *block, inside(args))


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
    "abs arange concatenate count_nonzero cumsum flatnonzero floor full log log1p maximum minimum nonzero ones "
    "searchsorted stack where zeros"
)
CUPY = {name: like_numpy(f"cupy.{name}", getattr(np, name)) for name in _AS_IN_NUMPY.split()}
CUPY["maximum"].at = maximum_at
CUPY.update(ndarray=ndarray, asarray=asarray, asnumpy=asnumpy, empty=empty, lexsort=lexsort, RawKernel=RawKernel)
CUPY["get_default_memory_pool"] = MemoryPool
CUPY["cuda"] = SimpleNamespace(
    Device=Device,
    runtime=_namespace(
        "cupy.cuda.runtime",
        getDevice=lambda: DEVICE_NUMBER,
        getDeviceProperties=lambda device: {"name": b"a stand-in"},
        memGetInfo=lambda: (Machine.current.free_bytes(), Machine.current.memory_bytes),
        deviceSynchronize=lambda: None,
    ),
)
