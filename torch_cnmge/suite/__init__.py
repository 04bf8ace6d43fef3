"""Test problems with known answers, as batched torch functions.

The 148 problems of Luo, Xiao and Zhang (arXiv 2107.13864), shifted and rotated forms of them,
and three potentials from chemistry and physics. Nothing here depends on the solver.
"""

from ._catalogue import get, names
from ._potentials import lennard_jones, muller_brown, thomson
from ._problem import Problem
from ._transforms import rotated, shifted

__all__ = [
    "Problem",
    "get",
    "lennard_jones",
    "muller_brown",
    "names",
    "rotated",
    "shifted",
    "thomson",
]
