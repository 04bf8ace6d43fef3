"""Global optimisation for PyTorch: batched descents and evolution, and the published CNMGE."""

import importlib as _importlib
import sys as _sys
import types as _types

from ._api.landscape import roots, stationary_points
from ._api.least_squares import least_squares, least_squares_batch
from ._api.minimize import minimize, minimize_batch
from ._options import Options
from ._points import Connections, Points
from ._problem.bounds import Bounds
from ._problem.constraints import Constraint
from ._result import History, Interrupted, Result
from ._status import ObjectiveWarning, Status
from ._version import __version__ as __version__

__all__ = [
    "Bounds",
    "Connections",
    "Constraint",
    "History",
    "Interrupted",
    "ObjectiveWarning",
    "Options",
    "Points",
    "Result",
    "Status",
    "least_squares",
    "least_squares_batch",
    "minimize",
    "minimize_batch",
    "roots",
    "stationary_points",
]

# Pickles of releases 0.1 and 0.2 look for their classes in modules that have moved since.
_MOVED = {
    "_entry": "_result",
    "_entry.report": "_result",
    "_objective": "_problem",
    "_objective.bounds": "_problem.bounds",
    "_objective.constraints": "_problem.constraints",
    "_objective.layout": "_problem.layout",
}
_sys.modules.update(
    {f"{__name__}.{old}": _sys.modules[f"{__name__}.{new}"] for old, new in _MOVED.items()}
)

# Loaded on first use, so that importing the package stays quick.
_SUBMODULES = ("interop", "optim", "paper", "plot", "suite")


def __getattr__(name: str) -> _types.ModuleType:
    if name in _SUBMODULES:
        return _importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_SUBMODULES})
