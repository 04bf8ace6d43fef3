"""General global optimisers: SciPy's and CMA-ES. Each restarts until it is stopped.

All get the torch function that ours gets, with its autograd gradient and one backward pass a
point. All local searches are SciPy's L-BFGS-B, held only by the problem's own bounds.

Where a peer needs a box or a scale, it gets the *stated box*. That has the problem's finite bounds.
An open end is put at x0 ± reach · max(1, |x0|), coordinate by coordinate, and the reach is 5, 1
and 25 in turn from one restart to the next. The optimum plays no part in the box, and a local
search may leave it.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize, stats
from torch import Tensor

REACHES = (5.0, 1.0, 25.0)
_TIGHT = {"ftol": 0.0, "gtol": 0.0, "maxls": 50}


class NumpyProblem:
    """A torch problem as the peers take it."""

    def __init__(
        self, fun: Callable[[Tensor], Tensor], x0: Tensor, bounds: tuple[Tensor, Tensor] | None
    ):
        self._fun = fun
        self._like = {"dtype": x0.dtype, "device": x0.device}
        self._best = math.inf
        start = x0.numpy(force=True)
        ends = (-np.inf, np.inf) if bounds is None else (end.numpy(force=True) for end in bounds)
        self.lower, self.upper = (np.broadcast_to(end, start.shape) for end in ends)
        self.bounds = None if bounds is None else optimize.Bounds(self.lower, self.upper)
        self.x0 = self.clip(start)
        self.n = len(start)

    def clip(self, x: NDArray) -> NDArray:
        return x.clip(self.lower, self.upper)

    def boxes(self) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield the stated box of each restart, without end."""
        for reach in itertools.cycle(REACHES):
            radius = reach * np.maximum(1, abs(self.x0))
            yield (
                np.where(np.isfinite(self.lower), self.lower, self.x0 - radius),
                np.where(np.isfinite(self.upper), self.upper, self.x0 + radius),
            )

    def value(self, x: NDArray) -> float:
        """f at one point, with infinity for a value that is not finite."""
        value = self._fun(torch.as_tensor(x, **self._like)).item()
        return value if math.isfinite(value) else math.inf

    def values(self, x: NDArray) -> NDArray:
        """f at the rows of x (points, n) in one call, with 1e300 for a value that is not finite."""
        values = self._fun(torch.as_tensor(np.ascontiguousarray(x), **self._like))
        return values.nan_to_num(1e300, 1e300, 1e300).numpy(force=True)

    def descend(self, x: NDArray) -> optimize.OptimizeResult:
        """Run L-BFGS-B from x.

        SciPy's tolerances save time in poor basins but stop short on badly scaled problems. So
        the first descent, and any that sets a record, goes on until it can gain nothing more.
        """
        first = self._best == math.inf
        result = lbfgsb(self._value_and_gradient, x, self.bounds, **(_TIGHT if first else {}))
        if not first and result.fun < self._best:
            result = lbfgsb(self._value_and_gradient, result.x, self.bounds, **_TIGHT)
        self._best = min(self._best, result.fun)
        return result

    def as_method(self, _fun: object, x: NDArray, **_: object) -> optimize.OptimizeResult:
        """`descend`, as a ``method`` for ``scipy.optimize.minimize``."""
        return self.descend(x)

    def _value_and_gradient(self, x: NDArray) -> tuple[float, NDArray | None]:
        point = torch.as_tensor(x, **self._like).requires_grad_()
        output = self._fun(point)
        if not math.isfinite(value := output.item()):
            return value, None
        (gradient,) = torch.autograd.grad(output, point)
        return value, gradient.nan_to_num(0, 0, 0).numpy(force=True)


def lbfgsb(
    evaluate: Callable, start: NDArray, bounds: optimize.Bounds | None, **options: float
) -> optimize.OptimizeResult:
    """One descent by SciPy, with no cap on its steps. `evaluate` gives f and its gradient."""
    ceiling = math.inf

    def without_nan(x):
        nonlocal ceiling
        value, gradient = evaluate(x)
        if not math.isfinite(value):
            # The line search gives up at NaN, but backs away from a value above the start's.
            return ceiling, np.zeros_like(x)
        if ceiling == math.inf:
            ceiling = value + abs(value) + 1
        return value, gradient

    options = {"maxiter": 10**9, "maxfun": 10**9, **options}
    keywords = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "options": options}
    return optimize.minimize(without_nan, start, **keywords)


