"""Which problem each lane belongs to."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


def to_device(array: np.ndarray, device: torch.device) -> Tensor:
    """Send indices or flags that the host has chosen to the device, without waiting for it."""
    return torch.from_numpy(np.ascontiguousarray(array)).to(device, non_blocking=True)


def to_host(tensor: Tensor) -> np.ndarray:
    """Read a tensor on the host. Every wait on the device during a search goes through here."""
    return tensor.cpu().numpy()


@dataclass(frozen=True)
class Owners:
    """What a lane carries besides its point: its problem, and its multipliers if constrained.

    The problem numbers are also kept on the host, so that budgets need no wait on the device.
    A single problem needs none at all.
    """

    host: np.ndarray | None = None  # (lanes,)
    index: Tensor | None = None  # (lanes,)
    penalty: Tensor | None = None  # (lanes, 2, constraints): the weights, then the multipliers

    def gather(self, per_problem: Tensor) -> Tensor:
        """(problems, ...) to something that broadcasts to (lanes, ...)."""
        return per_problem if self.index is None else per_problem.index_select(0, self.index)

    def take(self, rows: np.ndarray | slice) -> "Owners":
        """The owners of some of the lanes."""

        def pick(tensor: Tensor | None) -> Tensor | None:
            if tensor is None:
                return None
            return tensor[rows if isinstance(rows, slice) else to_device(rows, tensor.device)]

        host = None if self.host is None else self.host[rows]
        return Owners(host, pick(self.index), pick(self.penalty))

    def repeat(self, times: int) -> "Owners":
        """The owners after each lane has become `times` neighbouring lanes."""

        def spread(tensor: Tensor | None) -> Tensor | None:
            if tensor is None:
                return None
            return tensor.unsqueeze(1).expand(-1, times, *tensor.shape[1:]).flatten(0, 1)

        host = None if self.host is None else self.host.repeat(times)
        return Owners(host, spread(self.index), spread(self.penalty))


SOLE = Owners()  # The lanes of a single unconstrained problem.
