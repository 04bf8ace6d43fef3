"""The tables of rules, by the names of torch's operators.

A rule takes the arguments of its operator, with a `Value` for each tensor. Its result is cast to
the type that torch gave. It raises `NoRule` for a case that it does not cover.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Rule(NamedTuple):
    function: Callable[..., Any]
    promotes: bool = False  # Its tensors are first cast to the type of the result.
    takes_shape: bool = False  # It takes its first tensor and the shape of the result, alone.
    is_linear: bool = False  # It may be applied to the real and the imaginary parts in turn.


RULES: dict[str, Rule] = {}
COMPLEX_RULES: dict[str, Rule] = {}


def rule(
    names: str, table: dict[str, Rule] = RULES, **traits: bool
) -> Callable[[Function], Function]:
    """List a function as the rule of the operators in `names`, which spaces divide."""

    def listed(function: Function) -> Function:
        table.update(dict.fromkeys(names.split(), Rule(function, **traits)))
        return function

    return listed


def rules(
    functions: dict[str, Callable[..., Any]], table: dict[str, Rule] = RULES, **traits: bool
) -> None:
    for names, function in functions.items():
        rule(names, table, **traits)(function)
