"""What the shapes and entries of `x0` show: whether it was drawn at random, and its units."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._problem.layout import Layout

_FEW_ROWS = 3  # Fewer rows are too few to estimate a spread from.
_STRAINED = 0.05  # Of the largest entry: how far a cell may be from a multiple of the identity.
_LONG = 8  # A vector of this many entries probably holds one kind of quantity.


class Table(NamedTuple):
    """One tensor of `x0`, as rows along its last dimension."""

    place: slice  # Where the tensor lies in the flat vector.
    shape: tuple[int, ...]  # Without dimensions of size 1.
    is_spread: bool  # Whether the tensor has several entries that differ.

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def width(self) -> int:
        """The length of a row. A vector, or a matrix of too few rows, counts as one column."""
        has_rows = len(self.shape) > 1 and self.size >= _FEW_ROWS * self.shape[-1]
        return self.shape[-1] if has_rows else 1

    @property
    def may_mix_units(self) -> bool:
        """Whether the entries may be different quantities, such as a rate and an amplitude."""
        return self.width == 1 and self.size < _LONG


class Structure:
    """Facts about `x0` (problems, n). Each is computed when first needed, as that takes a wait."""

    def __init__(self, layout: Layout, x0: Tensor) -> None:
        self._layout, self._x0 = layout, x0
        self.is_vector = len(layout.leaves) == 1 and len(_squeezed(layout.leaves[0].shape)) <= 1

    @cached_property
    def tables(self) -> list[Table]:
        parts = self._layout.split(self._x0)
        differ = to_host(torch.stack([(part != part[:, :1]).any() for part in parts]))
        tables, start = [], 0
        for leaf, differs in zip(self._layout.leaves, differ, strict=True):
            shape = _squeezed((*leaf.shape, 2) if leaf.dtype.is_complex else leaf.shape)
            place = slice(start, start + leaf.size)
            tables.append(Table(place, shape, bool(differs) and leaf.size >= _FEW_ROWS))
            start = place.stop
        return tables

    @cached_property
    def is_sample(self) -> bool:
        """Whether `x0` looks like one draw of an initialiser, so that others can be imitated."""
        if self.is_vector and self.tables[0].may_mix_units:
            return False
        return any(table.is_spread for table in self.tables)

    @cached_property
    def row_widths(self) -> tuple[int, ...]:
        """The lengths of the like rows, such as atoms, that x may consist of."""
        n, first = self._x0.shape[1], self.tables[0]
        widths = (first.width,) if len(self.tables) == 1 and first.width > 1 else (3, 2)
        return tuple(width for width in widths if n % width == 0 and n >= 4 * width)

    @cached_property
    def in_cell(self) -> Tensor:
        """(n,) the entries of a cell: a multiple of the identity, below rows of positions."""
        found = torch.zeros_like(self._x0[0], dtype=torch.bool)
        for table in self.tables:
            rows = self._x0[0, table.place].view(-1, table.width)
            if 1 < table.width < len(rows):
                last = rows[-table.width :]
                rest = last - last.diagonal().mean() * torch.eye(table.width).to(last)
                is_cell = rest.abs().max() <= _STRAINED * rows.abs().max()
                found[table.place][-last.numel() :] = is_cell
        return found

    def spread(self, x0: Tensor) -> Tensor:
        """(rows, n) the standard deviation of each entry's column, in these rows of `x0`.

        It is 0 for the entries of a tensor that may hold different quantities.
        """
        spread = torch.zeros_like(x0)
        for table in self.tables:
            if table.is_spread and not table.may_mix_units:
                rows = x0[:, table.place].unflatten(1, (-1, table.width))
                spread[:, table.place] = rows.std(1, keepdim=True).expand_as(rows).flatten(1)
        return spread

    @cached_property
    def units(self) -> list[tuple[int, Tensor]]:
        """Ways to cut x into like units, such as atoms, components or neurons.

        Each way is a number of units k, and (n,) the unit of each variable or -1. A unit is one row
        of every tensor with k rows, and one column of every other tensor with k columns.
        """
        firsts = [table.shape[0] for table in self.tables if table.shape]
        counts = {t.shape[0] for t in self.tables if len(t.shape) > 1 and t.shape[0] >= _FEW_ROWS}
        counts |= {count for count in firsts if firsts.count(count) > 1}
        return [(count, self._cut(count)) for count in sorted(counts)[:4]]

    def _cut(self, count: int) -> Tensor:
        unit = np.full(self._x0.shape[1], -1, dtype=np.int32)
        for table in self.tables:
            if table.shape[:1] == (count,):
                unit[table.place] = np.arange(count).repeat(math.prod(table.shape[1:]))
            elif table.shape[-1:] == (count,):
                unit[table.place] = np.arange(table.size) % count
        return to_device(unit, self._x0.device)


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
