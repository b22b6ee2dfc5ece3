"""The stand-in's array type and array functions: the part of CuPy that the package uses, and no more.

Data are NumPy arrays inside, but nothing converts between the two silently.
"""

import functools
import operator
import types

import numpy as np

from .device import GPU, Memory, RaceError, garbage


def unwrap(value, indexing=False):
    if isinstance(value, ndarray):
        value._memory.touch()
        if indexing and value.dtype == bool:
            GPU.note("waits", "boolean mask")
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(unwrap(each, indexing) for each in value)
    return value


def wrap(result, parent=None):
    if isinstance(result, tuple):
        return tuple(map(wrap, result))
    result = np.asarray(result)
    if result.dtype.kind not in "biufc" or not result.dtype.isnative:
        raise ValueError(f"Unsupported dtype {result.dtype}")
    if parent is not None and np.may_share_memory(result, parent._data):
        return ndarray(result, parent._memory)
    if result.dtype in (np.float64, np.complex128) and result.size > 1000:
        GPU.note("double precision arrays", result.shape)
    return ndarray(result, Memory(GPU, result.nbytes))


def _compute(function, *arguments, out=None, **keywords):
    GPU.note("library kernels", function.__name__)
    with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
        if out is None:
            return wrap(function(*unwrap(arguments), **keywords))
        function(*unwrap(arguments), out=unwrap(out), **keywords)
    return out


class ndarray:
    __array_ufunc__ = None  # NumPy's operators defer to ours, which refuse its arrays
    __hash__ = None

    def __init__(self, data, memory):
        self._data, self._memory = data, memory

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    ndim = property(lambda self: self._data.ndim)
    size = property(lambda self: self._data.size)
    nbytes = property(lambda self: self._data.nbytes)
    flags = property(lambda self: self._data.flags)
    device = property(lambda self: types.SimpleNamespace(id=self._memory.index))
    T = property(lambda self: wrap(self._data.T, self))
    real = property(lambda self: wrap(self._data.real, self))
    imag = property(lambda self: wrap(self._data.imag, self))
    __cuda_array_interface__ = property(lambda self: self._data.__array_interface__)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, key):
        key = unwrap(key, indexing=True)
        return wrap(
            self._data[(*key, ...) if isinstance(key, tuple) and all(type(k) is int for k in key) else key], self
        )

    def __setitem__(self, key, value):
        unwrap(self)[unwrap(key, indexing=True)] = unwrap(value)

    def _scalar(self, kind):
        GPU.note("waits", kind.__name__)
        GPU.note("bytes down", amount=self.nbytes)
        return kind(unwrap(self))

    def __bool__(self):
        return self._scalar(bool)

    def __float__(self):
        return self._scalar(float)

    def __int__(self):
        return self._scalar(int)

    def get(self, stream=None, order="C", out=None, blocking=True):
        GPU.note("waits", "get")
        GPU.note("bytes down", self.shape, self.nbytes)
        return np.array(unwrap(self), order=order)

    def set(self, arr, stream=None):
        if not isinstance(arr, np.ndarray) or arr.dtype != self.dtype or arr.shape != self.shape:
            raise TypeError("set needs a NumPy array of the same shape and type")
        if not self.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")
        if (pinned := GPU.pinned_buffer(arr)) is None or stream is None:
            raise RaceError("only a copy from pinned memory, on its own stream, overlaps with compute")
        if pinned["copied"] > GPU.host_has_seen:
            raise RaceError("the host refilled a pinned buffer without waiting for the last copy from it")
        if self._memory.used > stream.has_seen:
            raise RaceError("a copy overwrites memory that the compute stream may still be using")
        self._data[...] = arr
        pinned["copied"] = self._memory.copied = stream.last = GPU.tick()
        GPU.note("frame bytes up", self.dtype.name, self.nbytes)

    def astype(self, dtype, order="K", casting=None, subok=None, copy=True):
        return wrap(unwrap(self).astype(dtype, order, copy=copy), self)

    def copy(self, order="C"):
        return wrap(unwrap(self).copy(order))

    def reshape(self, *shape, order="C"):
        return wrap(self._data.reshape(*shape), self)

    def ravel(self, order="C"):
        return wrap(self._data.ravel(), self)

    def swapaxes(self, axis1, axis2):
        return wrap(self._data.swapaxes(axis1, axis2), self)

    def conj(self):
        return _compute(np.conj, self)

    def clip(self, min=None, max=None, out=None):
        return _compute(np.clip, self, min, max, out=out)

    def take(self, indices, axis=None, out=None):
        # CuPy wraps indices that are out of range, where NumPy raises. Raising shows the mistake.
        return _compute(np.take, self, indices, axis, out=out)

    def sum(self, axis=None, dtype=None, out=None, keepdims=False):
        return _compute(np.sum, self, axis, dtype, out=out, keepdims=keepdims)

    def mean(self, axis=None, dtype=None, out=None, keepdims=False):
        return _compute(np.mean, self, axis, dtype, out=out, keepdims=keepdims)

    def max(self, axis=None, out=None, keepdims=False):
        return _compute(np.max, self, axis, out=out, keepdims=keepdims)

    def min(self, axis=None, out=None, keepdims=False):
        return _compute(np.min, self, axis, out=out, keepdims=keepdims)

    def all(self, axis=None, out=None, keepdims=False):
        return _compute(np.all, self, axis, out=out, keepdims=keepdims)

    def argmax(self, axis=None, out=None):
        return _compute(np.argmax, self, axis, out=out)

    def argmin(self, axis=None, out=None):
        return _compute(np.argmin, self, axis, out=out)


