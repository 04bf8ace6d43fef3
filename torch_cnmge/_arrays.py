"""The array operations that let one source run on torch's tensors and on NumPy's views of them.

A small operation takes a third as long in NumPy, and a CPU tensor shares its memory with an array.
Code that runs on both uses operators, indexing, the methods that the two spell alike (`reshape`,
`swapaxes`, `sum`, `any`, `all`, `clip`, `cumsum`), and the functions of `namespace(x)`.
"""

import math
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, wraps
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

Array: TypeAlias = Any  # A tensor or a NumPy array.
Function = TypeVar("Function", bound=Callable[..., Any])

LARGEST_ARRAY = 1 << 16  # With more entries, torch is as quick as NumPy, and has threads.
_LARGEST_MATRIX = 8192  # With more entries, NumPy's BLAS starts threads of its own.
# How torch words the errors of CUDA, HIP and their libraries. Most leave the device unusable.
_DEVICE_FAULT = re.compile(
    r"\b(CUDA|HIP|cuDNN|cuFFT|cusolver|hipsolver|MIOpen)( driver)? error|device-side assert"
    r"|\b(CU|HIP)[A-Z]+_STATUS_|\bmiopenStatus"
)
# The last of these is the wording of cuBLAS, cuSOLVER and cuDNN.
_OUT_OF_MEMORY = re.compile(
    "can't allocate memory|out of memory|not enough memory|bad_alloc|STATUS_ALLOC_FAILED"
)


class Torch:
    """The operations on tensors. A number may stand for a tensor wherever NumPy allows that."""

    where: Any = staticmethod(torch.where)
    sqrt: Any = staticmethod(torch.sqrt)
    log: Any = staticmethod(torch.log)
    exp: Any = staticmethod(torch.exp)
    minimum: Any = staticmethod(torch.minimum)
    maximum: Any = staticmethod(torch.maximum)
    matmul: Any = staticmethod(torch.matmul)
    concat: Any = staticmethod(torch.cat)
    stack: Any = staticmethod(torch.stack)
    copy: Any = staticmethod(torch.clone)
    broadcast_to: Any = staticmethod(torch.broadcast_to)
    nan_to_num: Any = staticmethod(torch.nan_to_num)
    finfo: Any = torch.finfo
    amax: Any = staticmethod(torch.amax)
    amin: Any = staticmethod(torch.amin)

    @staticmethod
    def view(tensor: Tensor) -> Array:
        return tensor

    @staticmethod
    def full(like: Array, shape: Sequence[int], value: float) -> Array:
        return like.new_full(shape, value)

    @staticmethod
    def fmin(a: Array, b: Array) -> Array:
        return a.fmin(b if isinstance(b, Tensor) else _scalar(b, a.dtype, a.device))

    @staticmethod
    def fmax(a: Array, b: Array) -> Array:
        return a.fmax(b if isinstance(b, Tensor) else _scalar(b, a.dtype, a.device))

    @staticmethod
    def addcmul(a: Array, b: Array, c: Array) -> Array:
        return a.addcmul(b, c)

    @staticmethod
    def dot(a: Array, b: Array) -> Array:
        """(..., 1) the inner products along the last axis."""
        return torch.sum(a * b, dim=-1, keepdim=True)

    @staticmethod
    def total(a: Array) -> Array:
        """(..., 1) the sums along the last axis."""
        return a.sum(-1, keepdim=True)

    @staticmethod
    def surely_all(mask: Array) -> bool:
        """Whether all of `mask` holds, so that work can be skipped. Torch does not look."""
        return False

    @staticmethod
    def norm(a: Array) -> Array:
        """(..., 1) the lengths along the last axis."""
        return torch.linalg.vector_norm(a, dim=-1, keepdim=True)

    @staticmethod
    def largest(a: Array) -> Array:
        """(..., 1) the largest magnitudes along the last axis."""
        return torch.linalg.vector_norm(a, math.inf, dim=-1, keepdim=True)

    @staticmethod
    def kth_lowest(a: Array, k: int) -> Array:
        return a.kthvalue(k).values

    @staticmethod
    def argsort(a: Array) -> Array:
        """Stable, along the last axis."""
        return a.argsort(dim=-1, stable=True)

    @staticmethod
    def take(a: Array, index: Array) -> Array:
        """a[..., index]; `gather` does this several times faster than `index_select`."""
        return a.gather(-1, index.expand(*a.shape[:-1], -1))

    @staticmethod
    def take_in_rows(a: Array, index: Array) -> Array:
        """(rows, k, ...) from `a` (rows, any, ...), by `index` (rows, k)."""
        index = index.view(*index.shape, *[1] * (a.ndim - 2))
        return a.gather(1, index.expand(-1, -1, *a.shape[2:]))

    @staticmethod
    def put(a: Array, axis: int, place: Any, value: Array) -> Array:
        """`a` with `value` at that place of the axis: in place, unless `place` is a tensor."""
        if type(place) is int:
            a[(slice(None),) * axis + (place,)] = value
            return a
        here = torch.arange(a.shape[axis], device=a.device) == place
        value = value.unsqueeze(axis) if isinstance(value, Tensor) else value
        return torch.where(here.view(-1, *[1] * (a.ndim - axis - 1)), value, a)

    @staticmethod
    def repeat(a: Array, times: int, axis: int) -> Array:
        return a.repeat_interleave(times, axis, output_size=times * a.shape[axis])

    @staticmethod
    def astype(a: Array, like: Array) -> Array:
        return a.to(like.dtype)

    @staticmethod
    def from_host(like: Array, array: np.ndarray) -> Array:
        return to_device(array, like.device)


