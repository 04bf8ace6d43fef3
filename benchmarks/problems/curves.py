"""Models with simulated data, for the coverage of intervals and for a comparison with peers.

Each is written once for an array library `xp`: torch or NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import torch_cnmge


class Model(NamedTuple):
    """Samples of `curve(xp, p, t)` at the `times`, with one kind of noise."""

    curve: Callable
    truth: tuple[float, ...]
    times: np.ndarray
    sigma: float = 0.05
    # "plain", "weights" (known sigmas), "gaps", "outliers" (a robust loss), "counts" (Poisson) or
    # "shares" (binomial, out of `TRIALS`).
    noise: str = "plain"

    @property
    def is_likelihood(self) -> bool:
        return self.noise in ("counts", "shares")

    @property
    def sigmas(self) -> np.ndarray:
        spread = 1 + 0.8 * np.sin(7.0 * np.arange(len(self.times))) * (self.noise == "weights")
        return self.sigma * spread

    def data(self, count: int, seed: int) -> np.ndarray:
        """(count, samples)"""
        rng, shape = np.random.default_rng(seed), (count, len(self.times))
        mean = np.broadcast_to(self.curve(np, self.truth, self.times), shape)
        if self.is_likelihood:
            drawn = rng.poisson(mean) if self.noise == "counts" else rng.binomial(TRIALS, mean)
            return drawn.astype(float)
        y = mean + self.sigmas * rng.normal(size=shape)
        if self.noise == "outliers":
            y += (rng.random(shape) < 0.1) * rng.normal(0, 20 * self.sigma, shape)
        if self.noise == "gaps":  # Each data set lacks its own share.
            y[rng.random(shape) < rng.uniform(0.2, 0.7, (count, 1))] = np.nan
        return y

    def objective(self, xp) -> Callable:
        """Of `(p, y)`: the residuals, or the negative log-likelihood."""
        t, sigmas = xp.asarray(self.times), xp.asarray(self.sigmas)

        def fun(p, y):
            mean = self.curve(xp, p, t)
            if self.noise == "counts":
                return (mean - y * xp.log(mean)).sum()
            if self.noise == "shares":
                return -(y * xp.log(mean) + (TRIALS - y) * xp.log1p(-mean)).sum()
            return (mean - y) / sigmas

        return fun

    @property
    def start(self) -> np.ndarray:
        return 1.15 * np.array(self.truth)

    def solve(self, data: np.ndarray) -> torch_cnmge.Result:
        """A default call on all data sets. Positive bounds rule out the mirror images."""
        x0, fun = torch.from_numpy(self.start).repeat(len(data), 1), self.objective(torch)
        bounds = torch_cnmge.Bounds(0.0, 20 * torch.tensor(self.truth))
        shared = {"args": (torch.from_numpy(data),), "bounds": bounds, "progress": False}
        if self.is_likelihood:
            return torch_cnmge.minimize_batch(fun, x0, likelihood=True, **shared)
        keywords = {
            "weights": {"absolute_sigma": True},
            "gaps": {"nan_policy": "omit"},
            "outliers": {"loss": "huber", "f_scale": 0.3},
        }
        return torch_cnmge.least_squares_batch(fun, x0, **keywords.get(self.noise, {}), **shared)


TRIALS = 20
_TIMES, _DOSES = np.linspace(0, 4, 40), np.r_[0, np.logspace(-1.5, 1.5, 15)]


def _decay(xp, p, t):
    return p[0] * xp.exp(-p[1] * t) + p[2]


def _peak(xp, p, t):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def _wave(xp, p, t):
    return p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t + p[3])


def _line(xp, p, t):
    return p[0] / (1 + ((t - p[1]) / p[2]) ** 2)


def _logistic(xp, p, t):
    return 1 / (1 + xp.exp(-p[0] * (t - p[1])))


MODELS = {
    "decay, 12 samples": Model(_decay, (2, 1.2, 0.5), np.linspace(0, 4, 12)),
    "peak, known sigmas": Model(_peak, (1, 2, 0.5, 0.3), _TIMES, 0.1, "weights"),
    "damped wave with gaps": Model(_wave, (2, 0.4, 1.5, 1), np.linspace(0, 6, 60), 0.1, "gaps"),
    "decay with outliers": Model(_decay, (2, 1.2, 0.5), np.linspace(0, 4, 80), 0.05, "outliers"),
    "Poisson peak": Model(_peak, (20, 2, 0.5, 3), _TIMES, noise="counts"),
    "Hill curve from dose 0": Model(
        lambda xp, p, t: p[0] / (1 + (t / p[1]) ** p[2]), (1, 0.8, 0.7), _DOSES, 0.03
    ),
    "Michaelis-Menten": Model(lambda xp, p, t: p[0] * t / (p[1] + t), (2, 1.5), _TIMES[2::4], 0.08),
    "Lorentzian": Model(_line, (1, 2, 0.4), _TIMES, 0.1),
    "power law": Model(lambda xp, p, t: p[0] * t ** p[1], (1.5, 0.6), _TIMES[1::3], 0.2, "weights"),
    "Poisson decay": Model(_decay, (30, 1.2, 2), _TIMES, noise="counts"),
    "binomial dose": Model(_logistic, (2, 2), _TIMES[::5], noise="shares"),
}
