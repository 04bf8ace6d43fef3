"""What a search has found, free of how it works. Results and checkpoints are made from this."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._findings import no_findings
from .._saving import to_plain
from .._search import Pool

_FLAGS_AND_COUNTS = (
    "feasible",
    "is_minimum",
    "status",
    "nfev",
    "history_nfev",
    "findings",
    "starts",
)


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
    findings: np.ndarray  # (problems, 2, width) see `no_findings`; files of 0.1.0 have none
    starts: np.ndarray  # (problems, 2) `times_found` and `starts_tried`; the same
    native_evals: int  # Those that machine code made; files before 0.3.0 have none.
    looped_evals: int  # Those of searches that ended with a call for each point; the same.

    @property
    def engine(self) -> str:
        """What made most of the evaluations."""
        total = self.nfev.sum()
        if 2 * self.native_evals > total:
            return "native"
        return "loop" if 2 * self.looped_evals > total else "torch"

    def without_parents(self) -> "Summary":
        """All that a result needs."""
        return replace(self, parents=self.parents.resized(0))

    def to_plain(self) -> dict[str, Any]:
        return to_plain({field.name: getattr(self, field.name) for field in fields(self)})

    @staticmethod
    def from_plain(plain: dict[str, Any], device: torch.device) -> "Summary":
        findings = torch.from_numpy(no_findings(len(plain["x"])))
        starts = torch.zeros(len(findings), 2, dtype=torch.int64, device="cpu")
        plain = {
            "findings": findings,
            "starts": starts,
            "native_evals": 0,
            "looped_evals": 0,
            **plain,
        }
        values = {field.name: plain[field.name] for field in fields(Summary)}
        for name, value in values.items():
            if name in _FLAGS_AND_COUNTS:
                values[name] = to_host(value).copy()
            elif isinstance(value, dict):
                values[name] = Pool(*(value[key].to(device) for key in ("x", "f", "grad_norm")))
            elif isinstance(value, Tensor):
                values[name] = value.to(device)
        return Summary(**values)
