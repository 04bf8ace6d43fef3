"""From the summary of a search to a `Result`."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .._arrays import to_device, to_host
from .._evaluate import RUNNING, Objective
from .._findings import OF_ANSWER, OF_REJECTED, Finding, Flaw
from .._result import History, MinimaByProblem, Result
from .._run import Task
from .._run.summary import Summary
from .._status import UNASKED, Status
from .._uncertainty.snapshot import Snapshot
from .classifier import classifier_of
from .messages import evidence, explain, on_bounds, sampling, tally
from .uncertainty import Uncertainty, evaluations_for_errors

_CONCLUDED = (*UNASKED, Status.TARGET, Status.UNBOUNDED)
_RUNNING = "The search is still running."


def build_result(task: Task, found: Summary) -> Result:
    """The best so far, as a `Result` that shares no tensor with the search."""
    snapshot = Snapshot(task, found)
    return _result(task, found, snapshot, Uncertainty(snapshot) if task.has_errors else None)


def final_result(task: Task, found: Summary, gate: Objective | None) -> Result:
    """As `build_result`, but safe from later changes to `fun` and its data."""
    snapshot = Snapshot(task, found)
    snapshot.freeze(gate)
    errors = Uncertainty(snapshot) if task.has_errors else None
    calls = evaluations_for_errors(task) * len(task.x0) if gate and gate.fun.calls_singly else 1
    if errors is not None and (calls == 1 or time.monotonic() < task.deadline):
        room = task.max_evals + task.kept_for_errors - found.nfev.max()
        spent = errors.compute(room, gate)
        history = found.history_nfev.copy()
        history[-1:] += spent.sum()
        found = replace(found, nfev=found.nfev + spent, history_nfev=history)
    return _result(task, found, snapshot, errors)


def _result(task: Task, found: Summary, snapshot: Snapshot, errors: Uncertainty | None) -> Result:
    layout, feasible = task.layout, found.feasible
    finite = found.fun.isfinite() & (found.maxcv < math.inf)
    low = found.fun <= (-math.inf if task.target is None else task.target)
    is_finite, at_target = to_host(torch.stack([finite, finite & low]))

    # A problem that is still running is reported as it would be if the callback stopped it.
    running = found.status == RUNNING
    status = np.where(running, int(Status.CALLBACK), found.status)
    status[np.isin(status, UNASKED) & ~feasible] = Status.INFEASIBLE
    flaws = found.findings[:, OF_ANSWER, 0]
    # A budget may end the search for other minima, long after a runaway was found.
    is_spent = (status == Status.MAX_EVALS) | (status == Status.MAX_TIME)
    status[is_spent & (flaws == Flaw.RUNAWAY)] = Status.UNBOUNDED
    # A value that meets the target only by its rounding error is no success.
    at_target &= (found.status == Status.TARGET) | (not task.is_fresh)
    at_target &= (flaws != Flaw.ROUNDING) | (found.status == Status.TARGET)
    status[at_target & feasible] = Status.TARGET
    is_minimum = found.is_minimum & (status != Status.UNBOUNDED)
    is_low = at_target & (flaws != Flaw.ROUNDING)
    success = (
        is_finite & feasible & (is_low | is_minimum) & ~np.isin(flaws, (Flaw.NOISE, Flaw.OVERFIT))
    )

    nfev = int(found.nfev.sum())
    minima = MinimaByProblem(
        layout,
        found.minima,
        status.copy(),
        found.nfev,
        found.nhev,
        partial(classifier_of, snapshot),
    )
    pick: Any = slice(None) if task.is_batch else 0
    counts = (
        to_device(found.starts.T.copy(), layout.device)
        if task.is_batch
        else found.starts[0].tolist()
    )
    remark = "" if errors is None else on_bounds(layout, errors.on_bounds, task.is_batch)
    if task.is_fresh:
        remark = sampling(found.findings[:, OF_ANSWER, 2], task.is_batch)
    return Result(
        x=layout.unflatten(found.x[pick].clone()),
        fun=found.fun[pick].clone(),
        grad=layout.unflatten(found.grad[pick].clone(), typed=False),
        success=to_device(success, layout.device) if task.is_batch else bool(success[0]),
        status=to_device(status, layout.device) if task.is_batch else Status(status[0]),
        message=_RUNNING if running.any() else _message(task, found, status, success) + remark,
        nfev=nfev,
        njev=found.njev,
        nhev=found.nhev,
        nit=len(found.history_nfev),
        maxcv=found.maxcv[pick].clone(),
        minima=minima if task.is_batch else minima[0],
        history=History(found.history_fun[:, pick], torch.from_numpy(found.history_nfev)),
        times_found=counts[0],
        starts_tried=counts[1],
        engine=found.engine,
        score=None if task.score is None else found.score[pick].clone(),
        _fit=errors,
    )


def _message(task: Task, found: Summary, status: np.ndarray, success: np.ndarray) -> str:
    def message_of(problem: int) -> str:
        finding, rejected = map(Finding.from_row, found.findings[problem])
        if finding.flaw != Flaw.NONE:
            x, value = to_host(found.x[problem]), float(found.fun[problem])
            # A budget may have ended the search after it left the point that was examined.
            is_current = finding.flaw == Flaw.NOISE or status[problem] in _CONCLUDED
            is_current = is_current or math.isclose(finding.value, value, rel_tol=1e-3)
            variables = tuple((place, x[place]) for place, _ in finding.variables)
            finding = (
                finding._replace(value=value, variables=variables) if is_current else Finding()
            )
        text = explain(task.layout, Status(status[problem]), success[problem], finding, rejected)
        is_shown = success[problem] and status[problem] != Status.TARGET
        return text + evidence(*found.starts[problem]) * bool(is_shown)

    if not task.is_batch:
        return message_of(0)
    # A batch explains its first problem with each kind of flaw, and its first rejected point.
    flaws = found.findings[..., 0]
    kinds, firsts = np.unique(flaws[:, OF_ANSWER] * ~success, return_index=True)
    shown = {*firsts[kinds > 0], *np.flatnonzero(flaws[:, OF_REJECTED])[:1]}
    examples = (f"Problem {problem}: {message_of(problem)}" for problem in sorted(shown))
    return " ".join([tally(status, success), *examples])
