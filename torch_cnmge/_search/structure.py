"""What the shapes and the entries of `x0` tell of how it was drawn, and of its like parts."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_device, to_host
from .._problem.layout import Layout

_FEW_ROWS = 3  # The least that show a spread.
_LONG = 8  # Entries of a vector that are likely to be of one kind.


class Table(NamedTuple):
    """One tensor of `x0`, as rows along its last dimension."""

    place: slice  # In the flat vector.
    shape: tuple[int, ...]  # Without dimensions of size 1.
    is_spread: bool  # Whether it has several rows, and they differ.

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    @property
    def width(self) -> int:
        return (
            self.shape[-1] if len(self.shape) > 1 and self.size >= _FEW_ROWS * self.shape[-1] else 1
        )

    @property
    def may_mix_units(self) -> bool:
        """Whether its entries may well be different quantities, as a rate and an amplitude."""
        return self.width == 1 and self.size < _LONG


class Structure:
    """Reads `x0` (problems, n) when first asked."""

    def __init__(self, layout: Layout, x0: Tensor) -> None:
        self._leaves, self._x0 = layout.leaves, x0
        self.is_vector = len(layout.leaves) == 1 and len(_squeezed(layout.leaves[0].shape)) <= 1

    @cached_property
    def tables(self) -> list[Table]:
        parts = self._x0.split([leaf.size for leaf in self._leaves], dim=1)
        differ = to_host(torch.stack([(part != part[:, :1]).any() for part in parts]))
        tables, start = [], 0
        for leaf, differs in zip(self._leaves, differ, strict=True):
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
    def units(self) -> list[tuple[int, Tensor]]:
        """Ways to cut x into like units, such as atoms, components or neurons.

        Each is a count, and (n,) the unit of each variable or -1. A unit is one row of every
        tensor with that many rows, and one column of every other with that many columns.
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
