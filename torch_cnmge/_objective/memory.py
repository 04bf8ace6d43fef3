"""What one evaluation costs, measured in tensors and never by a clock."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

# Entries that one operation handles in about the time that launching it takes.
_ENTRIES_PER_LAUNCH = {"cpu": 8_000}
_ACCELERATOR_ENTRIES_PER_LAUNCH = 500_000


@dataclass
class Footprint:
    """The tensors that one point saves for the backward pass."""

    tensors: int = 0
    varying: int = 0  # Entries that depend on the point, and so are held once for each lane.
    shared: int = 0  # Entries of data and frozen weights.

    def bytes_per_point(self, n: int, itemsize: int) -> int:
        # Backward holds about two temporaries for each saved tensor.
        return (3 * self.varying + 6 * n) * itemsize

    def work(self, n: int) -> int:
        """A rough count of the entries that one value and gradient touch."""
        return self.varying + self.shared // 2 + 2 * n

    def free_rows(self, n: int, device: torch.device) -> int:
        """How many points a call takes before its arithmetic outweighs its fixed cost."""
        entries = _ENTRIES_PER_LAUNCH.get(device.type, _ACCELERATOR_ENTRIES_PER_LAUNCH)
        return max(1, entries * (self.tensors + 2) // self.work(n))


@contextmanager
def measuring(footprint: Footprint) -> Iterator[None]:
    """Add to `footprint` whatever autograd saves inside the block."""

    def note(tensor: Tensor) -> Tensor:
        footprint.tensors += 1
        if tensor.requires_grad:
            footprint.varying += tensor.numel()
        else:
            footprint.shared += tensor.numel()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        yield


def default_memory(device: torch.device) -> float:
    """Bytes. From the card's size, not from what is free, so that runs can be repeated."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory / 4
    return 2.0**30 if device.type == "cpu" else 2.0**31


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, (MemoryError, torch.OutOfMemoryError)):
        return True
    text = str(error)
    return isinstance(error, RuntimeError) and (
        "can't allocate memory" in text or "out of memory" in text
    )
