"""An `nn.Module` as `x0`: the search runs on a private copy, with trial parameters swapped in."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from .._trees import Function, tensors_in
from .buffers import buffers_restored
from .draws import rewinder
from .layout import Layout
from .references import Proxy, Redirection, Watch, only_as_originals


class _Caller(nn.Module):
    """Lets `functional_call` hold the trial parameters in place for the whole of `fun`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, fun: Function, *args: Any) -> Any:
        return fun(self.module, *args)


def trainable_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    """The variables of a search whose `x0` is `module`."""
    if any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers()))):
        raise ValueError(
            "`x0` is a lazy module whose parameters have no shape yet. Call it once first."
        )
    parameters = {name: p for name, p in module.named_parameters() if p.requires_grad}
    if not parameters:
        raise ValueError(
            "`x0` is a module with no trainable parameter. Set `requires_grad` on those "
            "that should vary."
        )
    return parameters


class ModuleStandIn:
    """Turns functions of a module into functions of a dict of its trainable parameters."""

    def __init__(self, module: nn.Module, is_compiled: bool = False) -> None:
        self.start = trainable_parameters(module)
        self._original = module
        # `torch.compile` cannot trace a `Proxy`.
        self._proxies = {} if is_compiled else {n: Proxy.of(p) for n, p in self.start.items()}
        replaced = {id(self.start[name]): proxy for name, proxy in self._proxies.items()}
        memo: dict[int, Any] = {}
        self._caller = _Caller(_private_copy(module, replaced, memo))
        self._copies = [t for key, t in memo.items() if isinstance(t, Tensor) and id(t) != key]
        for part in self._caller.modules():
            if isinstance(part, (nn.Embedding, nn.EmbeddingBag)):
                part.sparse = False  # A sparse gradient cannot flow into the flat vector.
        self._buffers = dict(self._caller.named_buffers())
        self._scratch: nn.Module | None = None  # A copy whose parameters may be overwritten.

    def modules(self) -> list[nn.Module]:
        """The submodules of the user's module and of its copy."""
        return [*self._original.modules(), *self._caller.modules()]

    def is_copy(self, tensor: Tensor) -> bool:
        """Whether `tensor` was copied with the module, so that its gradient would be lost."""
        return any(tensor is copied for copied in self._copies)

    def constants(self, layout: Layout) -> Tensor | None:
        """(n,) the variables that are no coordinates of their orthogonal layer, if there are any.

        `parametrizations.orthogonal` ignores one triangle of the matrix that it stores, and may
        read the diagonal as signs, so that the least step there makes the weight jump.
        """
        stored = {
            id(part.original)
            for part in self._original.modules()
            if isinstance(part, ParametrizationList) and hasattr(part[0], "orthogonal_map")
        }
        if not stored:
            return None
        marks = {
            name: _unused_triangle(p) if id(p) in stored else torch.zeros_like(p)
            for name, p in self.start.items()
        }
        return layout.flatten(marks, "x0") != 0

    def resettable(self) -> set[str]:
        """The trainable parameters that belong to a submodule with a `reset_parameters`."""
        covered = {id(p) for part in _resettable_parts(self._original) for p in part.parameters()}
        return {name for name, p in self.start.items() if id(p) in covered}

    def reset(self) -> dict[str, Tensor]:
        """The trainable parameters as the module would draw them anew."""
        if self._scratch is None:
            parts = _resettable_parts(self._original)
            written = [t for part in parts for t in (*part.parameters(), *part.buffers())]
            self._scratch = _private_copy(
                self._original, {id(t): copy.deepcopy(t) for t in written}, {}
            )
        with torch.no_grad():
            for part in _resettable_parts(self._scratch):
                _reset_of(part)()
        drawn = dict(self._scratch.named_parameters())
        return {name: drawn[name].detach() for name in self.start}

    def wrap(self, fun: Function) -> Function:
        """Turn `fun(module, *args)` into a function of the dict of parameters and `args`."""
        # The parameters that `fun` takes from the user's own module. The first call finds them.
        redirected: list[str] | None = None

        def call(parameters: dict[str, Tensor], args: tuple[Any, ...]) -> Any:
            # Fresh buffers at each call, so that running statistics cannot drift.
            state = {name: buffer.clone() for name, buffer in self._buffers.items()}
            state.update((f"module.{name}", value) for name, value in parameters.items())
            for name, proxy in self._proxies.items():
                proxy.trial = parameters[name]
            if not redirected:
                return torch.func.functional_call(self._caller, state, (fun, *args))
            # The user's own module is being called, so its buffers must be spared too.
            trials = {id(buffer): buffer.clone() for buffer in self._buffers.values()}
            with Redirection(trials | {id(self.start[k]): parameters[k] for k in redirected}):
                return torch.func.functional_call(self._caller, state, (fun, *args))

        def first_call(parameters: dict[str, Tensor], args: Any) -> tuple[Any, list[str]]:
            if any(trial.requires_grad for trial in parameters.values()):
                output = call(parameters, args)
                return output, only_as_originals(output, self.start, parameters)
            with Watch() as watch:  # With no graph to walk, as for `score`.
                output = call(parameters, args)
            used = [k for k, original in self.start.items() if id(original) in watch.seen]
            versions = {k: {id(parameters[k]), id(self._proxies.get(k))} for k in used}
            return output, [k for k in used if not versions[k] & watch.seen]

        def of_parameters(parameters: dict[str, Tensor], *args: Any) -> Any:
            nonlocal redirected
            if redirected is not None:
                return call(parameters, args)
            rewind = rewinder(next(iter(parameters.values())).device)
            with buffers_restored(self._original):
                output, redirected = first_call(parameters, args)
            if not redirected:
                return output
            rewind()  # With `samples`, the second try must make the same draws.
            return call(parameters, args)

        return of_parameters


