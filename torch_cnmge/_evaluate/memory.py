"""What one evaluation costs, measured in tensors and never by a clock.

The first call is measured, and not a recorded graph, because the cost decides whether a recording
fits in memory at all.
"""

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._saving import Stateful
from .._trees import tensors_in

# Entries that one operation handles in about the time that launching it takes.
_CPU_LAUNCH, _ACCELERATOR_LAUNCH = 8_000, 500_000
_COSTLY = 50  # A step of L-BFGS touches about this many entries for each variable.
_SMALL = 1024  # A tensor with no more entries is never taken for a weight, and is cheap to copy.


@dataclass
class Footprint(Stateful):
    """The tensors that one point saves for the backward pass."""

    saved = ("tensors", "varying", "shared", "peak", "overhead")
    tensors: int = 0
    varying: int = 0  # Entries that depend on the point, and so are held once for each lane.
    shared: int = 0  # Entries of data and of weights that are not searched.
    held: int = 0  # The varying entries that are alive now.
    peak: int = 0  # The most varying entries that were alive together.
    overhead: int = 0  # `launches`, as corrected by the probes.
    has_custom_function: bool = False  # An `autograd.Function` hides its work from these counts.

    @property
    def launches(self) -> int:
        """The fixed cost of a call, in units of one operation with its backward pass."""
        return self.overhead or self.tensors + 2

    def hold(self, entries: int) -> None:
        self.varying += entries
        self.held += entries
        self.peak = max(self.peak, self.held)

    def bytes_per_point(self, n: int, itemsize: int) -> int:
        # Backward holds about two temporaries for each saved tensor.
        return (3 * self.peak + 6 * n) * itemsize

    def work(self, n: int) -> int:
        """A rough count of the entries that one value and gradient touch."""
        return self.varying + self.shared // 2 + 2 * n

    def free_rows(self, n: int, device: torch.device) -> int:
        """How many points a call takes before its arithmetic outweighs its fixed cost."""
        return max(1, self._fixed_work(device) // self.work(n))

    def is_costly(self, n: int) -> bool:
        """Whether a gradient takes more arithmetic than a solver's step does."""
        return self.work(n) > max(_COSTLY * n, 1.5 * _CPU_LAUNCH)

    def fills_device(self, n: int, device: torch.device) -> bool:
        """Whether one point is so much arithmetic that neither a batch nor a tape would gain."""
        return self.work(n) > 2 * max(_COSTLY * n, self._fixed_work(device))

    def _fixed_work(self, device: torch.device) -> int:
        """The fixed cost of a call, in the units of `work`."""
        return self.launches * (_CPU_LAUNCH if device.type == "cpu" else _ACCELERATOR_LAUNCH)


class TooLarge(MemoryError):
    """The backward pass needs a tensor that `measuring` counted but did not keep."""


@contextmanager
def measuring(footprint: Footprint, limit: float = math.inf) -> Iterator[None]:
    """Add to `footprint` what autograd saves inside the block. Keep at most `limit` entries."""

    def pack(tensor: Tensor) -> _Saved:
        footprint.tensors += 1
        entries = tensor.numel()
        if not tensor.requires_grad or (entries > _SMALL and _is_weight(tensor)):
            footprint.shared += entries
            # Hooks turn off autograd's check for overwritten tensors, hence the copies.
            return _Saved(tensor.detach() if entries > _SMALL else tensor.detach().clone())
        footprint.hold(entries)
        kept = tensor.detach().clone() if footprint.held <= limit else None
        return _Saved(kept, footprint, entries)

    with torch.autograd.graph.saved_tensors_hooks(pack, _Saved.unpack):
        yield


@dataclass(slots=True)
class _Saved:
    tensor: Tensor | None
    footprint: Footprint | None = None
    entries: int = 0

    def unpack(self) -> Tensor:
        if self.tensor is None:
            raise TooLarge
        return self.tensor

    def __del__(self) -> None:
        if self.footprint is not None:
            self.footprint.held -= self.entries


def _is_weight(tensor: Tensor) -> bool:
    """Whether `tensor` is a parameter that the function closes over, or a view or cast of one."""
    node: Any = tensor.grad_fn
    if node is None:
        return isinstance(tensor, nn.Parameter)
    for _ in range(4):
        if len(node.next_functions) != 1 or node.next_functions[0][0] is None:
            break
        node = node.next_functions[0][0]
    return isinstance(getattr(node, "variable", None), nn.Parameter)


class Tracing(TorchFunctionMode):
    """Adds to `footprint` the tensors that are computed from `x`, in a call without autograd."""

    def __init__(self, footprint: Footprint, x: Tensor) -> None:
        super().__init__()
        self._footprint, self._x = footprint, x
        self._derived: dict[int, weakref.ref[Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        inputs, outputs = list(tensors_in((args, kwargs))), list(tensors_in(output))
        others = [t for t in inputs if t is not self._x and id(t) not in self._derived]
        if outputs and len(others) < len(inputs):
            self._footprint.tensors += 1
            self._footprint.shared += sum(t.numel() for t in others)
            for tensor in outputs:
                if id(tensor) not in self._derived:
                    self._follow(tensor)
        return output

    def __exit__(self, *details: Any) -> None:
        self._derived.clear()
        super().__exit__(*details)

    def _follow(self, tensor: Tensor) -> None:
        key, entries = id(tensor), tensor.numel()

        def release(_: Any) -> None:
            self._footprint.held -= entries
            self._derived.pop(key, None)

        self._footprint.hold(entries)
        self._derived[key] = weakref.ref(tensor, release)


@cache
def keep_freed_blocks() -> None:
    """Allocate and free one large array, once in a process.

    Until glibc has freed a larger block, it gives each block over 128 KiB back to the system. Every
    temporary of a batch would then be paged in anew, which takes longer than its arithmetic.
    """
    np.empty(1 << 24, np.uint8)


def default_memory(device: torch.device) -> float:
    """In bytes. It follows a card's size, and not its free memory, so that runs repeat."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 4
    return 2.0**30 if device.type == "cpu" else 2.0**31
