"""`jit(vmap(...))` of optax's L-BFGS in JAX, from random starts. It needs the `jax` extra."""

import functools
import math
import os
import time

import numpy as np

from benchmarks.measures.clock import timed
from benchmarks.problems.long_runs import LongRun


def _descents(problem: LongRun, steps: int):
    """A compiled function from starts (lanes, n) to the values at which their descents end."""
    import jax
    import optax

    jax.config.update("jax_enable_x64", True)
    fun, solver = problem.make(jax.numpy), optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state, count, _, last = carry
        value, grad = value_and_grad(x, state=state)
        move, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, move), state, count + 1, last, optax.tree.get(state, "value")

    def goes_on(carry):
        _, _, count, before, value = carry
        is_falling = before - value > 1e-9 * abs(value)
        return (count < 2) | ((count < steps) & is_falling & (value > problem.target))

    def descend(x):
        return jax.lax.while_loop(goes_on, step, (x, solver.init(x), 0, math.inf, math.inf))[4]

    return jax.jit(jax.vmap(descend))


@functools.cache
def _compiled(problem: LongRun, lanes: int, steps: int) -> tuple:
    """The seconds that JAX takes to compile, and the descents after their first call."""
    descents = _descents(problem, steps)
    seconds, _ = timed(lambda: descents.lower(np.zeros((lanes, problem.n))).compile())
    descents(problem.start(np.random.default_rng(0), lanes)).block_until_ready()
    return seconds, descents


def restart_jax(problem: LongRun, lanes: int, steps: int, seed: int, cap: float) -> dict:
    """Descend from new starts until one reaches the target. Compiling is not counted."""
    compiling, descents = _compiled(problem, lanes, steps)
    rng, began = np.random.default_rng(seed), time.perf_counter()
    while time.perf_counter() - began < cap:
        if (np.asarray(descents(problem.start(rng, lanes))) <= problem.target).any():
            break
    seconds = min(time.perf_counter() - began, cap)
    return {"solved": seconds < cap, "seconds": seconds, "compiling": compiling}


def use_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):  # XLA takes every core that it may.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
