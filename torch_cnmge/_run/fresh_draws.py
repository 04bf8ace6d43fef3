"""With `samples`, how the answer does on draws that the search never saw."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_host
from .._problem.draws import Draws
from .._problem.outputs import read_value
from .._problem.tags import NO_TAGS, LaneTags
from .task import Task

LEAST_DRAWS = 16
_STANDARD_ERRORS = 3.0  # Fresh draws contradict a value if their mean is this much higher.


def on_fresh_draws(task: Task, x: Tensor, fun: Tensor, can_map: bool) -> tuple[str, np.ndarray]:
    """A sentence on the answers `x` (problems, n), and whether the draws contradict each `fun`.

    The fresh draws are as many as the search's own, and at least `LEAST_DRAWS`. If `max_time` has
    passed, there may be as few as two. `can_map` says whether `fun` works under vmap.
    """
    assert task.draws is not None
    count = len(task.draws.seeds)
    tags = LaneTags.of(np.arange(len(x)), x.device) if len(x) > 1 else NO_TAGS
    unlimited = task.unlimited()
    if not can_map and task.mode == "vmap":
        unlimited = replace(unlimited, mode="loop")
    function = unlimited.batched(task.value_function, "fun", partial(read_value, task.layout))
    leaf = x.detach().requires_grad_(task.jac is None)
    values: list[Tensor] = []
    for seed in Draws.of(max(count, LEAST_DRAWS), task.draws.seeds[0], stream=1).seeds:
        if len(values) >= 2 and time.monotonic() >= task.deadline:
            break
        function.flat.draws = Draws((seed,))
        values.append(function(leaf, tags).detach())
    drawn = torch.stack(values)  # (draws, problems)
    means = to_host((drawn - fun).nanmean(1) if task.is_batch else drawn[:, 0]).astype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        mean, error = means.mean(), means.std(ddof=1) / math.sqrt(len(means))
    subject = "the answers exceed `fun` on average by" if task.is_batch else "the mean at `x` is"
    # The fixed draws' own mean is off by chance too, by about the scatter over √count.
    chance = drawn.std(0) * math.sqrt(1 / count + 1 / len(drawn))
    excess = drawn.mean(0) - fun - fun.abs() * task.space().precision.agreed
    # With very few fixed draws that is too lenient, so a value below every fresh one counts too.
    chance = chance.where(fun >= drawn.amin(0), drawn.std(0) / math.sqrt(len(drawn)))
    is_contradicted = to_host(excess > _STANDARD_ERRORS * chance) & (len(drawn) >= LEAST_DRAWS // 2)
    sentence = (
        f" `fun` is a mean over {count} fixed draws; on {len(means)} fresh ones {subject} "
        f"{mean:.6g}, with a standard error of {error:.2g}."
    )
    return sentence, is_contradicted