class NumPy(Torch):
    """The operations on arrays. Call these inside `quiet_arithmetic`."""

    where, sqrt, log, exp = staticmethod(np.where), np.sqrt, np.log, np.exp
    minimum, maximum = np.minimum, np.maximum
    concat, broadcast_to = staticmethod(np.concatenate), staticmethod(np.broadcast_to)
    copy = staticmethod(np.ndarray.copy)
    finfo: Any = np.finfo
    fmin: Any = np.fmin
    fmax: Any = np.fmax

    @staticmethod
    def view(tensor: Tensor) -> Array:
        try:
            return tensor.numpy()
        except (RuntimeError, TypeError):  # The tensor has a graph, or a lazy negation.
            return tensor.numpy(force=True)

    @staticmethod
    def full(like: Array, shape: Sequence[int], value: float) -> Array:
        array = np.empty(shape, like.dtype)
        array.fill(value)
        return array

    @staticmethod
    def matmul(a: Array, b: Array) -> Array:
        if max(a.shape[-2], b.shape[-1]) * a.shape[-1] > _LARGEST_MATRIX:
            return (as_tensor(a) @ as_tensor(b)).numpy()
        return a @ b

    @staticmethod
    def stack(arrays: Sequence[Array], axis: int = 0) -> Array:
        place = (slice(None),) * (axis % (arrays[0].ndim + 1)) + (None,)
        return np.concatenate([a[place] for a in arrays], axis)

    @staticmethod
    def nan_to_num(a: Array, nan: float, posinf: float | None, neginf: float | None) -> Array:
        """Returns `a` itself if all of it is finite."""
        if _count_nonzero(np.isfinite(a)) == a.size:
            return a
        return torch.nan_to_num(as_tensor(a), nan, posinf, neginf).numpy()

    @staticmethod
    def amax(a: Array, axis: int, keepdims: bool = False) -> Array:
        return _maximum.reduce(a, axis, None, None, keepdims)

    @staticmethod
    def amin(a: Array, axis: int, keepdims: bool = False) -> Array:
        return _minimum.reduce(a, axis, None, None, keepdims)

    @staticmethod
    def addcmul(a: Array, b: Array, c: Array) -> Array:
        return a + b * c

    @staticmethod
    def dot(a: Array, b: Array) -> Array:
        if _vecdot is None or a.shape[-1] > _LARGEST_MATRIX:
            return np.einsum("...i,...i", a, b)[..., None]
        return _vecdot(a, b)[..., None]

    @staticmethod
    def total(a: Array) -> Array:
        return np.add.reduce(a, -1, keepdims=True)

    @staticmethod
    def surely_all(mask: Array) -> bool:
        return _count_nonzero(mask) == mask.size

    @staticmethod
    def norm(a: Array) -> Array:
        return np.sqrt(NumPy.dot(a, a))

    @staticmethod
    def largest(a: Array) -> Array:
        return np.maximum.reduce(abs(a), -1, keepdims=True)

    @staticmethod
    def kth_lowest(a: Array, k: int) -> Array:
        return np.partition(a, k - 1)[k - 1]

    @staticmethod
    def argsort(a: Array) -> Array:
        return a.argsort(-1, "stable")

    @staticmethod
    def take(a: Array, index: Array) -> Array:
        return a.take(index, -1)

    @staticmethod
    def take_in_rows(a: Array, index: Array) -> Array:
        return a[0].take(index, 0) if len(a) == 1 else a[np.arange(len(a))[:, None], index]

    @staticmethod
    def repeat(a: Array, times: int, axis: int) -> Array:
        return a.repeat(times, axis)

    @staticmethod
    def astype(a: Array, like: Array) -> Array:
        return a.astype(like.dtype)

    @staticmethod
    def from_host(like: Array, array: np.ndarray) -> Array:
        return array


