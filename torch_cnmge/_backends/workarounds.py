"""Ways round the errors that differentiating or batching provokes in a sound function."""

import traceback
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._arrays import is_system_fault
from .._problem.references import edges_behind
from .._trees import Function, map_tensors

Workaround = Callable[[Function], Function]


def skip_derivatives_of_signs(grad: Tensor) -> None:
    """Let a second backward pass leave out the derivative of the sign that `abs` puts in `grad`.

    Torch gives it as a special tensor of zeros, whose first product imports torch's compiler.
    """
    for node in {node for node, _ in edges_behind(grad)}:
        if node.name() == "SgnBackward0":  # The sign of a complex number does have a derivative.
            node.register_hook(lambda _, g: None if g[0] is None or g[0].is_complex() else (None,))


def workaround_for(error: RuntimeError) -> Workaround | None:
    """A wrapper under which the function that raised `error` may work."""
    if "Inference tensors cannot be saved" in str(error):
        return copying_inference_tensors
    if "modified by an inplace operation" in str(error):
        return copying_saved_tensors
    return None


def copying_inference_tensors(fun: Function) -> Function:
    """Autograd cannot save a tensor that was made under `inference_mode`, but can save a copy."""
    mode = _OrdinaryTensors()

    def wrapped(*args: Any) -> Any:
        mode.drop_freed()
        with mode:
            return fun(*args)

    return wrapped


class _OrdinaryTensors(TorchFunctionMode):
    """Hands each torch function a copy, made once, in place of any inference tensor."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[weakref.ref[Tensor], Tensor]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch.is_inference_mode_enabled():
            args, kwargs = map_tensors(self._ordinary, (args, kwargs))
        return func(*args, **(kwargs or {}))

    def drop_freed(self) -> None:
        self._copies = {key: pair for key, pair in self._copies.items() if pair[0]() is not None}

    def _ordinary(self, tensor: Tensor) -> Tensor:
        if not tensor.is_inference():
            return tensor
        pair = self._copies.get(id(tensor))
        if pair is None or pair[0]() is not tensor:
            pair = self._copies[id(tensor)] = weakref.ref(tensor), tensor.detach().clone()
        return pair[1]


def copying_saved_tensors(fun: Function) -> Function:
    """For a function that overwrites a tensor which its backward pass needs, such as its input."""

    def wrapped(*args: Any) -> Any:
        with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
            return fun(*args)

    return wrapped


def on_arrays(fun: Function) -> Function:
    """For NumPy code that cannot take tensors."""
    return lambda *args: fun(*map_tensors(lambda tensor: tensor.numpy(force=True), args))


def wants_arrays(error: Exception) -> bool:
    """Whether `error` is of a kind that NumPy code raises when it is given a tensor."""
    return isinstance(error, (TypeError, AttributeError)) or involves_numpy(error)


def involves_numpy(error: Exception) -> bool:
    modules = (f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__))
    if any(str(name).partition(".")[0] in ("numpy", "scipy") for name in modules):
        return True
    return any(word in str(error).lower() for word in ("numpy", "__array"))


def may_be_refusal(error: Exception) -> bool:
    """Whether a batched tensor can cause `error`. An error of the user's own class never counts."""
    kinds = (RuntimeError, TypeError, ValueError, AssertionError, AttributeError, IndexError)
    package = type(error).__module__.partition(".")[0]
    is_known = isinstance(error, (*kinds, Warning)) and package in ("builtins", "torch", "numpy")
    return is_known and not is_system_fault(error)


def blames_vmap(error: Exception) -> bool:
    return any(word in str(error).lower() for word in ("vmap", "functorch", "batching rule"))


def explain(error: Exception, name: str, at_start: bool) -> None:
    """Attach the likely cure to an error of the user's function, which otherwise stays as it is."""
    if "backward through the graph a second time" in str(error):
        add_note(
            error,
            f"`{name}` should return its value without calling .backward(), and the tensors that "
            "it closes over should be detached from any graph that has been used.",
        )
    elif at_start and involves_numpy(error):
        add_note(error, "For NumPy code, pass jac=True, jac='finite-difference' or your own `jac`.")


def add_note(error: BaseException, note: str) -> None:
    """`BaseException.add_note`, which Python 3.10 lacks."""
    notes = vars(error).setdefault("__notes__", [])
    if note not in notes:
        notes.append(note)
