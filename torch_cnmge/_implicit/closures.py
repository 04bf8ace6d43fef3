"""Finding the tensors that the user's functions close over, and any that they cut from autograd.

Each function is called twice. The two autograd graphs share just the nodes that existed before the
calls, whatever holds them: a closure, a global, a module or an object in `args`. The recorded graph
of `_graph/` cannot serve here, as it detaches and folds all that does not depend on x.
"""

import weakref
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._arrays import to_host
from .._backends.batched import Batched
from .._precision import ROUNDING, Precision
from .._problem.outputs import read_gradient, read_value
from .._problem.references import Edge, edge_of, edges_behind
from .._problem.tags import LaneTags
from .._run import Task
from .._trees import map_tensors, tensors_in
from .active import constraints_of

CALLS = 2  # How often `trace` calls `fun` for each problem.
# The torch functions that take a tensor's numbers and leave its graph behind.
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
    closed_over: list[Tensor]  # Only those that require a gradient.
    values: Tensor  # (problems, m) of the constraints


def trace(task: Task, x: Tensor) -> Trace:
    """Call the functions twice at `x` (problems, n). Raises if a gradient would be incomplete."""
    layout, constraints = task.layout, constraints_of(task)
    tags = LaneTags.of(np.arange(len(x)), x.device)
    fun, derivative = task.with_derivative(
        partial(read_value, layout), partial(read_gradient, layout)
    )
    of_objective = [fun] if derivative.function is None else [fun, derivative.function]
    given = {edge_of(t) for t in task.parameters() if t.requires_grad}
    found: dict[int, Tensor] = {}
    has_graph, has_parameters = False, any(t.requires_grad for t in tensors_in(task.args))
    for function in (*of_objective, *constraints.functions):
        point = x.detach().requires_grad_(task.jac is None or function not in of_objective)
        watch = _Watch(0.0)
        output = watch.call(function, point, tags)
        try:
            again = _Watch(Precision(layout.eps).coarse).call(function, point, tags)
        except Exception:  # The function checks a number that it reads, and refused the nudged one.
            again = _Watch(0.0).call(function, point, tags)
        has_changed = (again - output).abs() > ROUNDING * layout.eps * output.abs()
        if watch.way_out and to_host(has_changed.any()):
            raise ValueError(_CUT.format(name=function.name, way=watch.way_out))
        found |= {id(t): t for t in _shared(output, again, watch.survivors(), given)}
        if function in of_objective:
            has_graph |= output.requires_grad
            has_parameters |= bool(watch.survivors())
    if has_parameters and not has_graph and task.jac is not None:
        raise ValueError(_CUT.format(name="fun", way="code that returns no graph"))
    if task.module is not None and any(map(task.module.is_copy, found.values())):
        raise ValueError(_COPIED)
    return Trace(list(found.values()), constraints.plain_values(x, tags))


def _shared(first: Tensor, second: Tensor, seen: list[Tensor], given: set[Edge]) -> list[Tensor]:
    """The tensors at which the graphs of two outputs meet, apart from those `given`."""
    old = set(edges_behind(first, given)) - given
    # A node knows its tensor only if that is a leaf, so the others must be among those `seen`.
    known = {edge: tensor for tensor in seen if (edge := edge_of(tensor)) in old}
    known |= {edge: edge[0].variable for edge in old if hasattr(edge[0], "variable")}
    return [known[edge] for edge in edges_behind(second, given | set(known)) if edge in known]


class _Watch(TorchFunctionMode):
    """Sees a parameter leave autograd during one call, and changes what leaves by `nudge`.

    If the output then changes, the gradient would be incomplete. If not, the number was only
    logged or checked.
    """

    def __init__(self, nudge: float) -> None:
        super().__init__()
        self.way_out: str | None = None  # How a parameter left autograd, for the error message.
        self._nudge = nudge
        self._seen: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()
        self._of_x: set[Edge] = set()  # Edges that are known to depend on the point.

    def call(self, function: Batched, point: Tensor, tags: LaneTags) -> Tensor:
        # Each call gets a leaf of its own, or the point would pass for a parameter.
        x = point.detach().clone().requires_grad_(point.requires_grad)
        if x.requires_grad:
            self._of_x.add(edge_of(x))
        with self:
            return function(x, tags)

    def survivors(self) -> list[Tensor]:
        """The tensors that the call used, that require a gradient, and that are still alive."""
        return [tensor for tensor in list(self._seen.values()) if tensor.requires_grad]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._seen.update({id(t): t for t in tensors_in((args, kwargs))})
        name = getattr(func, "__name__", "")
        if name in _READS:
            args = (self._read(f".{name}()", args[0]), *args[1:])
        elif name in _CONSTRUCTORS:  # These read the tensors in a list as plain numbers.
            read = partial(map_tensors, partial(self._read, f"torch.{name}([...])"))
            args = [arg if isinstance(arg, Tensor) else read(arg) for arg in args]
        elif name in _RANGES:
            args = map_tensors(partial(self._read, f"torch.{name}()"), args)
        return func(*args, **(kwargs or {}))

    def _read(self, way: str, tensor: Tensor) -> Tensor:
        if not tensor.requires_grad:
            return tensor
        if any(edge in self._of_x for edge in edges_behind(tensor)):
            self._of_x.add(edge_of(tensor))  # No parameter: a loss that is logged, for example.
            return tensor
        self.way_out = {".__float__()": "float()", ".__array__()": "NumPy"}.get(way, way)
        value = tensor.detach()
        return value - self._nudge * value.where(value != 0, -1.0)
