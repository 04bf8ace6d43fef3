"""Basin hopping on a Lennard-Jones cluster: pele's in C++, and SciPy's on NumPy code."""

import functools
import time
from typing import NamedTuple

import numpy as np


class Settings(NamedTuple):
    step: float  # Each coordinate moves by up to this much.
    temperature: float
    longest_step: float = 0.4  # Of L-BFGS.
    pairs: int = 6
    tolerance: float = 1e-3  # On the root mean square of the gradient.
    restart_after: int = 10**9  # Hops with no new lowest value.


def hop(x0: np.ndarray, settings: Settings, target: float, cap: float, seed: int) -> dict:
    """Hop from `x0` until the energy is at most `target`, or for `cap` seconds."""
    from pele.basinhopping import BasinHopping
    from pele.optimize import lbfgs_cpp
    from pele.potentials import LJ
    from pele.takestep import RandomDisplacement

    np.random.seed(seed)  # pele draws from the global generator.
    began, potential, evaluations, lowest = time.perf_counter(), LJ(), 0, np.inf
    descend = functools.partial(
        lbfgs_cpp, pot=potential, M=settings.pairs, maxstep=settings.longest_step, nsteps=1000
    )

    def quench(x):
        nonlocal evaluations, lowest
        end = descend(x, tol=settings.tolerance)
        evaluations += end.nfev
        if target < end.energy < target + 0.01:
            end = descend(end.coords, tol=1e-6)
        lowest = min(lowest, end.energy)
        return end

    def goes_on() -> bool:
        return lowest > target and time.perf_counter() - began < cap

    while goes_on():
        move = RandomDisplacement(stepsize=settings.step)
        keywords = {"temperature": settings.temperature, "quench": quench, "outstream": None}
        chain, waited = BasinHopping(x0.copy(), potential, move, **keywords), 0
        while goes_on() and waited < settings.restart_after:
            before = chain.result.energy
            chain.run(1)
            waited = 0 if chain.result.energy < before - 1e-3 else waited + 1
    seconds = time.perf_counter() - began
    return {"solved": bool(lowest <= target), "seconds": seconds, "evaluations": evaluations}


def energy_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    """Written by hand, with matrix products for speed."""
    atoms = x.reshape(-1, 3)
    squares = (atoms * atoms).sum(1)
    squared_distances = squares[:, None] + squares - 2 * atoms @ atoms.T
    np.fill_diagonal(squared_distances, np.inf)
    inverse = 1 / squared_distances
    sixth = inverse * inverse * inverse
    pull = 24 * inverse * sixth * (1 - 2 * sixth)
    gradient = pull.sum(1)[:, None] * atoms - pull @ atoms
    return 2 * (sixth * (sixth - 1)).sum(), gradient.ravel()


def hop_in_scipy(x0: np.ndarray, settings: Settings, target: float, cap: float, seed: int) -> dict:
    from scipy.optimize import basinhopping

    began = time.perf_counter()
    local = {"method": "L-BFGS-B", "jac": True, "options": {"maxcor": settings.pairs}}
    result = basinhopping(
        energy_and_gradient,
        x0,
        niter=10**9,
        T=settings.temperature,
        stepsize=settings.step,
        minimizer_kwargs=local,
        callback=lambda x, energy, _: energy <= target or time.perf_counter() - began > cap,
        rng=seed,
    )
    seconds = time.perf_counter() - began
    return {"solved": bool(result.fun <= target), "seconds": seconds, "evaluations": result.nfev}
