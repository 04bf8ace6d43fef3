"""Evaluating the user's functions: budgets, chunks, the best point, and derivatives."""

from .._precision import ROUNDING
from .best import Candidate, Incumbent, choose_rows, take_rows
from .budget import RUNNING, SearchStopped
from .curvature import Curvature, Product
from .gate import Gate
from .objective import Evaluation, Objective
from .ranking import has_lost_gradient, ranked
