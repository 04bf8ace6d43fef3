"""Whether a call minimises a mean over fresh samples, and what cannot go with that."""

from dataclasses import replace
from typing import Any

from .._problem.stream import check_batches
from .._run import Task


def with_sampling(task: Task, batches: Any, differentiable: bool) -> Task:
    """`task` with `is_fresh`, `may_be_fresh` and `batches` set."""
    # Each of these needs a function that gives the same value twice.
    obstacles = {
        "a number of `samples`": task.draws is not None,
        "`constraints`": len(task.constraints) > 0,
        "method='paper'": task.method == "paper",
        "differentiable=True": differentiable,
        "likelihood=True": task.is_likelihood,
        "`hess`": task.hess is not None,
        "a fit": task.fit is not None,
    }
    obstacle = next((name for name, is_given in obstacles.items() if is_given), None)
    if not task.is_fresh and batches is None:
        return replace(task, may_be_fresh=obstacle is None)
    if obstacle is not None:
        asked = "samples='fresh'" if batches is None else "`batches`"
        raise ValueError(
            f"{asked} cannot go with {obstacle}. Leave one of them out. For a function that gives "
            "the same value each time, pass all the data at once, and samples=k if it draws."
        )
    if batches is not None:
        check_batches(batches)
    return replace(task, is_fresh=True, batches=batches)
