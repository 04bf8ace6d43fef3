"""`jit(vmap(...))` of optax's L-BFGS in JAX, from random starts. It needs the `jax` extra."""

import math
import time

import numpy as np

from benchmarks.problems.long_runs import LongRun


def jax_descents(problem: LongRun, steps: int):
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


def time_jax(descents, problem: LongRun, lanes: int, seed: int, cap: float) -> float:
    """The seconds until a descent reaches the target, or the cap."""
    rng, began = np.random.default_rng(seed), time.perf_counter()
    while time.perf_counter() - began < cap:
        if (np.asarray(descents(problem.start(rng, lanes))) <= problem.target).any():
            break
    return min(time.perf_counter() - began, cap)
