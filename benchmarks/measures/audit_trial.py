"""One default call on one problem of the audit, and the judge's verdict."""

import time
import warnings

import torch

import torch_cnmge
from benchmarks.problems.audit.generator import generate
from benchmarks.problems.audit.judge import (
    CRASHED,
    PASSED,
    SOLVED,
    Verdict,
    judge_result,
    judge_roots,
)
from benchmarks.problems.audit.problem import CurveFit, Minimization, System
from benchmarks.runner import Row
from torch_cnmge import Bounds, Constraint, Options, Points, Result

GUARD_SECONDS = 60.0


def solve(problem: Minimization | System, max_time: float, compile: bool) -> Result | Points:
    tensor = problem.x0.new_tensor
    bounds = problem.bounds and Bounds(*map(tensor, problem.bounds))
    keywords = {"bounds": bounds, "max_time": max_time, "compile": compile}
    if isinstance(problem, System):
        return torch_cnmge.roots(problem.fun, problem.x0, **keywords)
    if isinstance(problem, CurveFit):
        options = Options(
            engine="native" if compile and not problem.keywords.get("jac") else "auto"
        )
        keywords = {"max_time": max_time, "options": options, **problem.keywords}
        return torch_cnmge.least_squares(problem.residuals, problem.x0, **keywords)
    constraints = [Constraint(c.fun, tensor(c.lower), tensor(c.upper)) for c in problem.limits]
    return torch_cnmge.minimize(problem.fun, problem.x0, constraints=constraints, **keywords)


def run_trial(seed: int, max_time: float = GUARD_SECONDS, compile: bool = False) -> Row:
    return trial(seed, max_time, compile)[0]


def trial(
    seed: int, max_time: float, compile: bool = False
) -> tuple[Row, Minimization | System, object]:
    """The row, the problem, and what the call returned or raised.

    For a system of equations, the row's `found` and `known` count roots.
    """
    problem, draw = generate(seed)
    began = time.process_time()
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.simplefilter("ignore")
        torch.manual_seed(seed)  # For the noisy losses.
        try:
            result = solve(problem, max_time, compile)
        except Exception as error:
            result = error
    seconds = time.process_time() - began

    if isinstance(result, Exception):
        verdict, status, found, nfev = Verdict(CRASHED, repr(result)[:200]), "", "", 0
    else:
        x, status, nfev = result.x.double().numpy(), result.status.name, result.nfev
        if isinstance(problem, System):
            verdict, found = judge_roots(problem, x), str(len(x))
        else:
            verdict = judge_result(problem, result)
            found = f"{float(result.fun):.10g}"
    if isinstance(problem, System):
        known = str(len(problem.roots))
    else:
        known = "" if problem.answer is None else f"{problem.known:.10g}"
    given = {"bounds": problem.bounds, "constraints": getattr(problem, "limits", ())}
    row = Row(
        form=problem.form,
        dtype=str(draw.dtype).removeprefix("torch."),
        x_scale=f"{draw.x_scale:.0e}",
        f_scale=f"{draw.f_scale:.0e}",
        start=problem.start,
        limits="+".join(name for name, value in given.items() if value),
        solvable=problem.solvable,
        solved=verdict.outcome in (SOLVED, PASSED),  # Any right outcome, also with no answer.
        outcome=verdict.outcome,
        status=status,
        found=found,
        known=known,
        reason=verdict.reason,
        evaluations=nfev,
        seconds=round(seconds, 3),
    )
    return row, problem, result
