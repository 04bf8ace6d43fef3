"""The tables of rules, by the names of torch's operators.

A rule takes the arguments of its operator, with a `Value` for each tensor. Its result is cast to
the type that torch gave. For a case that it does not cover it raises `NoRule`, and torch runs it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


class Rule(NamedTuple):
    function: Callable[..., Any]
    promotes: bool = False  # Cast the tensors to the type of the result first.
    takes_shape: bool = False  # Pass only the first tensor and the shape of the result.
    is_linear: bool = False  # On a complex tensor, apply the rule to each part in turn.


RULES: dict[str, Rule] = {}
COMPLEX_RULES: dict[str, Rule] = {}


def rule(
    names: str, table: dict[str, Rule] = RULES, **traits: bool
) -> Callable[[Function], Function]:
    """Register a function as the rule of the operators in `names`, a space-separated list."""

    def listed(function: Function) -> Function:
        table.update(dict.fromkeys(names.split(), Rule(function, **traits)))
        return function

    return listed


def rules(
    functions: dict[str, Callable[..., Any]], table: dict[str, Rule] = RULES, **traits: bool
) -> None:
    for names, function in functions.items():
        rule(names, table, **traits)(function)
