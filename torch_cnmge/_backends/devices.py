"""Operations that a device lacks run on the CPU."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_COMPLETE = ("cpu", "cuda")  # The devices that have every operation that the solvers use.
# Limits on the search for a tensor in `x0`, which is still unchecked and may be cyclic or huge.
_DEPTH, _WIDTH = 4, 8


def host_fallback(like: Any) -> AbstractContextManager[Any]:
    """A mode that runs on the CPU each operation that the device lacks, such as `eigh` on MPS.

    The device is that of the first tensor in `like`.
    """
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
            # These functions walk the autograd graph, which a copy to the CPU would cut.
            if func in (torch.autograd.grad, torch.autograd.backward, Tensor.backward):
                raise
        on_host, keywords = _each(Tensor.cpu, (args, kwargs))
        output, name = func(*on_host, **keywords), getattr(func, "__name__", "")
        if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
            return args[0].copy_(on_host[0])
        return _each(lambda tensor: tensor.to(self._device), output)


def _each(change: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Like `map_tensors`, but keeps the field names of torch's results, such as `eigh`'s."""
    if isinstance(tree, dict):
        return {key: _each(change, item) for key, item in tree.items()}
    if isinstance(tree, (list, tuple)):  # Torch's named tuples take a sequence too.
        return type(tree)([_each(change, item) for item in tree])
    return change(tree) if isinstance(tree, Tensor) else tree
