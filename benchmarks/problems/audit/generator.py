"""The families of problems, and the problem that a seed gives."""

import numpy as np
import torch
from torch.autograd.functional import jacobian

from . import curves, energies, fits, likelihoods, programs, systems, unsolvable
from .problem import CurveFit, Draw, IllPosed, Minimization, System

FAMILIES = {
    family.__name__: family
    for family in (
        likelihoods.normal,
        likelihoods.gamma,
        likelihoods.beta,
        likelihoods.weibull,
        likelihoods.student,
        likelihoods.negative_binomial,
        likelihoods.beta_binomial,
        likelihoods.logistic_regression,
        likelihoods.poisson_regression,
        fits.decay,
        fits.two_decays,
        fits.peak,
        fits.saturation,
        fits.power_law,
        programs.linear,
        programs.quadratic,
        programs.least_deviations,
        programs.minimax,
        programs.elastic_net,
        programs.hinge,
        programs.sparse_lasso,
        programs.ball,
        programs.entropy,
        systems.polynomial,
        systems.coupled,
        systems.domain_edge,
        systems.equilibrium,
        systems.no_root,
        unsolvable.unbounded,
        unsolvable.infeasible,
        unsolvable.noisy,
        unsolvable.mixture,
    )
}


# These take turns on the higher seeds, so that lower seeds keep their problems.
ENERGIES = {
    family.__name__: family
    for family in (energies.offset, energies.symmetry, energies.collapse, energies.cusp)
}
CURVES = {
    family.__name__: family
    for family in (curves.gaps, curves.narrow, curves.zero_sample, curves.trend)
}
FIRST_ENERGY_SEED, FIRST_CURVE_SEED = 100_000, 200_000
ALL_FAMILIES = FAMILIES | ENERGIES | CURVES


def family_of(seed: int) -> str:
    later = ENERGIES if seed < FIRST_CURVE_SEED else CURVES
    families = list(FAMILIES if seed < FIRST_ENERGY_SEED else later)
    return families[seed % len(families)]


def generate(seed: int) -> tuple[Minimization | System, Draw]:
    """The first draw from `seed` that its dtype can represent."""
    rng = np.random.default_rng(seed)
    dtype = torch.float32 if rng.random() < 0.5 else torch.float64
    with np.errstate(all="ignore"), torch.random.fork_rng(devices=[]):
        while True:
            draw = Draw(rng, dtype)
            try:
                problem = ALL_FAMILIES[family_of(seed)](draw)
            except IllPosed:
                continue
            if is_representable(problem):
                return problem, draw


def is_representable(problem: Minimization | System) -> bool:
    """Whether nothing overflows at the start or the answer, and rounding hides no answer."""
    if not _is_finite(problem, problem.x0):
        return False
    if isinstance(problem, System):
        pairs = zip(problem.roots, problem.radius, strict=True)
        return all(_resolves_root(problem, root, radius) for root, radius in pairs)
    if problem.answer is None:
        return True
    at_answer = problem.x0.new_tensor(problem.answer)
    if not (problem.fun(at_answer).isfinite() if problem.kinks else _is_finite(problem, at_answer)):
        return False
    moved = problem.answer + np.diag(problem.unit) / 2
    change = max(abs(problem.exact(x) - problem.known) for x in moved)
    return torch.finfo(problem.x0.dtype).tiny < problem.tolerance(problem.known) < change / 20


def _is_finite(problem: Minimization | System, x: torch.Tensor) -> bool:
    if isinstance(problem, CurveFit):  # Autograd's gradient may be NaN on purpose.
        return bool(problem.fun(x).isfinite())
    funs = [problem.fun, *(limit.fun for limit in getattr(problem, "limits", ()))]
    return all(fun(x).isfinite().all() and jacobian(fun, x).isfinite().all() for fun in funs)


def _resolves_root(system: System, root: np.ndarray, radius: np.ndarray) -> bool:
    """Whether Newton's steps from near the root, in this dtype, land well within its radius."""
    for offset in np.linspace(-0.1, 0.1, 5):
        x = system.x0.new_tensor(root + offset * radius)
        if not _is_finite(system, x):
            return False
        slopes = jacobian(system.fun, x).double()
        step = torch.linalg.solve_ex(slopes, system.fun(x).double()).result
        if not (abs((x - step).numpy() - root) < radius / 30).all():
            return False
    return True
