"""Whether a call changes Python state that the function can reach, such as a counter or a log."""

import gc
import itertools
from collections import deque
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor

_MOST_OBJECTS = 20_000  # The nearest ones. Walking them takes a few milliseconds.
_MOST_BYTES = 4096  # Of an array whose entries are compared.


class ReachableState:
    """A snapshot of the objects that `root` refers to, directly or through others."""

    def __init__(self, root: Any) -> None:
        # Each object is held, so that no later one can take its `id`.
        self._contents: list[tuple[Any, list[Any], Any]] = []
        seen, pending = {id(root)}, deque([root])
        while pending and len(self._contents) < _MOST_OBJECTS:
            members = _members(item := pending.popleft())
            self._contents.append((item, members, _value(item)))
            for member in members[:_MOST_OBJECTS]:
                if id(member) not in seen:
                    seen.add(id(member))
                    pending.append(member)

    def has_changed(self) -> bool:
        return any(
            _value(item) != value or list(map(id, _members(item))) != list(map(id, members))
            for item, members, value in self._contents
        )


def _members(item: Any) -> list[Any]:
    """What `item` refers to. Of a module's names, only those that a function uses are followed."""
    if isinstance(item, FunctionType):
        names = item.__globals__
        used = [names[name] for name in item.__code__.co_names if name in names]
        return [item.__dict__, item.__defaults__, *(item.__closure__ or ()), *used]
    return [] if isinstance(item, (ModuleType, type, Tensor)) else gc.get_referents(item)


def _value(item: Any) -> Any:
    """The state that `item` keeps in no other object."""
    if isinstance(item, np.ndarray):
        return item.flat[: _MOST_BYTES // max(item.itemsize, 1)].tobytes()
    return repr(item) if isinstance(item, itertools.count) else None
