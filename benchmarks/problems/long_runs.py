"""Objectives on which runs are long, written once for any array library `xp`: torch or JAX."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class LongRun(NamedTuple):
    make: Callable  # Takes `xp`, and returns a function of one point.
    n: int
    reach: float  # Starts are uniform within this distance of 0.
    best: float  # NaN where it is not known.

    def start(self, rng: np.random.Generator, *lead: int) -> np.ndarray:
        return rng.uniform(-self.reach, self.reach, (*lead, self.n))

    @property
    def target(self) -> float:
        return self.best + 1e-4 * max(1.0, abs(self.best))


def cluster(atoms: int, best: float) -> LongRun:
    """Lennard-Jones, with the minima of Wales and Doye (1997)."""

    def make(xp):
        first, second = map(xp.asarray, np.triu_indices(atoms, 1))

        def energy(x):
            points = x.reshape(atoms, 3)
            inverse_sixth = ((points[first] - points[second]) ** 2).sum(1) ** -3
            return 4 * (inverse_sixth * (inverse_sixth - 1)).sum()

        return energy

    return LongRun(make, 3 * atoms, 0.55 * atoms ** (1 / 3), best)


def chain(xp):
    """Stillinger's planar AB protein of 13 beads, by its bends. Hsu et al. (2003) give -3.2941."""
    kinds = np.array([1.0 if bead == "A" else -1.0 for bead in "ABBABBABABBAB"])
    first, second = np.triu_indices(len(kinds), 2)
    pull = xp.asarray((1 + kinds[first] + kinds[second] + 5 * kinds[first] * kinds[second]) / 8)
    bonds = np.arange(len(kinds) - 1)
    between = xp.asarray(1.0 * ((bonds >= first[:, None]) & (bonds < second[:, None])))
    before = xp.asarray(np.tri(len(bonds), len(bonds) - 1, -1))

    def energy(bends):
        heading = before @ bends
        squared = (between @ xp.cos(heading)) ** 2 + (between @ xp.sin(heading)) ** 2
        inverse_sixth = squared**-3
        return (1 - xp.cos(bends)).sum() / 4 + 4 * (inverse_sixth * (inverse_sixth - pull)).sum()

    return energy


def wave(xp):
    """A damped wave through 100 exact samples."""
    times = np.sort(np.random.default_rng(0).uniform(0, 10, 100))
    t, y = xp.asarray(times), xp.asarray(2 * np.exp(-0.2 * times) * np.sin(7.3 * times + 1))
    return lambda p: ((p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t + p[3]) - y) ** 2).sum()


def robust_wave(xp):
    """The same wave, with every ninth sample spoilt, under Cauchy's loss."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10, 100))
    samples = 2 * np.exp(-0.2 * times) * np.sin(7.3 * times + 1) + 2 * (np.arange(100) % 9 == 0)
    t, y = xp.asarray(times), xp.asarray(samples + rng.normal(0, 0.1, 100))

    def loss(p):
        return xp.log1p(((p[0] * xp.exp(-p[1] * t) * xp.sin(p[2] * t + p[3]) - y) / 0.2) ** 2).sum()

    return loss


def pendulum(xp, steps: int = 100):
    """The start, stiffness and damping of a pendulum, from its angles, by unrolled Euler steps."""

    def angles(p, sin):
        angle, speed = p[0], p[1]
        for _ in range(steps):
            speed = speed - 0.05 * (p[2] * sin(angle) + p[3] * speed)
            angle = angle + 0.05 * speed
            yield angle

    seen = xp.asarray(np.array([*angles((2.5, -1.0, 9.0, 0.2), np.sin)]))
    return lambda p: ((xp.stack([*angles(p, xp.sin)]) - seen) ** 2).sum()


def network(xp):
    """Eight tanh units with weight decay, on 64 samples of two classes that are not separable."""
    points = np.random.default_rng(0).normal(size=(64, 2))
    x, y = xp.asarray(points), xp.asarray(np.sign(np.sin(2 * points[:, 0]) * points[:, 1]))

    def loss(p):
        logits = xp.tanh(x @ p[:16].reshape(2, 8) + p[16:24]) @ p[24:32] + p[32]
        return xp.log1p(xp.exp(-y * logits)).mean() + 1e-3 * (p * p).sum()

    return loss


def rosenbrock(xp):
    return lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


PROBLEMS = {
    "cluster of 38": cluster(38, -173.928427),
    "cluster of 75": cluster(75, -397.492331),
    "cluster of 19": cluster(19, -72.659782),
    "chain": LongRun(chain, 11, 2.0, -3.2941),
    "wave": LongRun(wave, 4, 10.0, 0.0),
    "robust wave": LongRun(robust_wave, 4, 10.0, math.nan),
    "pendulum": LongRun(pendulum, 4, 3.0, 0.0),
    "network": LongRun(network, 33, 1.0, math.nan),
    "rosenbrock": LongRun(rosenbrock, 30, 2.0, 0.0),
}
