"""Nested dicts, lists and tuples that hold tensors."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor

Function = Callable[..., Any]


def rebuild(container: Any, items: list[Any]) -> Any:
    """A container of the same kind as `container` that holds `items`."""
    if isinstance(container, Mapping):
        return dict(zip(container, items, strict=True))
    if hasattr(container, "_fields"):
        return type(container)(*items)
    return tuple(items) if isinstance(container, tuple) else items


def map_tensors(change: Callable[[Tensor], Any], tree: Any) -> Any:
    """`tree` with `change` applied to each tensor; containers without tensors are not copied."""
    if isinstance(tree, Tensor):
        return change(tree)
    if not isinstance(tree, (dict, list, tuple)):
        return tree
    old = list(tree.values() if isinstance(tree, dict) else tree)
    new = [map_tensors(change, item) for item in old]
    return tree if all(a is b for a, b in zip(old, new, strict=True)) else rebuild(tree, new)


def tensors_in(tree: Any) -> Iterator[Tensor]:
    """The tensors in nested dicts, lists and tuples."""
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, (dict, list, tuple)):
        for item in tree.values() if isinstance(tree, dict) else tree:
            yield from tensors_in(item)
