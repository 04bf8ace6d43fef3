"""One of the user's functions, with a flat argument and a checked output."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._problem.draws import Draws, seeded
from .._problem.layout import Layout
from .._problem.outputs import Reader
from .._problem.stream import form_of
from .._trees import Function, map_tensors


class FlatFunction:
    """Maps x (..., n) to what `read` makes of the output: with `draws`, its mean over them."""

    def __init__(
        self,
        fun: Function,
        read: Reader,
        layout: Layout,
        args: tuple[Any, ...],
        draws: Draws | None = None,
        batch: tuple[Any, ...] = (),
    ) -> None:
        self.fun, self.read, self.layout, self.args, self.draws = fun, read, layout, args, draws
        self.batch = batch  # One of `batches`, in a tuple. All lanes share it.
        self.has_usual_batch = True  # Whether it has the form of the first, as a tape needs.
        self._usual_form = form_of(batch)
        self.ends_in_gradient = False  # Whether the user's own gradient must pass through charts.
        self.__name__ = "fun"  # Without one, vmap takes a repr, which torch 2.5 cannot compile.

    def use(self, draws: Draws, batch: tuple[Any, ...]) -> None:
        """Go on to another sample."""
        self.draws, self.batch = draws, batch
        self.has_usual_batch = not batch or form_of(batch) == self._usual_form

    @contextmanager
    def with_batch_of(self, tensors: Sequence[Tensor]) -> Iterator[None]:
        """Inside the block, these stand in for the tensors of the batch."""
        batch, rest = self.batch, iter(tensors)
        self.batch = map_tensors(lambda _: next(rest), batch)
        try:
            yield
        finally:
            self.batch = batch

    def __call__(self, x: Tensor, *data: Tensor, is_plain: bool = False) -> Tensor:
        """`data` stands in for the tensors of `args`, if they differ from problem to problem."""
        if self.draws is None:
            return self.once(x, *data)
        outputs = []
        for seed in self.draws.seeds:
            with seeded(seed, self.layout.device):
                outputs.append(self.once(x, *data))
            if is_plain and outputs[-1].flatten()[0].isnan():
                break  # The mean will be NaN whatever the other draws give.
        return outputs[0] if len(outputs) == 1 else torch.stack(outputs).mean(0)

    def once(self, x: Tensor, *data: Tensor) -> Tensor:
        args = self.args
        if data:
            rows = iter(data)
            args = map_tensors(lambda _: next(rows), args)
        # The copy lets the function write into its input.
        output = self.fun(self.layout.unflatten(x, copy=True), *self.batch, *args)
        output = self.read(output, tuple(x.shape[:-1]))
        return self._pulled_back(x, output) if self.ends_in_gradient else output

    def _pulled_back(self, x: Tensor, output: Tensor) -> Tensor:
        """Turn the last n of `output` from a gradient by the entries to one by the variables."""
        rest, grad = output.split([output.shape[-1] - x.shape[-1], x.shape[-1]], dim=-1)
        return torch.cat([rest, torch.func.vjp(self.layout.embed, x)[1](grad)[0]], dim=-1)
