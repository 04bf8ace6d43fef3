"""The public `Constraint`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Constraint:
    """Requires `lower <= fun(x, *args) <= upper`, entry by entry. Equal limits make an equality.

    Parameters
    ----------
    fun
        A torch function that gets `x` as the objective does. It may return any shape, and is never
        called outside `bounds`.
    lower, upper
        Numbers, or tensors that broadcast to what `fun` returns.
    args
        Further arguments of `fun`, which does not get those of the objective. In `minimize_batch`,
        each tensor has the problems along dimension 0.

    Examples
    --------
    >>> from torch_cnmge import Constraint
    >>> inside_ball = Constraint(lambda x: x.square().sum(), upper=1.0)
    >>> sums_to_one = Constraint(lambda x: x.sum(), 1.0, 1.0)
    >>> within_budget = Constraint(lambda x, budget: x.sum() - budget, upper=0.0, args=(3.0,))
    """

    fun: Callable[..., Tensor]
    lower: Any = -math.inf
    upper: Any = math.inf
    args: Any = ()

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(
                "`fun` of a Constraint must be callable: Constraint(fun, lower, upper)."
            )
