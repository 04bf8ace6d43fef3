"""Saving a run after each generation and taking it up again. docs/checkpoints.md has the format.

A file has a `core`, which every later release must be able to go on from, and the `exact` state of
each rank's search, which is used only by a run of the same revision.
"""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._objective.owners import to_host
from .._status import Status
from .._version import __version__
from . import storage
from .division import Division
from .identity import changed_function, first_difference
from .run import Run
from .summary import Summary, resized
from .team import Team

logger = logging.getLogger("torch_cnmge")

FORMAT = "torch_cnmge checkpoint"
VERSION = 1
_CPU = torch.device("cpu")
_ADVICE = "It was left as it is. Give another path, or delete the file to start afresh."


class Checkpoint:
    """Every rank has one and calls the same methods. Only rank 0 touches the file."""

    def __init__(
        self,
        path: Path,
        team: Team,
        division: Division,
        problem: dict[str, Any],
        patience: float | None,
    ) -> None:
        """Check the path and any file that is there, before anything is evaluated."""
        self._path, self._team, self._division = path, team, division
        self._problem = problem
        self._budgets = {"max_evals": division.task.max_evals, "patience": patience}
        self._revision: str | None = None
        self._content: dict[str, Any] | None = None
        if team.rank == 0:
            self._content = self._read() if path.is_file() else None
            storage.check_writable(path)
        team.exchange(None)

    def resume(self, run: Run | None) -> bool:
        """Put a run that has just been started where the file left off, if there is a file."""
        self._revision = None if run is None else run.revision()
        revisions = self._team.collect(self._revision)
        shares = self._shares(revisions) if self._team.rank == 0 else None
        self._content = None
        share = self._team.deal(shares)
        if share is not None and run is not None:
            saved = Summary.from_plain(share["core"], run.task.layout.device)
            same_start = self._team.rank == 0 or run.task.is_batch
            if (name := changed_function(run.objective, saved, same_start)) is not None:
                raise self._error(f"is from a problem with a different {name}")
            if share["exact"] is None:
                run.load_summary(saved)
            else:
                run.load_state_dict(share["exact"])
            self._reopen(run, share["budgets"])
        return share is not None

    def save(self, run: Run | None) -> None:
        part = None
        if run is not None:
            exact = {"revision": self._revision, "state": run.state_dict()}
            part = (run.summary().to_plain(), exact)
        parts = [part for part in self._team.collect(part) if part is not None]
        if self._team.rank != 0:
            return
        whole = self._division.join([Summary.from_plain(core, _CPU) for core, _ in parts])
        content = {
            "format": FORMAT,
            "version": VERSION,
            "release": __version__,
            "problem": self._problem,
            "budgets": self._budgets,
            "core": _without_empty_places(whole).to_plain(),
            "exact": [exact for _, exact in parts],
        }
        storage.write(self._path, content)

    def _read(self) -> dict[str, Any]:
        content = storage.read(self._path)
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise self._error("is cut short, damaged, or not a checkpoint of torch_cnmge")
        version = content.get("version")
        if isinstance(version, int) and version > VERSION:
            raise ValueError(
                f"`checkpoint` {self._path} has format version {version}, and this release reads "
                f"up to {VERSION}. It was left as it is. Upgrade torch_cnmge."
            )
        sections = (content.get(key) for key in ("problem", "budgets", "core"))
        if version != VERSION or not all(isinstance(section, dict) for section in sections):
            raise self._error("is damaged")
        if (name := first_difference(self._problem, content["problem"])) is not None:
            raise self._error(f"is from a call with a different {name}")
        if not _is_whole(content["core"], self._division.task.x0):
            raise self._error("is damaged")
        if not self._budgets.keys() <= content["budgets"].keys():
            raise self._error("is damaged")
        return content

    def _shares(self, revisions: list[str | None]) -> list[Any]:
        """What each rank needs of the file. Either all go on exactly or none does."""
        content, division = self._content, self._division
        if content is None:
            return [None] * division.ranks
        exact = content.get("exact", [])
        is_exact = [part.get("revision") for part in exact] == revisions[: division.working]
        logger.info("Resuming from %s, %s.", self._path, "exactly" if is_exact else "by its core")
        whole = Summary.from_plain(content["core"], _CPU)
        whole = whole.without_parents() if is_exact else whole
        shares = [
            {
                "core": division.summary_of(whole, rank).to_plain(),
                "exact": exact[rank]["state"] if is_exact else None,
                "budgets": content["budgets"],
            }
            for rank in range(division.working)
        ]
        return shares + [{}] * (division.ranks - division.working)

    def _reopen(self, run: Run, before: dict[str, Any]) -> None:
        """Let problems go on whose reason for stopping no longer holds."""
        ledger, target, patience = run.ledger, run.task.target, self._budgets["patience"]
        ledger.reopen(Status.MAX_TIME)
        if self._budgets["max_evals"] > before["max_evals"]:
            ledger.reopen(Status.MAX_EVALS)
        unmet = True if target is None else to_host(run.objective.best.read().rank > target)
        ledger.reopen(Status.TARGET, unmet)
        if patience != before["patience"] and self._problem["method"] == "auto":
            comparable = patience is not None and before["patience"] is not None
            ledger.reopen(Status.SETTLED, not comparable or patience > before["patience"])

    def _error(self, fault: str) -> ValueError:
        return ValueError(f"`checkpoint` {self._path} {fault}. {_ADVICE}")


def _without_empty_places(summary: Summary) -> Summary:
    minima, parents = (
        resized(pool, int(to_host((pool.f < math.inf).any(0).sum())))
        for pool in (summary.minima, summary.parents)
    )
    return replace(summary, minima=minima, parents=parents)


def _is_whole(core: dict[str, Any], x0: Tensor) -> bool:
    """Whether `core` has every entry of a `Summary`, shaped for these starts."""
    problems, n = x0.shape
    try:
        saved = Summary.from_plain(core, _CPU)
        rows = (saved.fun, saved.maxcv, saved.start_fun, saved.feasible, saved.is_minimum)
        return (
            all(item.shape == (problems,) for item in (*rows, saved.status, saved.nfev))
            and saved.x.shape == saved.grad.shape == x0.shape
            and saved.history_fun.shape == (len(saved.history_nfev), problems)
            and all(
                pool.x.shape == (*pool.f.shape, n) and pool.f.shape[0] == problems
                for pool in (saved.minima, saved.parents)
            )
        )
    except (KeyError, AttributeError, TypeError):
        return False
