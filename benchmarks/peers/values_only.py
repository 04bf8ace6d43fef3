"""Solvers that get no gradient, in COCO's box [-5, 5]. Each calls `fun` at one point at a time."""

import numpy as np
from scipy import optimize


def dual_annealing(fun, n, seed):
    optimize.dual_annealing(fun, [(-5, 5)] * n, maxiter=10**6, rng=seed)


def differential_evolution(fun, n, seed):
    optimize.differential_evolution(fun, [(-5, 5)] * n, popsize=10, tol=0, atol=1e-6, rng=seed)


def cma_es(fun, n, seed):
    import cma

    rng, settings = np.random.default_rng(seed), {"bounds": [-5, 5], "tolfun": 1e-6, "verbose": -9}
    cma.fmin2(fun, lambda: rng.uniform(-4, 4, n), 2, {**settings, "seed": seed + 1}, restarts=9)


PEERS = {peer.__name__: peer for peer in (dual_annealing, differential_evolution, cma_es)}
