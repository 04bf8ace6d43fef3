"""Telling the caller's own code from the libraries that it uses."""

import dis
import functools
import inspect
import os
import traceback
from collections.abc import Iterable
from types import FrameType
from typing import Any

from .._trees import Function

_NEVER_OWN = ("torch_cnmge", "torch", "numpy", "builtins", "contextlib")

Frames = Iterable[tuple[FrameType, int]]  # With their line numbers, innermost first.


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def frames_of(error: BaseException) -> Frames:
    return reversed(list(traceback.walk_tb(error.__traceback__)))


def raising_frame(error: BaseException) -> FrameType | None:
    """The frame whose `raise` or `assert` gave `error`; `None` if compiled code raised it."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None:
        return None
    operation = dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]]
    return last.tb_frame if operation == "RAISE_VARARGS" else None


def is_ours(error: BaseException) -> bool:
    """Whether this package raised `error`, as it does for an output of the wrong shape."""
    frame = raising_frame(error)
    return frame is not None and package_of(frame) == "torch_cnmge"


class Authorship:
    """The caller's own code: the packages of `fun` and of the call, and modules beside them."""

    def __init__(self, fun: Function) -> None:
        while isinstance(fun, functools.partial):
            fun = fun.func
        name = getattr(fun, "__module__", None) or type(fun).__module__
        scopes = [getattr(fun, "__globals__", {"__name__": name})]
        frame = inspect.currentframe()
        while frame is not None and package_of(frame) in _NEVER_OWN:
            frame = frame.f_back
        if frame is not None:
            scopes.append(frame.f_globals)
        names = {str(scope.get("__name__", "")).partition(".")[0] for scope in scopes}
        self._packages = {"__main__", *names}.difference(_NEVER_OWN)
        # A notebook has no file, and imports its helpers from the working directory.
        self._folders = {_folder(scope) or os.path.abspath("") for scope in scopes}

    def is_own(self, frame: FrameType) -> bool:
        package = package_of(frame)
        if package in _NEVER_OWN:
            return False
        return package in self._packages or _folder(frame.f_globals) in self._folders

    def raised(self, error: BaseException) -> bool:
        """Whether `error` comes from a `raise` or an `assert` of the caller's own."""
        frame = raising_frame(error)
        return frame is not None and self.is_own(frame)

    def line(self, frames: Frames) -> str:
        """The caller's innermost line among `frames`, as " at FILE:LINE"; empty if none."""
        for frame, number in frames:
            if self.is_own(frame):
                return f" at {frame.f_code.co_filename}:{number}"
        return ""


def _folder(scope: dict[str, Any]) -> str | None:
    file = scope.get("__file__")
    return os.path.dirname(os.path.abspath(file)) if isinstance(file, str) else None


def first_sentence(error: BaseException) -> str:
    """The first sentence of the message."""
    lines = str(error).strip().removeprefix("vmap: ").split("\n")
    line = lines[1] if lines[0].endswith("raised:") and len(lines) > 1 else lines[0]
    return (line.split(". ")[0][:300].rstrip(".:") or type(error).__name__) + "."
