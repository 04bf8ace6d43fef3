"""Whether a call changes Python state that the function can reach, such as a counter or a log."""

import gc
import itertools
import sys
from collections import deque
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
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
        used = [names[name] for name in _names_in(item.__code__) if name in names]
        defaults = item.__defaults__, item.__kwdefaults__
        return [item.__dict__, *defaults, *(item.__closure__ or ()), *used]
    if isinstance(item, type):  # Its methods and attributes, unless it is a library's.
        return [] if _is_library(item.__module__) else list(vars(item).values())
    return [] if isinstance(item, (ModuleType, Tensor)) else gc.get_referents(item)


def _names_in(code: CodeType) -> Iterator[str]:
    """The names that `code` uses, with those of its inner functions and comprehensions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_library(module: object) -> bool:
    package = str(module).partition(".")[0]
    return package in sys.stdlib_module_names or package in ("torch", "numpy")


def _value(item: Any) -> Any:
    """The state that `item` keeps in no other object."""
    if isinstance(item, np.ndarray):
        return item.flat[: _MOST_BYTES // max(item.itemsize, 1)].tobytes()
    if isinstance(item, Tensor):
        is_plain = type(item) is Tensor and item.is_cpu and item.layout == torch.strided
        return repr(item.tolist()) if is_plain and item.nbytes <= _MOST_BYTES else None
    return repr(item) if isinstance(item, itertools.count) else None
