"""What differs between accelerators: missing operations, and products of lower precision."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_COMPLETE = ("cpu", "cuda")  # They have every operation that the solvers use.
_DEPTH, _WIDTH = 4, 8  # Of the look for a tensor, which comes before `x0` is checked.


def host_fallback(like: Any) -> AbstractContextManager[Any]:
    """Run on the host what the device of the first tensor in `like` lacks, as MPS does `eigh`."""
    device = next(_devices(like, _DEPTH), None)
    return nullcontext() if device is None or device.type in _COMPLETE else _HostFallback(device)


def _devices(like: Any, depth: int) -> Iterator[torch.device]:
    if isinstance(like, nn.Module):
        like = next(like.parameters(), None)
    if isinstance(like, Tensor):
        yield like.device
    elif depth and isinstance(like, (Mapping, list, tuple)):
        for item in islice(like.values() if isinstance(like, Mapping) else like, _WIDTH):
            yield from _devices(item, depth - 1)


class _HostFallback(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        try:
            return func(*args, **kwargs)
        except NotImplementedError:
            # A copy would cut the graph that these walk.
            if func in (torch.autograd.grad, torch.autograd.backward, Tensor.backward):
                raise
        on_host, keywords = _each(Tensor.cpu, (args, kwargs))
        output, name = func(*on_host, **keywords), getattr(func, "__name__", "")
        if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
            return args[0].copy_(on_host[0])
        return _each(lambda tensor: tensor.to(self._device), output)


def _each(change: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Unlike `map_tensors`, it keeps the field names of results such as `eigh`'s."""
    if isinstance(tree, dict):
        return {key: _each(change, item) for key, item in tree.items()}
    if isinstance(tree, (list, tuple)):  # Torch's named tuples take a sequence too.
        return type(tree)([_each(change, item) for item in tree])
    return change(tree) if isinstance(tree, Tensor) else tree


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn TF32 products off. With their ten bits, factors fail and descents stall."""
    before = None
    with suppress(RuntimeError):  # Torch raises once the caller has used `fp32_precision`.
        before = torch.get_float32_matmul_precision()
    if before == "highest":
        yield
        return
    backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    held: list[Any] = [(b, getattr(b, "fp32_precision", None)) for b in backends]
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        if before is not None:
            torch.set_float32_matmul_precision(before)
        for backend, precision in held:
            if precision is not None:
                backend.fp32_precision = "none"  # It may have been inherited, and should stay so.
                if backend.fp32_precision != precision:
                    backend.fp32_precision = precision
