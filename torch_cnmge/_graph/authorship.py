"""Telling the user's own code from the libraries that it uses, by tracebacks and module names."""

import functools
import linecache
import os
import re
import traceback
from collections.abc import Iterable
from inspect import currentframe
from types import FrameType
from typing import Any

from .._trees import Function

_NEVER_OWN = ("torch_cnmge", "torch", "numpy", "builtins", "contextlib")

Frames = Iterable[tuple[FrameType, int]]  # Each frame with its line number, the innermost first.


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


def frames_of(error: BaseException) -> Frames:
    return reversed(list(traceback.walk_tb(error.__traceback__)))


def current_frames() -> Frames:
    return traceback.walk_stack(currentframe())


def _raising_frame(error: BaseException) -> FrameType | None:
    """The frame whose `raise` or `assert` statement gave `error`; `None` if compiled code did.

    Compiled code has no frame, so the traceback of its error ends at the line that called it.
    The source of that last line tells the two cases apart.
    """
    frame, number = next(iter(frames_of(error)), (None, 0))
    if frame is None:
        return None
    line = linecache.getline(frame.f_code.co_filename, number, frame.f_globals).strip()
    if isinstance(error, AssertionError) or re.match(r"raise\b", line):
        return frame
    # The line leaves it open if it is `if ...: raise ...`, or has no source, as in `python -c`.
    # The function is then taken to have raised the error if it mentions the error's class.
    is_open = not line or re.match(r"[^#]*[:;]\s*raise\b", line)
    is_mentioned = type(error).__name__ in frame.f_code.co_names
    return frame if is_open and is_mentioned and "vmap" not in str(error) else None


def is_ours(error: BaseException) -> bool:
    """Whether this package raised `error`, as it does for an output of the wrong shape."""
    frame = _raising_frame(error)
    return frame is not None and package_of(frame) == "torch_cnmge"


class Authorship:
    """Knows which code is the user's own.

    That is the package that defines `fun`, the package that called the entry point, and the
    modules in the same folders as those two.
    """

    def __init__(self, fun: Function) -> None:
        while isinstance(fun, functools.partial):
            fun = fun.func
        name = getattr(fun, "__module__", None) or type(fun).__module__
        scopes = [getattr(fun, "__globals__", {"__name__": name})]
        callers = (frame for frame, _ in current_frames() if package_of(frame) not in _NEVER_OWN)
        if (caller := next(callers, None)) is not None:
            scopes.append(caller.f_globals)
        names = {str(scope.get("__name__", "")).partition(".")[0] for scope in scopes}
        self._packages = {"__main__", *names}.difference(_NEVER_OWN)
        # A notebook has no file, and imports the user's modules from the working directory.
        self._folders = {_folder(scope) or os.path.abspath("") for scope in scopes}

    def is_own(self, frame: FrameType) -> bool:
        package = package_of(frame)
        if package in _NEVER_OWN:
            return False
        return package in self._packages or _folder(frame.f_globals) in self._folders

    def raised(self, error: BaseException) -> bool:
        """Whether `error` comes from a `raise` or an `assert` in the user's own code."""
        frame = _raising_frame(error)
        return frame is not None and self.is_own(frame)

    def line(self, frames: Frames) -> str:
        """The user's innermost line among `frames`, as " at FILE:LINE"; empty if there is none."""
        for frame, number in frames:
            if self.is_own(frame):
                return f" at {frame.f_code.co_filename}:{number}"
        return ""


def _folder(scope: dict[str, Any]) -> str | None:
    file = scope.get("__file__")
    return os.path.dirname(os.path.abspath(file)) if isinstance(file, str) else None


def first_sentence(error: BaseException) -> str:
    """The first sentence of the error's message, to be quoted in a warning."""
    lines = str(error).strip().removeprefix("vmap: ").split("\n")
    line = lines[1] if lines[0].endswith("raised:") and len(lines) > 1 else lines[0]
    return (line.split(". ")[0][:300].rstrip(".:") or type(error).__name__) + "."
