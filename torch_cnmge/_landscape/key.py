"""The user's `key`, which names each point so that symmetric copies merge."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._problem.layout import Layout
from .._problem.outputs import flatten_output
from .._status import silenced


class Key:
    """Maps flat points (k, n) to flat keys (k, d). The function is written for one point."""

    def __init__(self, fun: Callable[[Any], Any], layout: Layout, x0: Tensor) -> None:
        self._fun, self._layout = fun, layout
        self._try_vmap = True
        self._size = len(self._flat(x0[0]))
        if self._size == 0:
            raise ValueError("`key` returned an empty tensor. Return at least one number.")

    def __call__(self, x: Tensor) -> Tensor:
        if len(x) == 0:
            return x.new_zeros(0, self._size)
        if self._try_vmap:
            try:
                # vmap loops over operations such as pdist, which is all that we could do.
                with silenced(re.compile("There is a performance drop")):
                    return torch.func.vmap(self._one)(x)
            except RuntimeError:
                self._try_vmap = False  # A bug in the function surfaces below, as itself.
        return torch.stack([self._one(point) for point in x])

    def _flat(self, x: Tensor) -> Tensor:
        return flatten_output(self._fun(self._layout.unflatten(x.clone())), "key", self._layout, ())

    def _one(self, x: Tensor) -> Tensor:
        value = self._flat(x)
        if len(value) != self._size:
            raise ValueError(
                f"`key` returned {self._size} numbers at `x0` and {len(value)} at another point. "
                "Return the same shape everywhere, padded if need be."
            )
        return value
