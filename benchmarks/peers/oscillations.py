"""SciPy's solvers on one fit of a damped oscillation, in NumPy. Each returns its lowest loss."""

import numpy as np
from scipy.optimize import Bounds, differential_evolution, leastsq, minimize
from scipy.stats import qmc

from benchmarks.problems.oscillations import LOWER, UPPER


class NumpyFit:
    """One fit as a SciPy user would write it, with derivatives by hand."""

    def __init__(self, t, y):
        self.t, self.y, self.evaluations = t, y, 0

    def residuals(self, p):
        self.evaluations += 1
        return p[0] * np.exp(-p[1] * self.t) * np.cos(p[2] * self.t + p[3]) - self.y

    def jacobian_rows(self, p):
        envelope, angle = np.exp(-p[1] * self.t), p[2] * self.t + p[3]
        even, odd = envelope * np.cos(angle), -p[0] * envelope * np.sin(angle)
        return np.array([even, -p[0] * self.t * even, self.t * odd, odd])

    def loss_and_gradient(self, p):
        residuals = self.residuals(p)
        return residuals @ residuals, 2 * self.jacobian_rows(p) @ residuals

    def losses(self, p):
        """Of one point (4,) or of a population (4, members)."""
        self.evaluations += p[0].size - 1
        return np.square(self.residuals(p[..., None])).sum(-1)


def _starts(count, rng):
    return qmc.scale(qmc.LatinHypercube(4, rng=rng).random(count), LOWER, UPPER)


def _levenberg_marquardt(fit, effort, rng):
    """MINPACK knows no bounds. An end outside them counts, as changing signs brings it inside."""
    ends = (
        leastsq(fit.residuals, x, Dfun=fit.jacobian_rows, col_deriv=1, full_output=1, maxfev=40)
        for x in _starts(effort, rng)
    )
    return np.nanmin([np.square(end[2]["fvec"]).sum() for end in ends])


def _lbfgsb(fit, effort, rng):
    keywords = {"jac": True, "method": "L-BFGS-B", "bounds": Bounds(LOWER, UPPER)}
    return min(minimize(fit.loss_and_gradient, x, **keywords).fun for x in _starts(effort, rng))


def _differential_evolution(fit, effort, rng):
    keywords = {"popsize": effort, "vectorized": True, "updating": "deferred", "rng": rng}
    return differential_evolution(fit.losses, Bounds(LOWER, UPPER), **keywords).fun


# Each solver, and the efforts to try in turn: the starts, or the members for each variable.
PEERS = {
    "leastsq": (_levenberg_marquardt, (2, 3, 4, 6, 8, 12, 16, 24, 32)),
    "lbfgsb": (_lbfgsb, (2, 3, 4, 6, 8, 12, 16, 24, 32)),
    "differential_evolution": (_differential_evolution, (5, 10, 15, 25)),
}
