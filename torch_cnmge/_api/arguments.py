"""The one path from the user's arguments to a `Task`."""

import time
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._backends.domain import Domain
from .._backends.engine import Choice
from .._graph.authorship import Authorship
from .._options import Options
from .._problem.bounds import read_bounds
from .._problem.constraints import Constraint
from .._problem.draws import Draws
from .._problem.layout import as_tensor, read_start
from .._problem.module import ModuleStandIn, trainable_parameters
from .._problem.starts import read_starts
from .._run import Task
from .._status import logger, warn
from .._trees import Function, map_tensors
from . import checks
from .limits import check_size

_NEWTON = ("max_steps", "dt_initial", "dt_min", "dt_shrink", "dt_grow")
_SHARED = {"max_memory", "engine"}
_NEWTON_OPTIONS = {*_SHARED, *_NEWTON, "eta_accept", "eta_good", "eta_poor"}
# For each method: how a message names it, and the options that it reads.
_METHODS = {
    "auto": ("method='auto'", {*_SHARED, "population", "lanes", "constraint_tol"}),
    "paper": ("the published method", {*_NEWTON_OPTIONS, "population", "generations"}),
    "paper-stage": ("this stage of the published method", _NEWTON_OPTIONS),
    "landscape": ("this search", {*_SHARED, "lanes"}),
}


def read_task(
    fun: Function,
    x0: Any,
    *,
    method: str = "auto",
    is_batch: bool = False,
    args: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    jac: Any = None,
    hess: Any = None,
    starts: Any = None,
    catch: Any = None,
    samples: Any = None,
    vectorized: bool | None = None,
    compile: bool = False,
    gtol: float | None = None,
    target: Any = None,
    max_evals: float | None = None,
    max_time: float | None = None,
    patience: float | None = None,
    seed: Any = 0,
    callback: Any = None,
    progress: bool | None = None,
    options: Options | None = None,
    keeps_graphs: bool = False,
) -> Task:
    """Check the arguments that the entry points share. Call it inside `solver_modes`.

    `method` is a key of `_METHODS`. With `keeps_graphs`, the tensors in `args`, `bounds` and
    `constraints` keep their autograd graphs, for gradients through the answer.
    """
    deadline = time.monotonic() + checks.read_stop(max_time, "max_time")
    checks.check_callable(fun, "fun")
    checks.check_callable(callback, "callback", optional=True)
    checks.check_choices(
        jac=jac, hess=hess, vectorized=vectorized, compile=compile, progress=progress
    )
    if hess == "exact" and jac is not None:
        raise ValueError(
            "hess='exact' differentiates `fun` twice by autograd, which `jac` turns off. Leave "
            "`hess` out, or pass your own."
        )
    if compile and vectorized is False:
        raise ValueError(
            "compile=True compiles the batched objective, which vectorized=False turns off. Leave "
            "one of them out."
        )
    options = checks.read_options(options)
    _warn_of_ignored(options, method)
    if options.engine == "native" and vectorized is False:
        raise ValueError(
            "`options` asks for engine='native', which runs `fun` without calling it, and "
            "vectorized=False calls it at every point. Leave one of them out."
        )
    if isinstance(x0, nn.Module) and (is_batch or vectorized):
        raise ValueError(
            "`x0` is a module, which holds one set of parameters, so it cannot be used with "
            "vectorized=True or as a batch. Use torch.func.stack_module_state and "
            "functional_call on a dict instead."
        )
    start = trainable_parameters(x0) if isinstance(x0, nn.Module) else x0
    check_size(start, "x0")
    check_size(bounds, "bounds")
    layout, flat = read_start(start, is_batch)
    problems, seed = len(flat) if is_batch else None, checks.read_seed(seed)
    engine: Choice = options.engine
    if engine == "torch":
        logger.info("`fun` does not run as machine code, as `options` asks for engine='torch'.")
    if compile and layout.device.type == "cpu" and engine != "torch":
        # On the CPU, compile=True asks for machine code and not for `torch.compile`.
        engine, compile = "soon" if engine == "auto" else engine, False
    module = ModuleStandIn(x0, compile) if isinstance(x0, nn.Module) else None
    is_fresh = isinstance(samples, str) and samples == "fresh"
    if is_fresh and method != "auto":
        raise ValueError(
            f"samples='fresh' cannot go with {_METHODS[method][0]}, which needs a function that "
            "gives the same value each time. Give `samples` a number of draws."
        )
    samples = None if is_fresh else checks.read_samples(samples)
    read_args = partial(_read_args, problems=problems, device=layout.device)
    task = Task(
        fun=fun,
        jac=jac,
        hess=hess,
        constraints=tuple(
            Constraint(item.fun, item.lower, item.upper, read_args(item.args, "constraints"))
            for item in checks.read_constraints(constraints)
        ),
        layout=layout,
        module=module,
        is_of_parameters=module is not None,
        is_batch=is_batch,
        x0=flat,
        box=read_bounds(bounds, layout, problems),
        target=checks.read_target(target, layout, len(flat)),
        args=read_args(args, "args"),
        method=method,
        mode="vmap" if vectorized is None else "vectorized" if vectorized else "loop",
        engine=engine,
        compile=compile,
        gtol=None if gtol is None else checks.read_stop(gtol, "gtol"),
        max_evals=checks.read_stop(max_evals, "max_evals"),
        deadline=deadline,
        patience=None if patience is None else checks.read_stop(patience, "patience"),
        options=options,
        callback=callback,
        progress=progress,
        seed=seed,
        domain=Domain(checks.read_catch(catch), Authorship(fun)),
        draws=None if samples is None else Draws.of(samples, seed),
        is_fresh=is_fresh,
        starts=read_starts(starts, layout, module, problems),
    )
    if layout.has_charts:
        _check_manifolds(task)
    return task if keeps_graphs else task.detached()


