"""`torch.compile` for a batched function: compiled once, for every number of lanes above one."""

import weakref
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .._trees import Function

# For each of the user's functions, the compiled entry for each `key`.
_entries: "weakref.WeakKeyDictionary[Function, dict[Hashable, Function]]"
_entries = weakref.WeakKeyDictionary()


class Compiled:
    """Compiles `batched` at its first call. A later run with the same `fun` and `key` reuses that.

    Torch keeps a cache of graphs, a limit on recompiles and a record of the sizes that vary for
    each Python function that it compiles. So each of the user's functions is called through an
    *entry* of its own: a one-line function that `torch.fx` writes.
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
        """Drop the entry after a failure, and return whether to try a new one.

        That is worthwhile if the entry was reused, as earlier runs may have used up its recompiles.
        """
        self._known.pop(self._key, None)
        was_reused, self._compiled, self._is_reused = self._is_reused, None, False
        return was_reused


def _new_entry(lanes: tuple[Tensor, ...]) -> Function:
    """A new function `entry(batched, *lanes)`, in which torch knows that the lane count varies.

    Torch makes a size symbolic once it has seen the size change, so a stand-in is traced first with
    one more lane. `dynamic=True` would free every size, and tie together any that are equal.
    """
    graph = torch.fx.Graph()
    batched, *inputs = (graph.placeholder(f"input_{place}") for place in range(1 + len(lanes)))
    graph.output(graph.call_function(_call, (batched, *inputs)))
    entry = torch.fx.GraphModule(torch.nn.Module(), graph).forward
    longer = (t.new_empty(len(t) + 1, *t.shape[1:]) for t in lanes)
    torch.compile(entry, fullgraph=True, backend="eager")(_stand_in, *longer)
    return entry


def _call(batched: Function, *lanes: Tensor) -> Any:
    return batched(*lanes)


def _stand_in(*lanes: Tensor) -> list[Tensor]:
    return [t.clone() for t in lanes]
