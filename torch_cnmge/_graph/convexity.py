"""What a graph proves about its value for every x: a lower bound, and convexity.

The rules are those of disciplined convex programming (Grant, Boyd and Ye, 2006), with one interval
for all the entries of a tensor. An operation that has no rule proves nothing.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial, reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from .graph import Graph, Meta, Node
from .interpreter import is_real

Interval = tuple[float, float]


class Facts(NamedTuple):
    """What holds for every entry of a tensor, as a function of x. The defaults claim nothing."""

    low: float = -math.inf
    high: float = math.inf
    degree: float = math.inf  # As a polynomial: 0 for a constant, and 1 for an affine function.
    is_convex: bool = False
    is_concave: bool = False
    is_log_convex: bool = False


def _affine(low: float, high: float, degree: int) -> Facts:
    return _ordered(Facts(low, high, degree, True, True, degree == 0 and low >= 0))


def _ordered(facts: Facts) -> Facts:
    """`facts`, without its interval if that is empty or has a NaN end."""
    return facts if facts.low <= facts.high else facts._replace(low=-math.inf, high=math.inf)


def facts_of(graph: Graph, intervals: Mapping[Node, Interval]) -> Facts:
    """What holds for the first output. `intervals` bounds the constants and all inputs but x."""
    known = {node: _affine(*interval, 0) for node, interval in intervals.items()}
    known[graph.inputs[0]] = _affine(-math.inf, math.inf, 1)
    with np.errstate(all="ignore"):
        for node in graph.nodes:
            if node.op is not None:
                facts = _ordered(_by_rule(node, known) or Facts())
                is_constant = all(known[source].degree == 0 for source in node.sources)
                known[node] = _affine(facts.low, facts.high, 0) if is_constant else facts
    return known[graph.outputs[0]]


def _by_rule(node: Node, known: Mapping[Node, Facts]) -> Facts | None:
    def of(arg: Any) -> Any:
        return known[arg] if type(arg) is Node else arg

    if node.op is getitem:  # Of a reduction's results, the first is the value.
        source, place = node.args
        return known[source] if place == 0 or source.name in _SPLITS else None
    first = node.meta[0] if isinstance(node.meta, list) and node.meta else node.meta
    if type(first) is not Meta or not first.dtype.is_floating_point:
        return None
    if node.name in _MOVES or node.name in _SPLITS:
        entries = node.args[0] if type(node.args[0]) is list else node.args[:1]
        # With an index that depends on x, the result may jump from one entry to another.
        is_fixed = all(known[source].degree == 0 for source in node.sources if not is_real(source))
        is_reinterpreted = node.name == "view" and entries[0].meta.dtype != first.dtype
        return reduce(_either, map(of, entries)) if is_fixed and not is_reinterpreted else None
    if node.name not in _RULES or set(node.kwargs) - {"dtype"}:
        return None
    return _RULES[node.name](node, *map(of, node.args))


def _number(value: Any) -> Facts:
    return value if isinstance(value, Facts) else _affine(value, value, 0)


def _either(a: Facts, b: Facts) -> Facts:
    """What holds for a tensor that has entries of both."""
    curvature = (p and q for p, q in zip(a[3:], b[3:], strict=True))
    return Facts(min(a.low, b.low), max(a.high, b.high), max(a.degree, b.degree), *curvature)


def _sum(a: Any, b: Any) -> Facts:
    a, b = _number(a), _number(b)
    return _either(a, b)._replace(low=a.low + b.low, high=a.high + b.high)


def _product(a: Any, b: Any) -> Facts:
    a, b = sorted((_number(a), _number(b)), key=lambda facts: facts.degree)
    corners = [p * q if p and q else 0.0 for p in a[:2] for q in b[:2]]
    facts = Facts(min(corners), max(corners), a.degree + b.degree)
    if a.degree > 0:
        return facts
    if b.degree <= 1 or a.low >= 0:
        return Facts(*facts[:3], b.is_convex, b.is_concave, b.is_log_convex and a.low >= 0)
    return Facts(*facts[:3], b.is_concave, b.is_convex) if a.high <= 0 else facts


def _negated(a: Any) -> Facts:
    return _product(-1, a)


def _quotient(node: Node, a: Any, b: Any) -> Facts | None:
    b = _number(b)
    if not (b.low > 0 or b.high < 0):
        return _product(a, _affine(-math.inf, math.inf, 0)) if b.degree == 0 else None
    inverse = 1 / b.high, 1 / b.low
    return _product(a, _affine(*inverse, 0) if b.degree == 0 else Facts(*inverse))


def _rising(function: Callable[[float], Any], bend: int, a: Facts) -> Facts:
    """A rising function, which is convex if `bend` is 1 and concave if it is -1."""
    low, high = float(function(a.low)), float(function(a.high))
    return Facts(low, high, math.inf, bend > 0 and a.is_convex, bend < 0 and a.is_concave)


def _absolute(a: Facts) -> Facts:
    is_convex = a.degree <= 1 or (a.is_convex and a.low >= 0) or (a.is_concave and a.high <= 0)
    return Facts(max(a.low, -a.high, 0.0), max(a.high, -a.low), math.inf, is_convex)


def _power(a: Any, exponent: Any) -> Facts | None:
    if type(exponent) not in (int, float) or exponent <= 0:
        return None
    if exponent % 2 == 0:
        base = _absolute(a)
    elif exponent % 1 or a.low >= 0:  # A fractional power of a negative base is NaN.
        base = a._replace(low=max(a.low, 0.0))
    else:
        return None
    facts = _rising(lambda z: np.power(z, float(exponent)), 1 if exponent >= 1 else -1, base)
    # Where a convex base is negative, there is a gap in the domain, with a minimum on each side.
    is_convex = facts.is_convex and (exponent % 2 == 0 or a.low >= 0 or a.degree <= 1)
    return facts._replace(degree=2 * a.degree if exponent == 2 else math.inf, is_convex=is_convex)


def _logarithm(a: Facts) -> Facts:
    facts = _rising(np.log, -1, a._replace(low=max(a.low, 0.0)))
    return facts._replace(is_convex=a.is_log_convex)


def _multiple(arg: Any) -> tuple[Any, float]:
    """The node of which `arg` is a known multiple, and the factor."""
    if type(arg) is Node and arg.op is not None:
        if arg.name == "clone":
            return _multiple(arg.args[0])
        if arg.name == "mul" and type(arg.args[1]) in (int, float):
            root, factor = _multiple(arg.args[0])
            return root, factor * arg.args[1]
    return arg, 1.0


def _times(node: Node, a: Any, b: Any) -> Facts | None:
    """An elementwise product. A tensor times a positive multiple of itself counts as a square."""
    (left, p), (right, q) = map(_multiple, node.args[:2])
    if left is right and p * q > 0:
        square = _power(a, 2)
        return square and _product(square, q / p)
    return _product(a, b)


def _summed(node: Node, a: Facts, *_: Any) -> Facts:
    """`torch.sum`: each result adds up an equal number of the entries of `a`."""
    return _product(a, math.prod(node.args[0].meta.shape) // max(math.prod(node.meta.shape), 1))


def _matrix_product(node: Node, a: Facts, b: Facts, place: int = 0) -> Facts:
    """A sum of products along the last axis of `a`, which is the node's argument at `place`."""
    each = _times(node, a, b) if node.name == "dot" else _product(a, b)
    return _product(each, node.args[place].meta.shape[-1])


