"""Global optimisation for PyTorch: continuation Newton, deflation and evolution on lanes."""

from ._entry.minimize import minimize, minimize_batch
from ._objective.bounds import Bounds
from ._objective.constraints import Constraint
from ._options import Options
from ._points import Points
from ._result import History, Interrupted, Result
from ._status import ObjectiveWarning, Status

__version__ = "0.1.0"

__all__ = [
    "Bounds",
    "Constraint",
    "History",
    "Interrupted",
    "ObjectiveWarning",
    "Options",
    "Points",
    "Result",
    "Status",
    "minimize",
    "minimize_batch",
]
