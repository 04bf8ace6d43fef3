"""A function written for one point, called on many lanes: by `vmap`, directly, or in a loop."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor

from .._status import warn
from .layout import Layout, map_tensors
from .memory import is_out_of_memory
from .owners import Owners

Mode = Literal["vmap", "vectorized", "loop"]
# Checks and converts what the user's function returned, given the leading shape it should have.
Reader = Callable[[Any, tuple[int, ...]], Tensor]


class Batched:
    """Maps flat points (lanes, n) to the stacked outputs of one of the user's functions."""

    def __init__(
        self,
        fun: Callable[..., Any],
        name: str,
        read: Reader,
        layout: Layout,
        args: tuple[Any, ...],
        *,
        args_by_problem: bool,
        mode: Mode,
        compile: bool = False,
    ) -> None:
        self.mode = mode
        self._fun, self._name, self._read, self._layout = fun, name, read, layout
        self._args, self._args_by_problem = args, args_by_problem
        self._problem_data: list[Tensor] = []  # The tensors of `args`, each (problems, ...).
        if args_by_problem:
            map_tensors(lambda tensor: self._problem_data.append(tensor), args)
        self._vmap_works = False
        self._compiled = torch.compile(self._many, dynamic=True) if compile else None

    def __call__(self, x: Tensor, owners: Owners, *, eager: bool = False) -> Tensor:
        """`eager` avoids the compiled function, which has no second derivative."""
        data = [owners.gather(t).expand(len(x), *t.shape[1:]) for t in self._problem_data]
        if self.mode == "loop" or (self.mode == "vmap" and len(x) == 1):
            return self._loop(x, data)
        # A batch of one would be compiled anew, as torch specialises on that size.
        if self._compiled is not None and not eager and len(x) > 1:
            try:
                return self._compiled(x, *data)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self._compiled = None
                output = self(x, owners)  # A bug in the function surfaces here, as itself.
                warn(f"Compiling `{self._name}` failed, so it runs eagerly: {_first_line(error)}")
                return output
        if self.mode == "vectorized" or self._vmap_works:
            return self._many(x, *data)
        return self._first_vmap(x, data)

    def _first_vmap(self, x: Tensor, data: list[Tensor]) -> Tensor:
        try:
            output = self._many(x, *data)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            refusal = _first_line(error)
        else:
            self._vmap_works = True
            return output
        output = self._loop(x, data)  # A bug in the function surfaces here, as itself.
        self.mode = "loop"
        warn(
            f"`{self._name}` is called one point at a time, which is slow, because vmap refused "
            f"it: {refusal} Rewrite that step, or pass vectorized=False to accept the loop."
        )
        return output

    def _loop(self, x: Tensor, data: list[Tensor]) -> Tensor:
        rows = zip(x.unbind(), *(t.unbind() for t in data), strict=True)
        return torch.stack([self._one(*row) for row in rows])

    def _many(self, x: Tensor, *data: Tensor) -> Tensor:
        return (torch.func.vmap(self._one) if self.mode == "vmap" else self._one)(x, *data)

    def _one(self, x: Tensor, *data: Tensor) -> Tensor:
        args = self._args
        if data:
            rows = iter(data)
            args = map_tensors(lambda _: next(rows), args)
        # The copy lets the function write into its input.
        output = self._fun(self._layout.unflatten(x.clone()), *args)
        return self._read(output, tuple(x.shape[:-1]))


def _first_line(error: Exception) -> str:
    sentence = str(error).strip().split("\n")[0].split(". ")[0]
    return sentence.rstrip(".") + "."