Namespace: TypeAlias = type[Torch]
_maximum: Any = np.maximum
_minimum: Any = np.minimum
_count_nonzero: Any = np.count_nonzero
_vecdot: Any = getattr(np, "vecdot", None)  # From NumPy 2.


def namespace(a: Array) -> Namespace:
    return NumPy if type(a) is np.ndarray else Torch


def quickest(tensor: Tensor, copies: int = 1) -> Namespace:
    """The namespace for work on that many `copies` of `tensor`."""
    is_small = tensor.numel() * copies <= LARGEST_ARRAY
    return NumPy if is_small and tensor.is_cpu and type(tensor) is Tensor else Torch


def as_tensor(a: Array) -> Tensor:
    if type(a) is not np.ndarray:
        return a
    try:
        # Torch warns of an array that was broadcast, as that is read-only.
        return torch.from_numpy(a if a.flags.writeable else a.copy())
    except ValueError:  # The array has a negative stride.
        return torch.from_numpy(a.copy())


def to_device(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Send an array of the host to the device, without waiting for it."""
    tensor = torch.from_numpy(np.ascontiguousarray(array))
    if dtype is None and tensor.dtype is torch.int32:  # NumPy 1 on Windows makes 32-bit indices.
        dtype = torch.int64
    if dtype is not None:  # On the host, as the device may have no float64.
        tensor = tensor.to(dtype)
    # MPS reads pageable memory after it may have been freed (pytorch issue 139550).
    return tensor if device.type == "cpu" else tensor.to(device, non_blocking=device.type != "mps")


def to_host(a: Array) -> np.ndarray:
    """Read a tensor on the host. Every wait on the device during a search goes through here."""
    return a.cpu().numpy() if isinstance(a, Tensor) else a


def is_system_fault(error: BaseException) -> bool:
    """Whether `error` comes from memory or an accelerator, and so says nothing of the function."""
    return is_device_fault(error) or is_out_of_memory(error)


def is_device_fault(error: BaseException) -> bool:
    is_of_device = isinstance(error, RuntimeError) and _DEVICE_FAULT.search(str(error)) is not None
    return is_of_device and not is_out_of_memory(error)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, (MemoryError, torch.OutOfMemoryError)):
        return True
    return isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error)) is not None


def viewed(xp: Namespace, tree: Any) -> Any:
    """A tensor, or nested tuples of them, as arrays of `xp`. Anything else is left as it is."""
    if xp is Torch:
        return tree
    if isinstance(tree, tuple):
        return _like(tree, [viewed(xp, item) for item in tree])
    return xp.view(tree) if isinstance(tree, Tensor) else tree


def on_tensors(function: Function) -> Function:
    """Lets a function of tensors take NumPy arrays too, for which it returns arrays."""

    @wraps(function)
    def adapted(*args: Any, **keywords: Any) -> Any:
        if np.ndarray not in map(type, args):
            return function(*args, **keywords)
        return viewed(NumPy, function(*map(as_tensor, args), **keywords))

    return adapted  # type: ignore[return-value]


def _like(original: tuple[Any, ...], items: list[Any]) -> tuple[Any, ...]:
    return tuple.__new__(type(original), items) if hasattr(original, "_fields") else tuple(items)


@cache
def _scalar(value: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.full((), value, dtype=dtype, device=device)


class _Errors(threading.local):
    of_caller: Any = None  # NumPy's error settings, while they are set aside.


_errors = _Errors()
_UNCHANGED = nullcontext()


def quiet_arithmetic() -> AbstractContextManager[Any]:
    """Let NumPy overflow and divide by zero in silence, as torch does."""
    return _quiet() if _errors.of_caller is None else _UNCHANGED


@contextmanager
def _quiet() -> Iterator[None]:
    _errors.of_caller = np.geterr()
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _errors.of_caller = None


def callers_arithmetic() -> AbstractContextManager[Any]:
    """Undo `quiet_arithmetic`, for the user's own code."""
    return _UNCHANGED if _errors.of_caller is None else _AsCaller()


class _AsCaller:
    def __enter__(self) -> None:
        self._settings, _errors.of_caller = _errors.of_caller, None
        self._state = np.errstate(**self._settings)
        self._state.__enter__()

    def __exit__(self, *details: Any) -> None:
        self._state.__exit__(*details)
        _errors.of_caller = self._settings
