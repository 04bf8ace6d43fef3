"""Saving a run after each generation, and resuming it. docs/reference.md has the format.

A file has two parts. Its `core` is a `Summary`, from whose points every later release can go on.
Its `exact` part is the private state of each rank's search, from which a run resumes bit for bit.
That part is used only by a run with the same `_revision`.
"""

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
from ..base import BaseRun
from ..distributed.partition import Partition
from ..summary import Summary
from . import storage
from .identity import changed_function, digest, first_difference, outline

FORMAT = "torch_cnmge checkpoint"
VERSION = 1
_LEAST_COPIES = 8  # Even the first save takes this many times the bytes of `x0`.
_CPU = torch.device("cpu")
_ADVICE = "It was left as it is. Give another path, or delete the file to start afresh."


class Checkpoint:
    """Every rank has one and calls the same methods. Only rank 0 touches the file."""

    def __init__(
        self, path: Path, partition: Partition, problem: dict[str, Any], held: ExitStack
    ) -> None:
        """Check the path and any file that is there, before anything is evaluated.

        `problem` is from `describe_problem`. Other runs are kept off the path until `held` closes.
        """
        self._path, self._partition, self._comm = path, partition, partition.comm
        self._problem = problem
        self._budgets = {"max_evals": partition.task.max_evals, "patience": partition.task.patience}
        self.is_restarted = False  # Whether the run was resumed from the `core` alone.
        self._revision: str | None = None
        self._content: dict[str, Any] | None = None
        if self._comm.rank == 0:
            held.enter_context(storage.claimed(path, _LEAST_COPIES * partition.task.x0.nbytes))
            self._content = self._read() if path.is_file() else None
        self._comm.exchange(None)  # If rank 0 has failed, the other ranks raise here.

    def resume(self, run: BaseRun | None) -> bool:
        """Put a new run where the file left off. Returns whether there was a file."""
        self._revision = None if run is None else _revision(run)
        revisions = self._comm.gather(self._revision)
        content, self._content = self._content, None
        if not self._comm.any(content is not None):
            return False
        shares = None if content is None else self._shares(content, revisions)
        self.is_restarted, budgets, core, state = self._comm.scatter(shares)
        if run is not None:
            saved = Summary.from_plain(core, run.task.layout.device)
            same_start = self._comm.rank == 0 or run.task.is_batch
            # A mean over fresh samples cannot be recognised by its value.
            if not run.task.is_fresh and (
                name := changed_function(run.objective, saved.values, same_start)
            ):
                raise self._error(f"is from a problem with a different {name}")
            if self.is_restarted:
                run.load_summary(saved)
            else:
                run.load_state_dict(state, run.task.layout.device)
            self._reopen(run, budgets)
        return True

    def save(self, run: BaseRun | None) -> None:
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
        is_readable = version == VERSION and all(isinstance(section, dict) for section in sections)
        if not (is_readable and _matches_checksums(content)):
            raise self._error("is damaged")
        if (name := first_difference(self._problem, content["problem"])) is not None:
            raise self._error(f"is from a call with a different {name}")
        has_budgets = self._budgets.keys() <= content["budgets"].keys()
        if not (has_budgets and _is_whole(content["core"], self._partition.task.x0)):
            raise self._error("is damaged")
        return content

    def _shares(self, content: dict[str, Any], revisions: list[str | None]) -> list[Any]:
        """For each rank: whether the run restarts, the old budgets, its core and its exact state.

        Either all ranks resume bit for bit or none does.
        """
        partition, whole = self._partition, Summary.from_plain(content["core"], _CPU)
        try:
            states = [part["state"] for part in content["exact"]]
            saved_revisions = [part["revision"] for part in content["exact"]]
        except (LookupError, TypeError):  # The format allows `exact` to be removed.
            states, saved_revisions = [], []
        if is_restarted := saved_revisions != revisions[: partition.working]:
            logger.warning("Resuming from %s, by its points alone.", self._path)
            states = [None] * partition.working
        else:
            logger.info("Resuming from %s, exactly.", self._path)
            whole = whole.without_parents()
        parts = [(partition.summary_of(whole, r).to_plain(), s) for r, s in enumerate(states)]
        idle = [(None, None)] * (self._comm.size - partition.working)
        return [(is_restarted, content["budgets"], *part) for part in (*parts, *idle)]

    def _reopen(self, run: BaseRun, before: dict[str, Any]) -> None:
        """Let a stopped problem run again if this call allows more than the budgets `before`."""
        budget, target, patience = run.budget, run.task.target, self._budgets["patience"]
        budget.reopen(Status.MAX_TIME)
        if self._budgets["max_evals"] > before["max_evals"]:
            budget.reopen(Status.MAX_EVALS)
        unmet = True if target is None else to_host(run.objective.best.read().rank > target)
        budget.reopen(Status.TARGET, unmet)
        if patience != before["patience"] and self._problem["method"] == "auto":
            comparable = patience is not None and before["patience"] is not None
            budget.reopen(Status.SETTLED, not comparable or patience > before["patience"])
            budget.reopen(Status.MAX_WORK)

    def _error(self, fault: str) -> ValueError:
        return ValueError(f"`checkpoint` {self._path} {fault}. {_ADVICE}")


def _revision(run: BaseRun) -> str:
    """A name shared by the runs that can load each other's state. Ask before the first generation.

    The name includes the outline of the state, so it changes by itself whenever the search gains a
    field or changes a size.
    """
    task = run.task
    sources = ["function" if callable(source) else source for source in (task.jac, task.hess)]
    settings = [task.layout.device.type, task.mode, sources]
    return f"{__version__}+{digest([settings, outline(run.state_dict())])[:16]}"


def _matches_checksums(content: dict[str, Any]) -> bool:
    """Files of release 0.1 have no checksums, and rely on those of the zip archive."""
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