def _check_manifolds(task: Task) -> None:
    """Refuse what refers to the entries of a tensor on a manifold. The search moves coordinates."""
    if task.method == "landscape":
        raise ValueError(
            "`x0` holds a tensor on a manifold, which this search cannot keep it on. Pass a plain "
            "tensor of free coordinates, and map it onto the manifold in `fun`."
        )
    if callable(task.hess):
        raise ValueError("`hess` cannot be a function where `x0` is on a manifold. Leave it out.")
    for end in task.box or ():
        parts = zip(task.layout.leaves, task.layout.split(end), strict=True)
        if any(leaf.chart and part.isfinite().any() for leaf, part in parts):
            raise ValueError(
                "`bounds` limits a tensor on a manifold. Give bounds for the other tensors alone, "
                "and limits on this one as `constraints`."
            )


def _warn_of_ignored(options: Options, method: str) -> None:
    title, read = _METHODS[method]
    changed = (name for name, value in vars(options).items() if value != getattr(Options, name))
    if ignored := [f"`{name}`" for name in changed if name not in read]:
        warn(
            f"`options` sets {', '.join(ignored)}, which {title} ignores. Leave that out.",
            UserWarning,
        )


def _read_args(args: Any, name: str, problems: int | None, device: torch.device) -> tuple[Any, ...]:
    """Check a function's further arguments, from the keyword `name`. A batch sets `problems`."""
    title = "`args`" if name == "args" else f"`args` of an item of `{name}`"

    def prepare(tensor: Tensor) -> Tensor:
        if problems is not None:
            if tensor.shape[:1] != (problems,):
                raise ValueError(
                    f"{title} holds a tensor of shape {tuple(tensor.shape)}, but `x0` has "
                    f"{problems} problems. Give each tensor that leading size, and close over "
                    "shared data."
                )
            tensor = tensor.to(device)
        return tensor.clone() if tensor.is_inference() else tensor  # Autograd needs the copy.

    check_size(args, name, is_copied=False)
    args = args if isinstance(args, tuple) else (args,)  # As in SciPy.
    if problems is not None:  # An array would otherwise reach every problem whole.
        args = tuple(
            as_tensor(arg, name, None, device) if isinstance(arg, np.ndarray) else arg
            for arg in args
        )
    return map_tensors(prepare, args)