def _operator(function):
    return lambda *arguments: _compute(function, *arguments)


def _in_place(function):
    def apply(self, other):
        with np.errstate(all="ignore"):
            function(unwrap(self), unwrap(other))
        return self

    return apply


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", lambda self, other, f=_function: _compute(f, self, other))
    setattr(ndarray, f"__r{_name}__", lambda self, other, f=_function: _compute(f, other, self))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name)))


def _on_device(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"expected a device array, not {type(array)}")
    return array


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        return a if a.device.id == GPU.current else wrap(a._data.copy())
    host = np.array(a, dtype, order=order or "K")
    GPU.note("table bytes up", host.shape, host.nbytes)
    return wrap(host)


def ascontiguousarray(a, dtype=None):
    return wrap(np.ascontiguousarray(unwrap(_on_device(a)), dtype), a)


def empty(shape, dtype=float, order="C"):
    return wrap(garbage(shape, dtype))


def zeros(shape, dtype=float, order="C"):
    return wrap(np.zeros(shape, dtype))


def ones(shape, dtype=float, order="C"):
    return wrap(np.ones(shape, dtype))


def empty_like(prototype, dtype=None):
    return empty(_on_device(prototype).shape, dtype or prototype.dtype)


def zeros_like(a, dtype=None):
    return zeros(_on_device(a).shape, dtype or a.dtype)


def ones_like(a, dtype=None):
    return ones(_on_device(a).shape, dtype or a.dtype)


def concatenate(tup, axis=0):
    return _compute(np.concatenate, [_on_device(each) for each in tup], axis)


def stack(tup, axis=0):
    return _compute(np.stack, [_on_device(each) for each in tup], axis)


def roll(a, shift, axis=None):
    return _compute(np.roll, _on_device(a), shift, axis)


def sort(a, axis=-1):
    return _compute(np.sort, _on_device(a), axis)


def count_nonzero(a, axis=None):
    return _compute(np.count_nonzero, _on_device(a), axis)


def nonzero(a):
    GPU.note("waits", "nonzero")
    return _compute(np.nonzero, _on_device(a))


def bincount(x, weights=None, minlength=None):
    GPU.note("waits", "bincount")
    return _compute(np.bincount, _on_device(x), weights, minlength or 0)


FUNCTIONS = [
    asarray, ascontiguousarray, empty, zeros, ones, empty_like, zeros_like, ones_like, concatenate, stack, roll, sort,
    count_nonzero, nonzero, bincount,
]  # fmt: skip
UFUNCS = {
    name: functools.partial(_compute, getattr(np, name))
    for name in ("arccos", "exp", "isfinite", "log", "maximum", "minimum", "rint", "sqrt")
}
