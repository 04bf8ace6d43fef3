"""Tensors that a function reaches through no argument: finding them, and replacing them.

They are found by walking autograd's graph back from the output, or by watching torch's functions.
"""

from collections import deque
from collections.abc import Container, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge
from torch.overrides import TorchFunctionMode

from .._trees import map_tensors
from .layout import plain

Edge = tuple[Any, int]  # A node of autograd's graph, and which of its outputs is meant.


class Proxy(nn.Parameter):
    """Stands for a parameter in the module's copy, and acts as its latest trial value.

    `functional_call` misses two uses: a layer's own reference to a parameter, and a call of the
    module during the backward pass, as by checkpointing or an adjoint method.
    """

    __module__ = nn.Parameter.__module__  # Some libraries choose their backend by this name.
    trial: Tensor

    @staticmethod
    def of(parameter: Tensor) -> "Proxy":
        proxy = Proxy(plain(parameter).detach(), requires_grad=False)
        proxy.trial = parameter
        return proxy

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(lambda t: t.trial if type(t) is cls else t, (args, kwargs or {}))
        return func(*args, **kwargs)


class Redirection(TorchFunctionMode):
    """While it is active, torch functions get `trials[id(t)]` in place of each such tensor t."""

    def __init__(self, trials: dict[int, Tensor]) -> None:
        super().__init__()
        self._trials = trials

    def _replaced(self, tensor: Tensor) -> Tensor:
        return self._trials.get(id(tensor), tensor)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A module checks these two attributes before it accepts a parameter, so they stay true.
        if getattr(getattr(func, "__self__", None), "__name__", "") not in ("grad_fn", "is_leaf"):
            args, kwargs = map_tensors(self._replaced, (args, kwargs))
        return func(*args, **(kwargs or {}))


class Watch(Redirection):
    """Replaces nothing, and notes the id of each tensor that a torch function is given."""

    def __init__(self) -> None:
        super().__init__({})
        self.seen: set[int] = set()

    def _replaced(self, tensor: Tensor) -> Tensor:
        self.seen.add(id(tensor))
        return tensor


def edge_of(tensor: Tensor) -> Edge:
    """Where the gradient of `tensor`, which must require one, enters the graph."""
    if tensor.grad_fn is not None:
        return tensor.grad_fn, tensor.output_nr
    if tensor.layout != torch.strided:  # `get_gradient_edge` takes a view, which this lacks.
        return edge_of(tensor.clone())[0].next_functions[0]
    return get_gradient_edge(tensor).node, 0


def edges_behind(output: Tensor, ends: Container[Edge] = ()) -> Iterator[Edge]:
    """The edges of the graph of `output`, nearest first, up to and including `ends`."""
    pending = deque([edge_of(output)] if output.requires_grad else [])
    seen = set(pending)
    while pending:
        yield (edge := pending.popleft())
        for source in () if edge in ends else edge[0].next_functions:
            if source[0] is not None and source not in seen:
                seen.add(source)
                pending.append(source)


def has_custom_backward(output: Tensor) -> bool:
    return any(isinstance(node, BackwardCFunction) for node, _ in edges_behind(output))


def only_as_originals(
    output: Any, originals: Mapping[str, Tensor], trials: dict[str, Tensor]
) -> list[str]:
    """The parameters that reach `output` from the user's module, and not from its copy.

    That happens with a closure over the module, or with Pyro's parameter store. If both versions
    reach it, as in a penalty on the distance from the start, the original is meant as a constant.
    """
    has_graph = getattr(output, "grad_fn", None) is not None
    nodes = {node for node, _ in edges_behind(output)} if has_graph else set()
    leaves = {id(node.variable) for node in nodes if hasattr(node, "variable")}
    return [
        name
        for name, original in originals.items()
        if id(original) in leaves and trials[name].grad_fn not in nodes
    ]
