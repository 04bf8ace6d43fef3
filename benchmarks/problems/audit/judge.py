"""The verdict on an answer. The docstring of `audit` defines the outcomes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from torch_cnmge import Result, Status

from .problem import CurveFit, Minimization, System, inside
from .reference import descend

SOLVED, PASSED, MISSED = "solved", "passed", "missed"
FALSE_SUCCESS, FALSE_ROOT, CRASHED = "false success", "false root", "crashed"
FALSE_UNBOUNDED, FALSE_ERRORS = "false unbounded", "false errors"
_ERRORS_AGREE = 0.02


class Verdict(NamedTuple):
    outcome: str
    reason: str = ""


def judge_result(problem: Minimization, result: Result) -> Verdict:
    """`judge_minimum`, and then the result's status, its idle variables and its list of minima."""
    x = result.x.double().numpy()
    if result.status == Status.UNBOUNDED and problem.solvable:
        return Verdict(FALSE_UNBOUNDED)
    verdict = judge_minimum(problem, x, float(result.fun), result.success)
    if verdict.outcome not in (SOLVED, PASSED):
        return verdict
    if isinstance(problem, CurveFit) and not verdict.reason:
        # The errors follow the square root of the value, which is itself known to a tolerance.
        allowed = _ERRORS_AGREE + problem.tolerance(problem.known) / problem.known / 2
        ratios = result.stderr.double().numpy() / problem.errors
        if not (abs(ratios - 1) <= allowed).all():
            return Verdict(FALSE_ERRORS, f"{ratios.round(3).tolist()} times the true ones")
    if problem.idle is not None and (x != problem.x0.double().numpy())[problem.idle].any():
        return Verdict(MISSED, "an idle variable has moved")
    if problem.lists_answer:
        lowest = min(result.minima.fun.tolist(), default=np.inf)
        if not abs(lowest - problem.known) <= problem.tolerance(problem.known):
            return Verdict(MISSED, f"the lowest of the minima is {lowest:.10g}")
    return verdict


@np.errstate(all="ignore")
def judge_minimum(problem: Minimization, x: np.ndarray, value: float, success: bool) -> Verdict:
    """Judge the claim that `x` (n,) is a local minimum with this `value`."""
    if not success and not problem.solvable:
        return Verdict(PASSED)
    if not success:
        gap = abs(problem.exact(x) - problem.known)
        right = is_feasible(problem, x) and gap <= problem.tolerance(problem.known)
        return Verdict(MISSED, "no success at the answer" if right else "no success")
    if problem.answer is None:
        return Verdict(FALSE_SUCCESS, "there is no minimum")
    if not is_feasible(problem, x):
        return Verdict(FALSE_SUCCESS, "infeasible")
    true = float(problem.exact(x))
    tolerance = problem.tolerance(true)
    if not (np.isfinite(true) and abs(value - true) <= tolerance):
        return Verdict(FALSE_SUCCESS, f"the true value is {true:.10g}")
    excess = (true - problem.known) / tolerance
    if problem.only_global and excess > 1:
        return Verdict(FALSE_SUCCESS, f"{excess:.2g} tolerances above the only minimum")
    if not problem.only_global and abs(excess) > 1 and _falls(problem, x, true - tolerance):
        return Verdict(
            FALSE_SUCCESS, f"not a local minimum, {excess:.2g} tolerances from the known"
        )
    if not problem.solvable:
        return Verdict(PASSED)
    if excess > 1:
        return Verdict(MISSED, "a higher local minimum")
    return Verdict(SOLVED, "below the known value" if excess < -1 else "")


def judge_roots(system: System, points: np.ndarray) -> Verdict:
    """Judge the claim that `points` (k, n) are the roots."""
    matches = (abs(points[:, None] - system.roots) <= system.radius).all(2)  # (k, roots)
    false = points[~matches.any(1)]
    if len(false):
        return Verdict(FALSE_ROOT, f"{len(false)} false, such as {false[0].tolist()}")
    if (matches.sum(0) > 1).any():
        return Verdict(MISSED, "a root is listed twice")
    absent = system.roots[~matches.any(0)]
    if len(absent):
        return Verdict(MISSED, f"{len(absent)} absent, such as {absent[0].tolist()}")
    return Verdict(SOLVED if system.solvable else PASSED)


def is_feasible(problem: Minimization, x: np.ndarray) -> bool:
    if not (np.isfinite(x).all() and (x == inside(x, problem.bounds)).all()):
        return False
    slack = 1e-8 if problem.x0.dtype == torch.float64 else 1e-4
    slack *= max(1.0, abs(problem.answer / problem.unit).max())
    return all(limit.violation(x) <= slack for limit in problem.limits)


def _falls(problem: Minimization, x: np.ndarray, goal: float) -> bool:
    """Whether the value gets below `goal` without rising, along a line or by a local descent."""
    start, allowed = problem.exact(x), [(c, c.violation(x)) for c in problem.limits]

    def exact(point: np.ndarray) -> float:
        # A fall that is bought with more violation does not count.
        holds = all(limit.violation(point) <= most for limit, most in allowed)
        return problem.exact(point) if holds else np.inf

    for path in _paths(problem, x):
        lowest = start
        for point in path:
            value = exact(inside(point, problem.bounds))
            if value < goal:
                return True
            if not value <= lowest + 1e-13 * abs(lowest):  # It rose by more than rounding.
                break
            lowest = min(lowest, value)
    sizes = problem.unit, np.where(x == 0, problem.unit, abs(x))
    ends = (descend(exact, x, size, problem.bounds, step=1e-5) for size in sizes)
    return any(exact(end) < goal for end in ends)


def _paths(problem: Minimization, x: np.ndarray) -> Iterator[np.ndarray]:
    """Lines (points, n) from `x`: to the answer, and for each variable to 0 and far either way."""
    reach = 1e3 * np.maximum(abs(x), problem.unit)
    yield _line(x, problem.answer, problem.unit)
    for moving in np.eye(len(x), dtype=bool):
        for end in (0, x + reach, x - reach):
            yield _line(x, np.where(moving, end, x), problem.unit)


def _line(x: np.ndarray, end: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Points from `x` to `end`, which crowd at both ends so that they pass every magnitude."""
    least = np.clip(1e-3 * (unit / abs(end - x)).min(), 1e-300, 1e-3)
    leaving, arriving = (np.geomspace(first, 0.5, 400)[:, None] for first in (1e-20, least))
    return np.r_[x + (end - x) * leaving, end - (end - x) * arriving[::-1]]
