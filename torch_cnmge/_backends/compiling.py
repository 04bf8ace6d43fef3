"""`torch.compile` for a batched function: compiled once, for every number of lanes above one."""

import itertools
import weakref
from collections.abc import Hashable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from .._trees import Function

_serial = itertools.count()
# For each of the user's functions, its entry for each way of calling it.
_entries: "weakref.WeakKeyDictionary[Function, dict[Hashable, Function]]"
_entries = weakref.WeakKeyDictionary()


class Compiled:
    """Compiles `batched` at its first call. A later run with the same `fun` and `key` reuses that.

    Torch keeps its graphs, its limit on recompiles and its record of which sizes vary with a code
    object. So each function goes through a copy of `_entry` that has a code object of its own.
    """

    def __init__(self, batched: Function, fun: Function, key: Hashable) -> None:
        self._batched, self._key = batched, key
        try:
            self._known = _entries.setdefault(fun, {})
        except TypeError:  # `fun` is unhashable, or cannot be referred to weakly.
            self._known = {}
        self._compiled: Function | None = None
        self._is_reused = False

    def __call__(self, *lanes: Tensor) -> Tensor:
        # Views and other strides would each get a graph of their own.
        lanes = tuple(
            t.contiguous() if t.requires_grad else t.clone(memory_format=torch.contiguous_format)
            for t in lanes
        )
        if self._compiled is None:
            entry = self._known.get(self._key)
            self._is_reused = entry is not None
            if entry is None:
                entry = self._known[self._key] = _new_entry(lanes)
            # Without `fullgraph`, a function that cannot be traced would silently run eagerly.
            self._compiled = torch.compile(entry, fullgraph=True)
        return self._compiled(self._batched, *lanes)

    def start_afresh(self) -> bool:
        """After a failure: whether to try again, as earlier runs may have used up the limit."""
        self._known.pop(self._key, None)
        worth_it, self._compiled, self._is_reused = self._is_reused, None, False
        return worth_it


def _entry(batched: Function, *lanes: Tensor) -> Any:
    return batched(*lanes)


def _new_entry(lanes: tuple[Tensor, ...]) -> Function:
    """A copy of `_entry` for which torch knows that the lane count varies, and no other size.

    A size becomes symbolic once it has been seen to change, so a stand-in is traced with one more
    lane. `dynamic=True` would free every size, and tie together any that happen to be equal.
    """
    name = f"objective_{next(_serial)}"
    entry = FunctionType(_entry.__code__.replace(co_name=name), globals(), name)
    longer = (t.new_empty(len(t) + 1, *t.shape[1:]) for t in lanes)
    torch.compile(entry, fullgraph=True, backend="eager")(_touch, *longer)
    return entry


def _touch(*lanes: Tensor) -> list[Tensor]:
    return [t.clone() for t in lanes]
