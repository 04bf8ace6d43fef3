"""How each of torch's operators is written in the core set. Importing a file registers them."""

from . import complex, indexing, linalg, moves, networks, pointwise, reductions
from .table import COMPLEX_RULES, RULES, Rule

__all__ = ["COMPLEX_RULES", "RULES", "Rule"]
