"""Saving a run after each generation and taking it up again. docs/reference.md has the format.

A file has a `core`, which every later release must be able to go on from, and the `exact` state of
each rank's search, which is used only by a run of the same revision.
"""

import logging
import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..._arrays import to_host
from ..._findings import no_findings
from ..._status import Status, logger
from ..._version import __version__
from ..distributed.communicator import Communicator
from ..distributed.partition import Partition
from ..local_run import LocalRun
from ..summary import Summary
from . import storage
from .identity import changed_function, digest, first_difference, outline

FORMAT = "torch_cnmge checkpoint"
VERSION = 1
_LEAST_COPIES = 8  # Of `x0`, that even the first save holds.
_CPU = torch.device("cpu")
_ADVICE = "It was left as it is. Give another path, or delete the file to start afresh."


class Checkpoint:
    """Every rank has one and calls the same methods. Only rank 0 touches the file."""

    def __init__(
        self,
        path: Path,
        comm: Communicator,
        partition: Partition,
        problem: dict[str, Any],
        held: ExitStack,
    ) -> None:
        """Check the path and any file that is there, before anything is evaluated.

        The path is this run's until `held` is closed.
        """
        self._path, self._comm, self._partition = path, comm, partition
        self._problem = problem
        self._budgets = {"max_evals": partition.task.max_evals, "patience": partition.task.patience}
        self.is_restarted = False  # Whether it was resumed from its `core` alone.
        self._revision: str | None = None
        self._content: dict[str, Any] | None = None
        if comm.rank == 0:
            held.enter_context(storage.claimed(path, _LEAST_COPIES * partition.task.x0.nbytes))
            self._content = self._read() if path.is_file() else None
        comm.exchange(None)

    def resume(self, run: LocalRun | None) -> bool:
        """Put a run that has just been started where the file left off, if there is a file."""
        self._revision = None if run is None else _revision(run)
        revisions = self._comm.gather(self._revision)
        shares = self._shares(revisions) if self._comm.rank == 0 else None
        self._content = None
        share = self._comm.scatter(shares)
        self.is_restarted = share is not None and share["exact"] is None
        if share is not None and run is not None:
            saved = Summary.from_plain(share["core"], run.task.layout.device)
            same_start = self._comm.rank == 0 or run.task.is_batch
            if (name := changed_function(run.objective, saved, same_start)) is not None:
                raise self._error(f"is from a problem with a different {name}")
            if share["exact"] is None:
                run.load_summary(saved)
            else:
                run.load_state_dict(share["exact"], run.task.layout.device)
            self._reopen(run, share["budgets"])
        return share is not None

    def save(self, run: LocalRun | None) -> None:
        part = None
        if run is not None:
            exact = {"revision": self._revision, "state": run.state_dict()}
            part = (run.summary().to_plain(), exact)
        parts = [part for part in self._comm.gather(part) if part is not None]
        if self._comm.rank != 0:
            return
        whole = self._partition.join([Summary.from_plain(core, _CPU) for core, _ in parts])
        content = {
            "format": FORMAT,
            "version": VERSION,
            "release": __version__,
            "problem": self._problem,
            "budgets": self._budgets,
            "core": _without_empty_places(whole).to_plain(),
            "exact": [exact for _, exact in parts],
        }
        content["checksums"] = {key: digest(section) for key, section in content.items()}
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
        if not _matches_checksums(content):
            raise self._error("is damaged")
        if (name := first_difference(self._problem, content["problem"])) is not None:
            raise self._error(f"is from a call with a different {name}")
        if not _is_whole(content["core"], self._partition.task.x0):
            raise self._error("is damaged")
        if not self._budgets.keys() <= content["budgets"].keys():
            raise self._error("is damaged")
        return content

    def _shares(self, revisions: list[str | None]) -> list[Any]:
        """What each rank needs of the file. Either all go on exactly or none does."""
        content, partition = self._content, self._partition
        if content is None:
            return [None] * partition.ranks
        exact = content.get("exact")
        exact = exact if isinstance(exact, list) else []
        saved = [
            part.get("revision") for part in exact if isinstance(part, dict) and "state" in part
        ]
        is_exact = len(saved) == len(exact) and saved == revisions[: partition.working]
        level, how = (
            (logging.INFO, "exactly") if is_exact else (logging.WARNING, "by its points alone")
        )
        logger.log(level, "Resuming from %s, %s.", self._path, how)
        whole = Summary.from_plain(content["core"], _CPU)
        whole = whole.without_parents() if is_exact else whole
        shares = [
            {
                "core": partition.summary_of(whole, rank).to_plain(),
                "exact": exact[rank]["state"] if is_exact else None,
                "budgets": content["budgets"],
            }
            for rank in range(partition.working)
        ]
        return shares + [{"exact": is_exact or None}] * (partition.ranks - partition.working)

    def _reopen(self, run: LocalRun, before: dict[str, Any]) -> None:
        """Let problems go on whose reason for stopping no longer holds."""
        budget, target, patience = run.budget, run.task.target, self._budgets["patience"]
        budget.reopen(Status.MAX_TIME)
        if self._budgets["max_evals"] > before["max_evals"]:
            budget.reopen(Status.MAX_EVALS)
        unmet = True if target is None else to_host(run.objective.best.read().rank > target)
        budget.reopen(Status.TARGET, unmet)
        if patience != before["patience"] and self._problem["method"] == "auto":
            comparable = patience is not None and before["patience"] is not None
            budget.reopen(Status.SETTLED, not comparable or patience > before["patience"])

    def _error(self, fault: str) -> ValueError:
        return ValueError(f"`checkpoint` {self._path} {fault}. {_ADVICE}")


def _revision(run: LocalRun) -> str:
    """Names the runs that can load each other's state. Ask before the first generation.

    The outline of the state is part of it, so a change to the search's fields or sizes never needs
    a number to be raised by hand.
    """
    task = run.task
    sources = ["function" if callable(source) else source for source in (task.jac, task.hess)]
    settings = [task.layout.device.type, task.mode, sources]
    return f"{__version__}+{digest([settings, outline(run.state_dict())])[:16]}"


def _matches_checksums(content: dict[str, Any]) -> bool:
    """Files of release 0.1 have none, and rely on the archive's own."""
    sums = content.get("checksums", {})
    return isinstance(sums, dict) and all(
        digest(content[key]) == wanted for key, wanted in sums.items() if content.get(key)
    )


def _without_empty_places(summary: Summary) -> Summary:
    minima, parents = (
        pool.resized(int(to_host((pool.f < math.inf).any(0).sum())))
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
            and saved.findings.shape == no_findings(problems).shape
            and saved.x.shape == saved.grad.shape == x0.shape
            and saved.history_fun.shape == (len(saved.history_nfev), problems)
            and all(
                pool.x.shape == (*pool.f.shape, n) and pool.f.shape[0] == problems
                for pool in (saved.minima, saved.parents)
            )
        )
    except (KeyError, AttributeError, TypeError):
        return False
