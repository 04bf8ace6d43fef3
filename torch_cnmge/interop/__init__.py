"""Adapters for SciPy and BoTorch. Importing this module imports neither."""

from ._botorch import gen_candidates
from ._scipy import scipy_method

__all__ = ["gen_candidates", "scipy_method"]
