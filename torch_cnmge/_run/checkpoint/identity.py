"""Telling whether two calls pose the same problem.

Checkpoints store what `describe_problem` and `digest` return, so their results must never change.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_host
from ..._evaluate import Objective, ranked
from ..summary import Values
from ..task import Task

# How each entry of `describe_problem` is named in an error.
_NAMES = {
    "batch": "entry point (`minimize` or `minimize_batch`)",
    "problems": "number of problems",
    "shapes": "shape of `x0`",
    "dtypes": "dtype of `x0`",
    "constraint_args": "`args` of `constraints`",
}
_ROUNDINGS = 200  # The distance of the neighbours in `_rounding`, in roundings of x.
# The entries that are left out if their keyword is not given.
_OPTIONAL = ("samples", "batches", "starts", "constraint_args")


def describe_problem(task: Task, seed: Any) -> dict[str, Any]:
    """What defines the problem, apart from the functions themselves. `seed` is as it was given."""
    limits = [(constraint.lower, constraint.upper) for constraint in task.constraints]
    own_args = [constraint.args for constraint in task.constraints]
    optional = {
        "constraint_args": digest(own_args) if any(own_args) else None,
        "samples": task.draws and len(task.draws.seeds),
        "batches": None if task.batches is None else True,
        "starts": None if task.starts.points is None else digest(task.starts.points),
    }
    return {
        "batch": task.is_batch,
        "problems": len(task.x0),
        "shapes": [list(leaf.shape) for leaf in task.layout.leaves],
        "dtypes": [str(leaf.dtype).removeprefix("torch.") for leaf in task.layout.leaves],
        "method": task.method,
        "x0": digest(task.x0),
        "bounds": digest(task.box),
        "args": digest(task.args),
        "constraints": digest([limits, task.options.constraint_tol] if limits else None),
        "seed": digest(str(task.seed) if isinstance(seed, Integral) else None),
        **{key: value for key, value in optional.items() if value is not None},
    }


def first_difference(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> str | None:
    """The name of the first entry in which two descriptions differ, or `None`."""
    for key in (*ours, *_OPTIONAL):
        if theirs.get(key) != ours.get(key):
            return _NAMES.get(key, f"`{key}`")
    return None


def digest(tree: Any) -> str:
    """SHA-256 of the tensors, arrays, numbers and strings in `tree`. Other objects are skipped."""
    hashed = hashlib.sha256()
    for piece in _pieces(tree):
        hashed.update(piece)
    return hashed.hexdigest()


def _pieces(tree: Any) -> Iterator[Any]:
    if isinstance(tree, Tensor):
        if tree.layout != torch.strided:
            tree = tree.to_sparse_coo().coalesce()
            yield from _pieces([tree.indices(), tree.values()])
            return
        yield f"{tree.dtype}{list(tree.shape)}".encode()
        flat = tree.detach().resolve_conj().resolve_neg().flatten()
        # In pieces, because a whole tensor that is expanded, or on a GPU, may not fit in memory.
        for piece in flat.split(1 << 22):
            yield to_host(piece.clone(memory_format=torch.contiguous_format).view(torch.uint8))
    elif isinstance(tree, np.ndarray) and not tree.dtype.hasobject:
        yield f"{tree.dtype.str}{list(tree.shape)}".encode() + tree.tobytes()
    elif isinstance(tree, (list, tuple, Mapping)):
        yield f"[{len(tree)}".encode()
        for item in tree.items() if isinstance(tree, Mapping) else tree:
            yield from _pieces(item)
    elif isinstance(tree, Real):
        yield f"{float(tree).hex()},".encode()
    else:
        yield f"{len(tree)}:{tree}".encode() if isinstance(tree, str) else b"?"


def outline(plain: Any) -> Any:
    """The keys, shapes and types of a plain tree, without its values."""
    if isinstance(plain, Tensor):
        return f"{plain.dtype}{list(plain.shape)}"
    if isinstance(plain, dict):
        return {key: outline(item) for key, item in plain.items()}
    return list(map(outline, plain)) if isinstance(plain, list) else type(plain).__name__


def changed_function(objective: Objective, saved: Values, same_start: bool) -> str | None:
    """The name of the function that no longer gives the values in `saved`, or `None`.

    The values are compared at the best points, and with `same_start` also at the starts.
    The evaluations are not counted, so that the counts stay those of an unbroken run.
    """
    space = objective.space
    value, violation = _measure(objective, saved.x)
    if space.problems > 1:
        value = value.where(~saved.fun.isnan(), saved.fun)
    # Another machine, or a batch of another size, rounds differently.
    relative = max(1e-5, 1e3 * space.eps)
    if _differ(violation, saved.maxcv, relative, objective.constraint_tol):
        return "`constraints`"
    changed = _differ(value, saved.fun, relative, 0.0)
    if changed:
        changed = _differ(value, saved.fun, relative, _rounding(objective, saved.x, value))
    # `max_time` may have ended either run before it came to a problem's start.
    known = ~(objective.start_value.isnan() | saved.start_fun.isnan()) | (space.problems == 1)
    start = objective.start_value.where(known, saved.start_fun)
    if same_start and _differ(start, saved.start_fun, relative, 0.0):
        changed |= _differ(start, saved.start_fun, relative, _rounding(objective, space.x0, start))
    # A function that does not agree with itself cannot be recognised by its values.
    if changed and not _differ(value, _measure(objective, saved.x)[0], 0.0, 0.0):
        return "`fun`, or data that it closes over"
    return None


def _rounding(objective: Objective, x: Tensor, value: Tensor) -> Tensor:
    """(problems,) how far other rounding could move `value`, the value at `x` (problems, n).

    This is a generous multiple of the change in value between close neighbours of `x`. Where the
    value is nearly zero, a tolerance relative to the value would be far too small.
    """
    space, tags = objective.space, objective.tags_of(np.arange(len(x)))
    size = x.abs().amax(1, keepdim=True)
    step = (size + space.size * (size == 0)) * space.irregular() * (_ROUNDINGS * space.eps)
    around = (space.project(x + share * step, tags) for share in (1, -1, 0.3, -0.3))
    changes = torch.stack([_measure(objective, point)[0] - value for point in around])
    return 16 * changes.abs().nan_to_num(0.0, 0.0).amax(0)


def _measure(objective: Objective, x: Tensor) -> tuple[Tensor, Tensor]:
    """The values and violations (problems,) at one point of each problem."""
    # In these modes, a call on several rows would skip them once `max_time` has passed.
    is_plain = objective.fun.mode in ("loop", "tape")
    values, violations, size = [], [], 1 if is_plain else objective.rows_that_fit()
    for start in range(0, len(x), size):
        points = x[start : start + size].detach()
        tags = objective.tags_of(np.arange(start, start + len(points)))
        values.append(objective.uncounted_values(points, tags))
        violations.append(objective.violation(points, tags))
    return torch.cat(values), torch.cat(violations)


def _differ(now: Tensor, before: Tensor, relative: float, floor: Tensor | float) -> bool:
    now, before = ranked(now), ranked(before)
    far = (now - before).abs() > relative * before.abs() + floor
    return bool(to_host((far | ((now < math.inf) != (before < math.inf))).any()))