def _extreme(sign: int, node: Node, a: Facts, b: Any = None, *_: Any) -> Facts:
    """The largest if `sign` is 1 and the least if it is -1: of the entries of `a`, or of both."""
    a = _product(sign, a)
    b = _product(sign, b) if isinstance(b, Facts) else a
    interval = max(a.low, b.low), max(a.high, b.high)
    return _product(sign, Facts(*interval, math.inf, a.is_convex and b.is_convex))


def _clamped(node: Node, a: Facts, low: Any = None, high: Any = None) -> Facts:
    a = a if low is None else _extreme(1, node, a, _number(low))
    return a if high is None else _extreme(-1, node, a, _number(high))


def _not_negative(is_convex: bool) -> Facts:
    return Facts(low=0.0, is_convex=is_convex)


def _distance(node: Node, a: Facts, b: Facts, *_: Any) -> Facts:
    """A loss that rises ever more steeply with |a - b|."""
    return _not_negative(_absolute(_sum(a, _negated(b))).is_convex)


def _cross_entropy(node: Node, logits: Facts, labels: Facts, *more: Any) -> Facts | None:
    is_plain = labels.degree == 0 and all(weight is None for weight in more[:2])
    is_share = labels.low >= 0 and labels.high <= 1
    return _not_negative(logits.degree <= 1) if is_plain and is_share else None