def _unused_triangle(matrix: Tensor) -> Tensor:
    """1 in each real or imaginary part that is no coordinate, and 0 in the others."""
    if matrix.shape[-2] < matrix.shape[-1]:
        return _unused_triangle(matrix.mT).mT
    ones = torch.ones_like(matrix)
    return ones.triu() + 1j * ones.triu(1) if matrix.is_complex() else ones.triu()


def _reset_of(module: nn.Module) -> Any:
    # Torch's attention and transformer layers spell it with an underscore.
    return getattr(module, "reset_parameters", None) or getattr(module, "_reset_parameters", None)


def _resettable_parts(module: nn.Module) -> list[nn.Module]:
    """The trainable submodules that can reset themselves, children first, as at construction."""
    parts = [part for child in module.children() for part in _resettable_parts(child)]
    if callable(_reset_of(module)) and any(p.requires_grad for p in module.parameters()):
        parts.append(module)
    return parts


def _private_copy(module: nn.Module, replaced: dict[int, Any], copies: dict[int, Any]) -> nn.Module:
    """A deep copy of `module` that has `replaced[id(t)]` in place of each such tensor t.

    `copies` receives the memo of the copy: its version of each object, by the original's id.
    """
    # Parameters and buffers are replaced or only read, so the copy shares them: they may be huge.
    memo: dict[int, Any] = {id(t): t for t in (*module.parameters(), *module.buffers())}
    attributes = [value for part in module.modules() for value in vars(part).values()]
    # Torch cannot copy a tensor that has a graph, and a leaf's copy would take its gradient.
    memo.update((id(t), t) for t in tensors_in(attributes) if t.requires_grad)
    memo.update(replaced)
    try:
        copies.update(memo)
        return copy.deepcopy(module, copies)
    except (TypeError, RuntimeError, copy.Error):
        copies.clear()
    # Some attribute, such as a lock or a file, cannot be copied. Share each one that cannot.
    without_modules = memo | {id(part): part for part in module.modules()}
    for value in attributes:
        try:
            copy.deepcopy(value, dict(without_modules))
        except (TypeError, RuntimeError, copy.Error):
            memo[id(value)] = value
    copies.update(memo)
    return copy.deepcopy(module, copies)
