"""A function written for one point, called on many lanes: by `vmap`, directly, or in a loop."""

import logging
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from .._status import warn
from . import remedies
from .compiling import Compiled
from .layout import Layout, map_tensors
from .memory import is_out_of_memory
from .owners import Owners

logger = logging.getLogger("torch_cnmge")

Mode = Literal["vmap", "vectorized", "loop"]
Route = Literal["compiled", "vmap", "vectorized", "loop"]  # How one call is made.
# Checks and converts what the user's function returned, given the leading shape it should have.
Reader = Callable[[Any, tuple[int, ...]], Tensor]
T = TypeVar("T")

_REFUSED = (
    "`{name}` is called one point at a time, which is slow, because vmap refused it: {reason} "
    "Rewrite that step, or pass vectorized=False to accept the loop."
)
_ON_ARRAYS = (
    "`{name}` needs NumPy arrays, so it is called one point at a time, which is slow. Pass "
    "vectorized=True if it can take rows of points, or vectorized=False to accept the loop."
)


class FlatFunction:
    """One of the user's functions, with a flat argument and a checked output."""

    def __init__(
        self, fun: Callable[..., Any], read: Reader, layout: Layout, args: tuple[Any, ...]
    ) -> None:
        self.fun, self.read, self.layout, self.args = fun, read, layout, args
        self.__name__ = "fun"  # Without one, vmap takes a repr, which torch 2.5 cannot compile.

    def __call__(self, x: Tensor, *data: Tensor) -> Tensor:
        """`data` stands in for the tensors of `args`, if they differ from problem to problem."""
        args = self.args
        if data:
            rows = iter(data)
            args = map_tensors(lambda _: next(rows), args)
        # The copy lets the function write into its input.
        output = self.fun(self.layout.unflatten(x, copy=True), *args)
        return self.read(output, tuple(x.shape[:-1]))