def _picked(node: Node, a: Facts, labels: Facts, weight: Any, *_: Any) -> Facts | None:
    """`nll_loss`: a sum or a mean of some of the entries of -a."""
    is_plain = labels.degree == 0 and weight is None
    return _product(_affine(-math.inf, 0.0, 0), a) if is_plain else None


def _exponential(node: Node, a: Facts) -> Facts:
    return _rising(np.exp, 1, a)._replace(is_log_convex=a.is_convex)


def _softplus(node: Node, a: Facts, sharpness: float = 1, threshold: float = 20) -> Facts | None:
    """Torch's softplus jumps by exp(-threshold) where it turns linear."""
    return _not_negative(a.is_convex) if sharpness > 0 and threshold >= 20 else None


def _norm(node: Node, a: Facts, order: float = 2, *_: Any) -> Facts:
    return _not_negative(order >= 1 and _absolute(a).is_convex)


# Operations whose results are entries of their first argument.
_SPLITS = {"unbind", "split", "split_with_sizes"}
_MOVES = {
    *("view", "_unsafe_view", "reshape", "expand", "squeeze", "unsqueeze", "t", "transpose"),
    *("permute", "slice", "select", "diagonal", "alias", "clone", "_to_copy", "cat", "stack"),
    *("repeat", "flip", "roll", "index", "index_select", "gather"),
}
# Each rule gets the node, and then its arguments, with `Facts` in place of tensors.
_RULES: dict[str, Callable[..., Facts | None]] = {
    "add": lambda node, a, b, alpha=1: _sum(a, _product(alpha, b)),
    "sub": lambda node, a, b, alpha=1: _sum(a, _product(-alpha, b)),
    "rsub": lambda node, a, b, alpha=1: _sum(b, _product(-alpha, a)),
    "neg": lambda node, a: _negated(a),
    "mul": _times,
    "div": _quotient,
    "pow": lambda node, a, exponent: _power(a, exponent),
    "sqrt": lambda node, a: _power(a, 0.5),
    "abs": lambda node, a: _absolute(a),
    "exp": _exponential,
    "log": lambda node, a: _logarithm(a),
    "log1p": lambda node, a: _logarithm(_sum(a, 1)),
    "cosh": lambda node, a: _rising(np.cosh, 1, _absolute(a)),
    "tanh": lambda node, a: _rising(np.tanh, 0, a),
    "sigmoid": lambda node, a: Facts(0.0, 1.0),
    **dict.fromkeys(("sin", "cos"), lambda node, a: Facts(-1.0, 1.0)),
    "relu": lambda node, a: _clamped(node, a, 0),
    **dict.fromkeys(("clamp", "clamp_min"), _clamped),
    "clamp_max": lambda node, a, high: _clamped(node, a, None, high),
    **dict.fromkeys(("max", "amax", "maximum"), partial(_extreme, 1)),
    **dict.fromkeys(("min", "amin", "minimum"), partial(_extreme, -1)),
    "sum": _summed,
    "mean": lambda node, a, *_: a,
    "cumsum": lambda node, a, *_: _product(a, _affine(1.0, math.inf, 0)),
    **dict.fromkeys(("mm", "mv", "bmm", "dot"), _matrix_product),
    **dict.fromkeys(
        ("addmm", "addmv"), lambda node, c, a, b: _sum(c, _matrix_product(node, a, b, 1))
    ),
    "linalg_vector_norm": _norm,
    "logsumexp": lambda node, a, *_: Facts(low=a.low, is_convex=a.is_convex),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda node, a: _negated(_not_negative(a.is_concave)),
    "_log_softmax": lambda node, a, *_: _negated(_not_negative(a.degree <= 1)),
    **dict.fromkeys(("mse_loss", "huber_loss", "smooth_l1_loss"), _distance),
    "binary_cross_entropy_with_logits": _cross_entropy,
    "nll_loss_forward": _picked,
}
