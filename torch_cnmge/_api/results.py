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
from .._status import STILL_RUNNING, UNASKED, Status
from .._uncertainty.snapshot import Snapshot
from . import messages
from .classifier import classifier_of
from .uncertainty import Uncertainty, evaluations_for_errors

_CONCLUDED = (*UNASKED, Status.TARGET, Status.UNBOUNDED)


def build_result(task: Task, found: Summary) -> Result:
    """The best so far, as a `Result` that shares no tensor with the search."""
    snapshot = Snapshot(task, found)
    return _result(task, found, snapshot, Uncertainty(snapshot) if task.has_errors else None)


def final_result(task: Task, found: Summary, gate: Objective | None) -> Result:
    """As `build_result`, but with its errors, and safe from later changes to `fun` and its data."""
    snapshot = Snapshot(task, found)
    snapshot.freeze(gate)
    errors = Uncertainty(snapshot) if task.has_errors else None
    # `max_time` may be overrun by one call. Errors that take more are computed when they are read.
    calls = evaluations_for_errors(task) * len(task.x0) if gate and gate.fun.calls_singly else 1
    if errors is not None and (calls == 1 or time.monotonic() < task.deadline):
        room = task.max_evals + task.kept_for_errors - found.nfev.max()
        spent = errors.compute(room, gate)
        history = found.history_nfev.copy()
        history[-1:] += spent.sum()
        found = replace(found, nfev=found.nfev + spent, history_nfev=history)
    return _result(task, found, snapshot, errors)


def _outcome(task: Task, found: Summary) -> tuple[np.ndarray, np.ndarray]:
    """(problems,) the status to report, and whether the answer is a success."""
    finite = found.fun.isfinite() & (found.maxcv < math.inf)
    low = found.fun <= (-math.inf if task.target is None else task.target)
    is_finite, is_low = to_host(torch.stack([finite, finite & low]))
    flaws = found.findings[:, OF_ANSWER, 0]
    is_resolved = flaws != Flaw.ROUNDING

    # A problem that is still running is reported as it would be if the callback stopped it.
    status = np.where(found.status == RUNNING, int(Status.CALLBACK), found.status)
    status[np.isin(status, UNASKED) & ~found.feasible] = Status.INFEASIBLE
    # A budget may end the search for other minima, long after a runaway was found.
    is_spent = (status == Status.MAX_EVALS) | (status == Status.MAX_TIME)
    status[is_spent & (flaws == Flaw.RUNAWAY)] = Status.UNBOUNDED
    # If the search did not stop for the target, a low value may be rounding error or a lucky mean.
    at_target = is_low & ((found.status == Status.TARGET) | (is_resolved & (not task.is_fresh)))
    status[at_target & found.feasible] = Status.TARGET

    is_answer = (at_target & is_resolved) | (found.is_minimum & (status != Status.UNBOUNDED))
    is_reproducible = ~np.isin(flaws, (Flaw.NOISE, Flaw.OVERFIT))
    return status, is_finite & found.feasible & is_answer & is_reproducible


def _result(task: Task, found: Summary, snapshot: Snapshot, errors: Uncertainty | None) -> Result:
    layout, (status, success) = task.layout, _outcome(task, found)
    classify = partial(classifier_of, snapshot)
    minima = MinimaByProblem(layout, found.minima, status.copy(), found.nfev, found.nhev, classify)
    pick: Any = slice(None) if task.is_batch else 0
    starts = found.starts.T.copy()
    counts = to_device(starts, layout.device) if task.is_batch else starts[:, 0].tolist()
    return Result(
        x=layout.unflatten(found.x[pick].clone()),
        fun=found.fun[pick].clone(),
        grad=layout.unflatten(found.grad[pick].clone(), typed=False),
        success=to_device(success, layout.device) if task.is_batch else bool(success[0]),
        status=to_device(status, layout.device) if task.is_batch else Status(status[0]),
        message=_message(task, found, status, success, errors),
        nfev=int(found.nfev.sum()),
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


def _message(
    task: Task, found: Summary, status: np.ndarray, success: np.ndarray, errors: Uncertainty | None
) -> str:
    if (found.status == RUNNING).any():
        return STILL_RUNNING

    def message_of(problem: int) -> str:
        stop, is_success = Status(status[problem]), success[problem]
        finding = _current_finding(found, problem, stop)
        rejected = Finding.from_row(found.findings[problem, OF_REJECTED])
        text = messages.explain(task.layout, stop, is_success, finding, rejected)
        if is_success and stop != Status.TARGET:
            text += messages.evidence(*found.starts[problem])
        return text

    remark = ""
    if task.is_fresh:
        remark = messages.sampling(found.findings[:, OF_ANSWER, 2], task.is_batch)
    elif errors is not None and errors.on_bounds is not None:
        remark = messages.on_bounds(task.layout, errors.on_bounds, task.is_batch)
    if errors is not None and errors.has_one_residual and task.layout.n > 1:
        remark += messages.too_few(task.layout.n)
    if not task.is_batch:
        return message_of(0) + remark
    # A batch explains its first problem with each kind of flaw, and its first rejected point.
    flaws = found.findings[..., 0]
    kinds, firsts = np.unique(flaws[:, OF_ANSWER] * ~success, return_index=True)
    shown = {*firsts[kinds > 0], *np.flatnonzero(flaws[:, OF_REJECTED])[:1]}
    examples = (f"Problem {problem}: {message_of(problem)}" for problem in sorted(shown))
    return " ".join([messages.tally(status, success), *examples]) + remark


def _current_finding(found: Summary, problem: int, status: Status) -> Finding:
    """The finding on a problem's answer, with the value and the variables that are returned."""
    finding = Finding.from_row(found.findings[problem, OF_ANSWER])
    if finding.flaw == Flaw.NONE:
        return finding
    x, value = to_host(found.x[problem]), float(found.fun[problem])
    # A budget may have ended the search after it left the point that was examined.
    is_current = status in _CONCLUDED or math.isclose(finding.value, value, rel_tol=1e-3)
    if not is_current and finding.flaw != Flaw.NOISE:
        return Finding()
    variables = tuple((place, x[place]) for place, _ in finding.variables)
    return finding._replace(value=value, variables=variables)
