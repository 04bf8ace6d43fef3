"""What a search has found, free of how it works. Results and checkpoints are made from this."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._objective.owners import to_host
from .._search.population import Pool

_FLAGS_AND_COUNTS = ("feasible", "is_minimum", "status", "nfev", "history_nfev")


@dataclass(frozen=True)
class Summary:
    """Its fields are the `core` of a checkpoint, so their names and meanings must last."""

    x: Tensor  # (problems, n) the best points
    fun: Tensor  # (problems,)
    grad: Tensor  # (problems, n)
    maxcv: Tensor  # (problems,)
    start_fun: Tensor  # (problems,) the values at x0
    feasible: np.ndarray  # (problems,)
    is_minimum: np.ndarray  # (problems,)
    status: np.ndarray  # (problems,) a Status, or RUNNING
    nfev: np.ndarray  # (problems,)
    njev: int
    nhev: int
    minima: Pool
    parents: Pool
    history_fun: Tensor  # (generations, problems)
    history_nfev: np.ndarray  # (generations,)

    def without_parents(self) -> "Summary":
        """All that a result needs."""
        return replace(self, parents=resized(self.parents, 0))

    def to_plain(self) -> dict[str, Any]:
        return to_plain({field.name: getattr(self, field.name) for field in fields(self)})

    @staticmethod
    def from_plain(plain: dict[str, Any], device: torch.device) -> "Summary":
        values = {field.name: plain[field.name] for field in fields(Summary)}
        for name, value in values.items():
            if name in _FLAGS_AND_COUNTS:
                values[name] = to_host(value).copy()
            elif isinstance(value, dict):
                values[name] = Pool(*(value[key].to(device) for key in ("x", "f", "grad_norm")))
            elif isinstance(value, Tensor):
                values[name] = value.to(device)
        return Summary(**values)


def resized(pool: Pool, places: int) -> Pool:
    """`pool` cut to its first `places`, or padded with empty ones."""
    missing = places - pool.f.shape[1]
    if missing <= 0:
        return Pool(*(tensor[:, :places] for tensor in pool))
    pad = torch.nn.functional.pad
    x = pad(pool.x, (0, 0, 0, missing))
    return Pool(x, *(pad(tensor, (0, missing), value=math.inf) for tensor in pool[1:]))


def to_plain(tree: Any) -> Any:
    """A copy of `tree` on the CPU, made only of what `torch.load(weights_only=True)` opens."""
    if isinstance(tree, Tensor):
        # A view would be saved with all of the storage behind it.
        return tree.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    if isinstance(tree, np.ndarray):
        return torch.from_numpy(tree.copy())
    if isinstance(tree, np.generic):
        return tree.item()
    if hasattr(tree, "_asdict"):
        tree = tree._asdict()
    if isinstance(tree, dict):
        return {key: to_plain(item) for key, item in tree.items()}
    return [to_plain(item) for item in tree] if isinstance(tree, (list, tuple)) else tree
