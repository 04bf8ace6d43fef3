"""Changes of variables that keep a problem's optimal value."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ._checks import seeded_generator
from ._objective import Formula, Objective
from ._problem import Problem


def shifted(problem: Problem, seed: int) -> Problem:
    """Move a problem by a random offset, and perturb its start.

    With s and u drawn from U(-1, 1)ⁿ, the new function is f(y - s), the start is
    x0 + s + 0.25 |x0| u, and the box moves by s. A solver then gains nothing from trying the
    origin or points with equal coordinates.

    Parameters
    ----------
    problem : Problem
        It is left unchanged.
    seed : int
        Fixes s and u. The global random state is not used.

    Returns
    -------
    Problem
        With the same name, number and `f_best`.
    """
    _check_problem(problem)
    generator = seeded_generator(seed)
    with torch.inference_mode(False):
        draws = torch.rand(2, problem.n, generator=generator, dtype=torch.float64, device="cpu")
        draws = 2 * draws - 1
        shift, jitter = draws.to(problem.x0)
        return replace(
            problem,
            fun=Objective(partial(_shift, problem.fun), problem.n, [draws[0].numpy()]),
            x0=problem.x0 + shift + 0.25 * problem.x0.abs() * jitter,
            bounds=problem.bounds and (problem.bounds[0] + shift, problem.bounds[1] + shift),
        )


def rotated(problem: Problem, seed: int) -> Problem:
    """Couple all of a problem's variables by a random orthogonal matrix Q.

    The new function is f(Q y) and the start is Qᵀ x0. Q is dense, so it takes n² numbers.

    Parameters
    ----------
    problem : Problem
        A problem without a box. It is left unchanged.
    seed : int
        Fixes Q, which is uniform over the orthogonal matrices. The global random state is not used.

    Returns
    -------
    Problem
        With the same name, number and `f_best`.
    """
    _check_problem(problem)
    if problem.bounds is not None:
        raise ValueError(
            f"problem {problem.name!r} has a box, and a rotated box is no longer a box; "
            "rotate only problems whose bounds are None"
        )
    generator = seeded_generator(seed)
    n = problem.n
    with torch.inference_mode(False):
        normal = torch.randn(n, n, generator=generator, dtype=torch.float64, device="cpu")
        q, r = torch.linalg.qr(normal)
        q = q * r.diagonal().sign()  # QR's own choice of signs is biased.
        return replace(
            problem,
            fun=Objective(partial(_rotate, problem.fun), n, [q.T.numpy()]),
            x0=problem.x0 @ q.to(problem.x0),
        )


def _shift(fun: Formula, y: Tensor, shift: Tensor) -> Tensor:
    return fun(y - shift)


def _rotate(fun: Formula, y: Tensor, q_transposed: Tensor) -> Tensor:
    return fun(y @ q_transposed)


def _check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as suite.get() returns; got {problem!r}")
