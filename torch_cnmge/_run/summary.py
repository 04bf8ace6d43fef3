"""What a search has found, whatever its method. Results and checkpoints are made from this."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._findings import no_findings
from .._saving import to_plain
from .._search import Pool

# The fields that count over all problems. Every other field has an entry for each problem.
TOTALS = ("njev", "nhev", "history_nfev", "native_evals", "looped_evals")


class Values(NamedTuple):
    """The fields of a `Summary` by which its functions can be recognised."""

    x: Tensor
    fun: Tensor
    maxcv: Tensor
    start_fun: Tensor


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
    # Checkpoints of release 0.1 lack the next six fields, and those of 0.2 the last four.
    findings: np.ndarray  # (problems, 2, width) see `no_findings`
    starts: np.ndarray  # (problems, 2) `times_found` and `starts_tried`
    reach: Tensor  # (problems, n) `Space.reach` at `x`, or NaN if that is unknown
    score: Tensor  # (problems,) at `x`, or NaN if there is no `score`
    native_evals: int = 0  # The evaluations that machine code made.
    looped_evals: int = 0  # The evaluations of searches that ended up calling `fun` point by point.

    @property
    def engine(self) -> str:
        """What made most of the evaluations."""
        total = self.nfev.sum()
        if 2 * self.native_evals > total:
            return "native"
        return "loop" if 2 * self.looped_evals > total else "torch"

    @property
    def values(self) -> Values:
        return Values(self.x, self.fun, self.maxcv, self.start_fun)

    def without_parents(self) -> "Summary":
        """A result needs no parents, so ranks need not send them."""
        return replace(self, parents=self.parents.resized(0))

    def to_plain(self) -> dict[str, Any]:
        return to_plain({field.name: getattr(self, field.name) for field in fields(self)})

    @staticmethod
    def from_plain(plain: dict[str, Any], device: torch.device) -> "Summary":
        problems = len(plain["x"])
        values: dict[str, Any] = {
            "findings": no_findings(problems),
            "starts": np.zeros((problems, 2), dtype=np.int64),
            "score": torch.full_like(plain["fun"], torch.nan, device=device),
            "reach": torch.full_like(plain["x"], torch.nan, device=device),
        }
        readers: dict[Any, Callable[[Any], Any]] = {
            int: int,
            Tensor: lambda value: value.to(device),
            np.ndarray: lambda value: to_host(value).copy(),
            Pool: lambda value: Pool(*(value[key].to(device) for key in ("x", "f", "grad_norm"))),
        }
        for field in fields(Summary):
            if field.name in plain:
                values[field.name] = readers[field.type](plain[field.name])
        return Summary(**values)


def map_problems(change: Callable[..., Any], *parts: Summary) -> Summary:
    """Apply `change` to each array that has a row for each problem, taken from all of `parts`.

    The `TOTALS` are those of the first part.
    """
    changed = {}
    for field in fields(Summary):
        values = [getattr(part, field.name) for part in parts]
        if field.type is Pool:
            places = max(pool.f.shape[1] for pool in values)
            changed[field.name] = Pool(*map(change, *(pool.resized(places) for pool in values)))
        elif field.name == "history_fun":  # Here the problems are the columns.
            changed[field.name] = change(*(value.T for value in values)).T.contiguous()
        elif field.name not in TOTALS:
            changed[field.name] = change(*values)
    return replace(parts[0], **changed)  # type: ignore[arg-type]
