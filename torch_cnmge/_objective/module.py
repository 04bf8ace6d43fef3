"""An `nn.Module` as `x0`: the search runs on a private copy, with trial parameters swapped in."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn


class _Caller(nn.Module):
    """Lets `functional_call` hold the trial parameters in place for the whole of `fun`."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, fun: Callable[..., Any], *args: Any) -> Any:
        return fun(self.module, *args)


class ModuleStandIn:
    """Turns functions of a module into functions of a dict of its trainable parameters."""

    def __init__(self, module: nn.Module) -> None:
        self.start = {name: p for name, p in module.named_parameters() if p.requires_grad}
        if not self.start:
            raise ValueError(
                "`x0` is a module with no trainable parameter. Set `requires_grad` on those "
                "that should vary."
            )
        # Parameters are replaced or only read, so the copy shares them: they may be huge.
        shared = {id(p): p for p in module.parameters()}
        self._caller = _Caller(copy.deepcopy(module, shared))
        self._buffers = dict(self._caller.named_buffers())

    def wrap(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        def of_parameters(parameters: dict[str, Tensor], *args: Any) -> Any:
            # Fresh buffers at each call, so that running statistics cannot drift.
            state = {name: buffer.clone() for name, buffer in self._buffers.items()}
            state.update((f"module.{name}", value) for name, value in parameters.items())
            return torch.func.functional_call(self._caller, state, (fun, *args))

        return of_parameters