def restarted_lbfgsb(problem: NumpyProblem, rng: np.random.Generator) -> None:
    """Descend from x0, then from uniform points of the stated box."""
    problem.descend(problem.x0)
    for box in problem.boxes():
        problem.descend(rng.uniform(*box))


def basinhopping(problem: NumpyProblem, rng: np.random.Generator) -> None:
    """Runs of 200 hops, the first from x0. The step starts at a tenth of the box, and adapts."""
    for restart, (lower, upper) in enumerate(problem.boxes()):
        optimize.basinhopping(
            problem.value,
            rng.uniform(lower, upper) if restart else problem.x0,
            niter=200,
            take_step=_Hop(problem, upper - lower, rng),
            interval=10,
            minimizer_kwargs={"method": problem.as_method},
            rng=rng,
        )


class _Hop:
    """A uniform step, scaled to each coordinate's range. SciPy adapts `stepsize`."""

    def __init__(self, problem: NumpyProblem, widths: NDArray, rng: np.random.Generator):
        self.problem, self.widths, self.rng = problem, widths, rng
        self.stepsize = 0.1

    def __call__(self, x: NDArray) -> NDArray:
        return self.problem.clip(x + self.stepsize * self.rng.uniform(-self.widths, self.widths))


def dual_annealing(problem: NumpyProblem, rng: np.random.Generator) -> None:
    """SciPy's schedule in the stated box, first from x0, with gradients in the local search."""
    for restart, box in enumerate(problem.boxes()):
        try:
            optimize.dual_annealing(
                problem.value,
                optimize.Bounds(*box),
                x0=None if restart else problem.x0,
                minimizer_kwargs={"method": problem.as_method},
                rng=rng,
            )
        except ValueError as error:
            # SciPy gives up on a box in which it draws no finite value. Try the next box.
            if "NaN" not in str(error):
                raise


def differential_evolution(problem: NumpyProblem, rng: np.random.Generator) -> None:
    """One call a generation, on 15 n members but at most 100, x0 among them at first.

    The first run has 20 generations and each restart twice as many, so that the polish by
    gradients is reached under any time cap.
    """
    members = min(15 * problem.n, 100)
    for restart, (lower, upper) in enumerate(problem.boxes()):
        sample = stats.qmc.LatinHypercube(problem.n, rng=rng).random(members)
        population = lower + (upper - lower) * sample
        if restart == 0:
            population[0] = problem.x0
        result = optimize.differential_evolution(
            lambda columns: problem.values(problem.clip(columns.T)),
            optimize.Bounds(lower, upper),
            init=population,
            maxiter=20 * 2**restart,
            vectorized=True,
            updating="deferred",
            polish=False,
            rng=rng,
        )
        problem.descend(result.x)


def cma_es(problem: NumpyProblem, rng: np.random.Generator) -> None:
    """CMA-ES with one call a generation, first from x0, with a diagonal covariance above n = 100.

    Each restart doubles the population (IPOP). The best point is polished by gradients after
    generations 50, 100, 200 and so on, and when a run ends.
    """
    import cma

    n = problem.n
    padded = np.arange(max(n, 2)) % n  # cma needs two variables, so one gets an idle twin.
    for restart, (lower, upper) in enumerate(problem.boxes()):
        options = {
            "popsize": (4 + int(3 * math.log(len(padded)))) * 2 ** min(restart, 9),
            "CMA_stds": (upper - lower)[padded],
            "CMA_diagonal": n > 100,
            "randn": lambda *shape: rng.standard_normal(shape),
            "seed": math.nan,  # Leaves NumPy's global generator unseeded.
            "verbose": -9,
            "signals_filename": "",
        }
        if problem.bounds is not None:
            options["bounds"] = [problem.lower[padded], problem.upper[padded]]
        start = rng.uniform(lower, upper) if restart else problem.x0
        strategy = cma.CMAEvolutionStrategy(start[padded], 0.2, options)
        next_polish, stopped = 50, False
        while not stopped:
            points = strategy.ask()
            strategy.tell(points, problem.values(np.array(points)[:, :n]).tolist())
            stopped = bool(strategy.stop())
            if stopped or strategy.countiter == next_polish:
                problem.descend(strategy.best.x[:n])
                next_polish *= 2


PEERS = {
    "lbfgsb": restarted_lbfgsb,
    "basinhopping": basinhopping,
    "dual_annealing": dual_annealing,
    "differential_evolution": differential_evolution,
    "cma": cma_es,
}
