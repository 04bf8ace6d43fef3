"""Look-up of the 148 numbered problems."""

import difflib
from numbers import Integral

# Importing a family enters its problems in DEFINITIONS.
from . import (  # noqa: F401
    _classic_large,
    _classic_pairs,
    _classic_small,
    _cutest_chains,
    _cutest_dense,
    _cutest_fits,
    _cutest_methanol,
    _cutest_small,
)
from ._checks import checked_integer
from ._definition import DEFINITIONS, Definition
from ._problem import Problem

_BY_NAME = {DEFINITIONS[number].name: DEFINITIONS[number] for number in sorted(DEFINITIONS)}


def names() -> list[str]:
    """Return the names of the 148 problems, in the order of their numbers."""
    return list(_BY_NAME)


def get(name_or_number: str | int, n: int | None = None) -> Problem:
    """Build one of the 148 problems.

    Parameters
    ----------
    name_or_number : str or int
        One of `names()`, or the paper's number, 1 to 148. The paper uses two names twice:
        its problems 109 and 129 are ``"eg2_cutest"`` and ``"sinquad_cutest"`` here.
    n : int, optional
        The number of variables, for a problem that scales. The default is the paper's.

    Returns
    -------
    Problem
        A fresh copy. Its `f_best` is ``nan`` if no value is known at this `n`.
    """
    definition = _find(name_or_number)
    return definition.build(definition.n if n is None else checked_integer("n", n, 1))


def _find(name_or_number: str | int) -> Definition:
    if isinstance(name_or_number, str):
        if name_or_number in _BY_NAME:
            return _BY_NAME[name_or_number]
        close = difflib.get_close_matches(name_or_number.lower(), _BY_NAME)
        hint = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
        raise ValueError(
            f"name_or_number: no problem is named {name_or_number!r}.{hint} "
            "suite.names() lists them all."
        )
    if isinstance(name_or_number, bool) or not isinstance(name_or_number, Integral):
        raise TypeError(f"name_or_number must be a string or an integer, got {name_or_number!r}")
    if name_or_number not in DEFINITIONS:
        raise ValueError(
            f"name_or_number must be a name or from 1 to {len(DEFINITIONS)}, got {name_or_number}"
        )
    return DEFINITIONS[int(name_or_number)]
