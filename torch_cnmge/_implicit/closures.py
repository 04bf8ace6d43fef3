"""Finding the tensors that the user's functions close over, and any that they cut from autograd.

Two calls share just those nodes of their graphs that were there before, whatever holds them: a
closure, a global, a module or an object in `args`.
"""

import weakref
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._arrays import to_host
from .._backends.batched import Batched
from .._evaluate import ROUNDING
from .._problem.outputs import read_gradient, read_value
from .._problem.references import Edge, edge_of, edges_behind
from .._problem.tags import LaneTags
from .._run import Task
from .._trees import map_tensors, tensors_in
from .entries import Entries

CALLS = 2  # Of `fun`, for each problem.
_READS = ("item", "tolist", "numpy", "__array__", "__float__", "__complex__")
_CONSTRUCTORS = ("tensor", "new_tensor", "as_tensor", "asarray")
_RANGES = ("arange", "linspace", "logspace")
_CUT = (
    "differentiable=True, but `{name}` uses a tensor that requires a gradient through {way}, which "
    "autograd cannot follow. Keep it in torch operations, joining entries with torch.stack; or "
    "detach it if it needs no gradient."
)
_COPIED = (
    "differentiable=True, but `x0` is a module that holds a tensor which requires a gradient "
    "inside an object that was copied with it. Let `fun` close over that object, or pass it in "
    "`args`."
)


class Trace(NamedTuple):
    closed_over: list[Tensor]  # Those that require a gradient.
    values: Tensor  # (problems, m) of the constraints


def trace(task: Task, x: Tensor) -> Trace:
    """Call the functions twice at `x` (problems, n). Raises if a gradient would be incomplete."""
    layout, entries = task.layout, Entries(task)
    tags = entries.tags_of(np.arange(len(x)))
    fun, jac = task.with_derivative(partial(read_value, layout), partial(read_gradient, layout))
    own = [fun, jac] if isinstance(jac, Batched) else [fun]
    given = {edge_of(t) for t in task.parameters() if t.requires_grad}
    found: dict[int, Tensor] = {}
    has_graph, has_parameters = False, any(t.requires_grad for t in tensors_in(task.args))
    for function in (*own, *entries.functions):
        leaf = partial(_copy, x, task.jac is None or function not in own)
        first = _Watch(0.0)
        output = first.call(function, leaf(), tags)
        try:
            again = _Watch(layout.eps**0.25).call(function, leaf(), tags)
        except Exception:  # A check on what it reads has refused the changed number.
            again = _Watch(0.0).call(function, leaf(), tags)
        if first.way and to_host(
            ((again - output).abs() > ROUNDING * layout.eps * output.abs()).any()
        ):
            raise ValueError(_CUT.format(name=function.name, way=first.way))
        found |= {id(t): t for t in _shared(output, again, first.survivors(), given)}
        if function in own:
            has_graph |= output.requires_grad
            has_parameters |= bool(first.survivors())
    if has_parameters and not has_graph and task.jac is not None:
        raise ValueError(_CUT.format(name="fun", way="code that returns no graph"))
    if task.module is not None and any(map(task.module.is_copy, found.values())):
        raise ValueError(_COPIED)
    return Trace(list(found.values()), entries(x, tags).detach())


def _copy(x: Tensor, requires_grad: bool) -> Tensor:
    return x.clone().requires_grad_(requires_grad)


def _shared(
    first: Tensor, second: Tensor, seen: Iterable[Tensor], given: set[Edge]
) -> list[Tensor]:
    """The tensors at which the graphs of two calls meet, apart from those `given`."""
    old = set(edges_behind(first, given)) - given
    # A node does not know its tensor unless that is a leaf, so the others must have been `seen`.
    known = {edge: tensor for tensor in seen if (edge := edge_of(tensor)) in old}
    known |= {edge: edge[0].variable for edge in old if hasattr(edge[0], "variable")}
    return [known[edge] for edge in edges_behind(second, given | set(known)) if edge in known]


class _Watch(TorchFunctionMode):
    """Notes the tensors of one call, and changes by `nudge` the parameters that leave autograd."""

    def __init__(self, nudge: float) -> None:
        super().__init__()
        self.way: str | None = None  # In which one has left.
        self._nudge = nudge
        self._seen: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        self._of_x: set[Edge] = set()  # Edges that are known to depend on the point.

    def call(self, function: Batched, x: Tensor, tags: LaneTags) -> Tensor:
        if x.requires_grad:
            self._of_x.add(edge_of(x))
        with self:
            return function(x, tags)

    def survivors(self) -> list[Tensor]:
        """Those that require a gradient and are still alive."""
        return [tensor for tensor in list(self._seen.values()) if tensor.requires_grad]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._seen.update({id(t): t for t in tensors_in((args, kwargs))})
        name = getattr(func, "__name__", "")
        if name in _READS:
            args = (self._read(f".{name}()", args[0]), *args[1:])
        elif name in _CONSTRUCTORS:  # They read the tensors in a list as numbers.
            read = partial(map_tensors, partial(self._read, f"torch.{name}([...])"))
            args = [arg if isinstance(arg, Tensor) else read(arg) for arg in args]
        elif name in _RANGES:
            args = map_tensors(partial(self._read, f"torch.{name}()"), args)
        return func(*args, **(kwargs or {}))

    def _read(self, way: str, tensor: Tensor) -> Tensor:
        if not tensor.requires_grad:
            return tensor
        if any(edge in self._of_x for edge in edges_behind(tensor)):
            self._of_x.add(edge_of(tensor))  # Such as a loss that is logged, or a step's error.
            return tensor
        self.way = {".__float__()": "float()", ".__array__()": "NumPy"}.get(way, way)
        value = tensor.detach()
        return value - self._nudge * value.where(value != 0, -1.0)
