"""The modes of torch and the warning filters under which the solver runs."""

import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch

from .._status import each_warning_once, silenced
from .devices import host_fallback
from .tf32 import full_precision

# Warnings that the search causes by batching `fun`, by making x require a gradient, and by giving
# tensors to NumPy code. An operation that vmap runs lane by lane still beats a Python loop.
_CAUSED_BY_US = re.compile(
    "There is a performance drop because we have not yet implemented the batching rule"
    "|Converting a tensor with requires_grad=True to a scalar"
    "|__array_wrap__ must accept context"
)


@contextmanager
def solver_modes(like: Any = None) -> Iterator[None]:
    """Leave the caller's `inference_mode`, `no_grad`, autocast and TF32, which break a search.

    Repeated warnings are dropped too. The first tensor in `like` gives the device of the search.
    """
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        _refuse_transforms()
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        stack.enter_context(full_precision())
        stack.enter_context(host_fallback(like))
        stack.enter_context(each_warning_once())
        stack.enter_context(silenced(_CAUSED_BY_US))
        yield


def _refuse_transforms() -> None:
    try:
        torch.empty(0, device="cpu").requires_grad_()
    except RuntimeError:
        raise RuntimeError(
            "A search cannot run inside a torch.func transform. For gradients through the answer, "
            "pass differentiable=True and use torch.autograd; in place of vmap, use minimize_batch."
        ) from None


def uncompiled() -> AbstractContextManager[Any]:
    """Turn off the user's `torch.compile`, so that a `TorchFunctionMode` sees every operation."""
    # If the compiler is not imported, nothing has been compiled, and importing it takes seconds.
    if "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance"):
        return torch.compiler.set_stance("force_eager")
    return nullcontext()