class Batched:
    """Maps flat points (lanes, n) to the stacked outputs of one of the user's functions.

    A call that fails is tried again in the next plainer way, which is then kept. An error that
    survives the plainest way belongs to the function, and is raised as it is.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        name: str,
        read: Reader,
        layout: Layout,
        args: tuple[Any, ...],
        *,
        args_by_problem: bool,
        mode: Mode,
        compile: bool = False,
        may_take_arrays: bool = False,
        said: set[str] | None = None,
    ) -> None:
        """`said` holds the topics of past notices, and is shared by the functions of one run."""
        self.mode, self.name = mode, name
        self.flat = FlatFunction(fun, read, layout, args)
        self._problem_data: list[Tensor] = []  # The tensors of `args`, each (problems, ...).
        if args_by_problem:
            map_tensors(self._problem_data.append, args)
        self._many: Callable[..., Tensor] = self.flat
        if mode == "vmap":
            self._many = torch.func.vmap(self.flat)
        self._compiled = Compiled(self._many, fun, (mode, layout.leaves)) if compile else None
        self._may_take_arrays = may_take_arrays
        self._working: set[Route] = set()
        self._remedies: set[remedies.Remedy] = set()
        self._said = set() if said is None else said
        # A topic and a text, held back until the plainer way has worked.
        self._notice: tuple[str, str] | None = None

    def __call__(self, x: Tensor, owners: Owners, *, eager: bool = False) -> Tensor:
        """`eager` avoids the compiled function, which has no second derivative."""
        return self._persist(self._forward, x, owners, eager)

    def with_gradient(
        self, leaf: Tensor, owners: Owners, *, create_graph: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """The values (lanes,), detached, and their gradients; `None` if no graph reaches `leaf`."""

        def attempt(route: Route, x: Tensor, data: list[Tensor]) -> tuple[Tensor, Tensor | None]:
            value = self._forward(route, x, data)
            if not value.requires_grad:
                return value, None
            # A scalar needs no `grad_outputs`, whose first use imports SymPy.
            (grad,) = torch.autograd.grad(
                value.sum(), x, create_graph=create_graph, allow_unused=True
            )
            return value.detach(), grad

        return self._persist(attempt, leaf, owners, create_graph)

    def _persist(
        self,
        attempt: Callable[[Route, Tensor, list[Tensor]], T],
        x: Tensor,
        owners: Owners,
        eager: bool,
    ) -> T:
        data = [owners.gather(t).expand(len(x), *t.shape[1:]) for t in self._problem_data]
        while True:
            route = self._route(x.shape[0], eager)
            try:
                output = attempt(route, x, data)
                break
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                if self._retreat(route, error, eager):
                    continue
                if self._may_take_arrays and not self._working and remedies.wants_arrays(error):
                    output = self._with_arrays(attempt, x, data, error)
                    break
                remedies.explain(error, self.name, at_start=not self._working)
                raise
        self._working.add(route)
        if self._notice is not None:
            (topic, text), self._notice = self._notice, None
            if topic not in self._said:
                self._said.add(topic)
                warn(text)
        return output

    def _route(self, lanes: int, eager: bool) -> Route:
        if lanes == 1:  # Torch would compile this size anew, and vmap would only slow it.
            return "vectorized" if self.mode == "vectorized" else "loop"
        if self._compiled is not None and not eager and self.mode != "loop":
            return "compiled"
        return self.mode

    def _forward(self, route: Route, x: Tensor, data: list[Tensor]) -> Tensor:
        if route == "loop":
            rows = zip(x.unbind(), *(t.unbind() for t in data), strict=True)
            return torch.stack([self.flat(*row) for row in rows])
        if route == "compiled" and self._compiled is not None:
            return self._compiled(x, *data)
        return self._many(x, *data)

    def _retreat(self, route: Route, error: Exception, eager: bool) -> bool:
        """Take the smallest step that may avoid `error`. Returns whether there was one."""
        remedy = remedies.remedy_for(error)
        if remedy is not None and remedy not in self._remedies:
            self._remedies.add(remedy)
            self.flat.fun = remedy(self.flat.fun)
            logger.info("`%s` is wrapped by %s: %s", self.name, remedy.__name__, _gist(error))
            return True
        if route == "compiled" and self._compiled is not None:
            if not self._compiled.start_afresh():
                self._compiled = None
                text = f"Compiling `{self.name}` failed, so it runs eagerly: {_gist(error)}"
                self._notice = "compile", text
            return True
        if route != "vmap" or not remedies.may_be_refusal(error):
            return False
        # A second derivative is not worth a loop, as differences of gradients can replace it.
        if "vmap" in self._working and (eager or not remedies.blames_vmap(error)):
            return False
        self.mode = "loop"
        self._notice = "loop", _REFUSED.format(name=self.name, reason=_gist(error))
        return True

    def _with_arrays(
        self,
        attempt: Callable[[Route, Tensor, list[Tensor]], T],
        x: Tensor,
        data: list[Tensor],
        error: Exception,
    ) -> T:
        """The first call refused tensors with `error`, which stands unless arrays work."""
        self.flat.fun = remedies.on_arrays(self.flat.fun)
        try:
            output = attempt(self._route(1, True), x, data)
        except Exception as second:
            if remedies.involves_numpy(error):
                remedies.add_note(error, f"Given NumPy arrays instead, it raised {second!r}.")
        else:
            self._compiled = None
            if self.mode == "vmap":
                self.mode = "loop"
                self._notice = "loop", _ON_ARRAYS.format(name=self.name)
            return output
        raise error


def _gist(error: Exception) -> str:
    """The first sentence of the message."""
    lines = str(error).strip().removeprefix("vmap: ").split("\n")
    line = lines[1] if lines[0].endswith("raised:") and len(lines) > 1 else lines[0]
    return (line.split(". ")[0].rstrip(".:") or type(error).__name__) + "."
