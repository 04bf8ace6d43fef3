"""SciPy's solvers, restarted to collect the stationary points of a landscape.

`root` (hybr) restarts from uniform points. It is quickest with derivatives written by hand in
NumPy, but a user with a torch function would have to give it those of autograd. `shgo` finds
minima, so it gets the squared norm of the gradient, and twice the samples at each restart.
"""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import optimize

from benchmarks.problems.landscapes import LANDSCAPES, Landscape

PEERS = ("root-numpy", "root-autograd", "shgo")

_CHAIN = 0.2 * (np.diag([1.0, 2, 2, 2, 2, 1]) - np.eye(6, k=1) - np.eye(6, k=-1))
_LINEAR = _CHAIN - 4 * np.eye(6)
# The gradient and the Hessian of each landscape that the peers run on.
DERIVATIVES = {
    "styblinski_tang": (lambda x: (2 * x * x - 16) * x + 2.5, lambda x: np.diag(6 * x * x - 16)),
    "coupled_quartic": (
        lambda x: 4 * x * x * x + _LINEAR @ x,
        lambda x: np.diag(12 * x * x) + _LINEAR,
    ),
}

Clock = Callable[[], float]


def discoveries(solver: str, name: str, seed: int, seconds: float, clock: Clock) -> list[float]:
    """The time at which each distinct point was found. Merging and checking them is not timed."""
    problem = LANDSCAPES[name]
    gradient = DERIVATIVES[name][0]
    derivatives = _by_autograd(problem) if solver == "root-autograd" else DERIVATIVES[name]
    attempts = (_shgo if solver == "shgo" else _root)(problem, *derivatives, seed)
    known, times, spent = np.empty((0, len(problem.half_width))), [], 0.0
    last = 0.0  # An attempt takes about as long as the last, so skip one that would end late.
    while len(known) < problem.count and spent + last < seconds:
        start = clock()
        ends = next(attempts)
        last = clock() - start
        spent += last
        for x in ends:
            is_new = not (np.abs(known - x).max(1) < 1e-3).any()
            if is_new and np.abs(gradient(x)).max() < 1e-4 and spent <= seconds:
                known = np.vstack([known, x])
                times.append(spent)
    return times


def _by_autograd(problem: Landscape):
    def gradient(x):
        point = torch.tensor(x, requires_grad=True)
        return torch.autograd.grad(problem.fun(point), point)[0].numpy()

    def hessian(x):
        point = torch.tensor(x)
        return torch.autograd.functional.hessian(problem.fun, point, vectorize=True).numpy()

    return gradient, hessian


def _root(problem: Landscape, gradient, hessian, seed: int) -> Iterator[list[np.ndarray]]:
    half, random = np.array(problem.half_width), np.random.default_rng(seed)
    while True:
        for start in random.uniform(-half, half, (256, len(half))):
            yield [optimize.root(gradient, start, jac=hessian).x]


def _shgo(problem: Landscape, gradient, hessian, seed: int) -> Iterator[list[np.ndarray]]:
    """`shgo` has no seed and cannot be stopped. A pass that ends after the cap does not count."""
    local = {"method": "L-BFGS-B", "jac": lambda x: 2 * hessian(x) @ gradient(x)}
    local["options"] = {"ftol": 1e-18, "gtol": 1e-8}
    for doubling in range(6, 30):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = optimize.shgo(
                lambda x: np.square(gradient(x)).sum(),
                [(-half, half) for half in problem.half_width],
                n=2**doubling,
                sampling_method="sobol",
                minimizer_kwargs=dict(local),
            )
        yield list(result.get("xl", []))
