"""A graph of torch's operators, with no branch and no write in place."""

from collections.abc import Iterable, Sequence
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Meta(NamedTuple):
    """What a tensor is, apart from its values."""

    shape: tuple[int, ...]
    dtype: torch.dtype

    @staticmethod
    def of(result: Any) -> Any:
        """The `Meta` of a tensor, a list of them for a list, and `None` for anything else."""
        if isinstance(result, Tensor):
            return Meta(tuple(result.shape), result.dtype)
        return [Meta.of(item) for item in result] if isinstance(result, (list, tuple)) else None


def name_and_overload(operator: Any) -> tuple[str, str]:
    """Such as ("add", "Tensor"). The overload is empty for a function or a family of operators."""
    name, _, overload = operator.__name__.partition(".")
    return name, overload


class Node:
    """`op(*args, **kwargs)`, with a node for each tensor. An input or a constant has no `op`."""

    __slots__ = ("args", "constant", "kwargs", "meta", "op", "sources")

    def __init__(
        self, op: Any, args: Sequence[Any], kwargs: dict[str, Any], meta: Any = None
    ) -> None:
        self.op, self.args, self.kwargs, self.meta = op, args, kwargs, meta
        self.sources: list[Node] = []  # The nodes among the arguments.
        self.constant: Tensor | None = None

    @property
    def name(self) -> str:
        """The operator's name, without its overload."""
        return name_and_overload(self.op)[0]

    def arguments(self, values: Any) -> tuple[list[Any], dict[str, Any]]:
        """`args` and `kwargs`, with `values[node]` in place of each node in them."""
        args = [substituted(arg, values) for arg in self.args]
        return args, {name: substituted(arg, values) for name, arg in self.kwargs.items()}


def substituted(arg: Any, values: Any) -> Any:
    """An argument of a node, with `values[node]` for each node in it."""
    if type(arg) is Node:
        return values[arg]
    return [substituted(item, values) for item in arg] if type(arg) is list else arg


class Graph(NamedTuple):
    """`nodes` are the constants and operations that the outputs need, each after its sources."""

    inputs: list[Node]
    nodes: list[Node]
    outputs: list[Node]

    @staticmethod
    def of(inputs: Sequence[Node], nodes: Sequence[Node], outputs: Sequence[Node]) -> "Graph":
        """The graph of those `nodes` that the `outputs` need."""
        wanted, needed = set(outputs), []
        for node in reversed(nodes):
            if node in wanted:
                wanted.update(node.sources)
                needed.append(node)
        return Graph(list(inputs), needed[::-1], list(outputs))


class Builder:
    """Collects nodes in the order in which they ran. A repeated operation reuses its first node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Any, Node] = {}

    def constant(self, tensor: Tensor) -> Node:
        node = Node(None, (), {}, Meta.of(tensor))
        node.constant = tensor
        self.nodes.append(node)
        return node

    def add(self, op: Any, *args: Any, meta: Any = None, **kwargs: Any) -> Node:
        return self.add_call(op, args, kwargs, meta)

    def add_call(self, op: Any, args: Sequence[Any], kwargs: dict[str, Any], meta: Any) -> Node:
        sources: list[Node] = []
        key = id(op), _key(args, sources), _key(kwargs.items(), sources) if kwargs else ()
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = Node(op, args, kwargs, meta)
            node.sources = sources
            self.nodes.append(node)
        return node

    def item(self, node: Node, place: int) -> Node:
        return self.add(getitem, node, place, meta=node.meta[place])


def _key(args: Iterable[Any], sources: list[Node]) -> tuple[Any, ...]:
    """A hashable key for these arguments. The nodes among them are appended to `sources`."""
    key: list[Any] = []
    for arg in args:
        kind = type(arg)
        if kind is Node:
            sources.append(arg)
            key.append(arg)
        elif kind is int:
            key.append(arg)
        else:  # A `repr` tells 1.0 from 1 and True, and 0.0 from -0.0.
            key.append(_key(arg, sources) if kind in (list, tuple) else repr(arg))
    return tuple(key)
