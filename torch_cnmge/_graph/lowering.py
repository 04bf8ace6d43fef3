"""Rewriting a graph of torch's operators in the core set, one node at a time."""

from collections import Counter
from collections.abc import Callable, Sequence
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .core.complex import Complex
from .core.values import (
    BOOL,
    INT,
    NUMPY_TYPES,
    SINGLE,
    Call,
    NoRule,
    Value,
    constant,
    empty,
    packed,
    stored,
)
from .graph import Graph, Meta, Node
from .rules import COMPLEX_RULES, RULES, Rule

_NARROW_INTEGERS = (torch.uint8, torch.int8, torch.int16, torch.int32)
# Keywords that say how to store a result. Rules need only the recorded shape and type of that.
_IGNORED = ("dtype", "layout", "device", "pin_memory", "non_blocking", "memory_format", "implicit")
# What a rule raises when it is given arguments that it was not written for.
_UNCOVERED = (NoRule, TypeError, AttributeError, LookupError, ValueError, ArithmeticError)


class Lowered(NamedTuple):
    """A graph's inputs and outputs as whole buffers. A complex one has a last axis of two parts."""

    inputs: list[Value]
    outputs: list[Value]


def lower(graph: Graph) -> Lowered:
    """A node without a rule becomes a call to torch. A type that the core lacks raises `NoRule`."""
    uses = Counter([source for node in graph.nodes for source in node.sources])
    results = set(graph.outputs)
    inputs = [_new_buffer(node.meta) for node in graph.inputs]
    outputs = dict(zip(graph.inputs, inputs, strict=True))  # An input may be an output too.
    values: dict[Node, Any] = {node: _unpacked(own, node.meta) for node, own in outputs.items()}
    for node in graph.nodes:
        if node.constant is not None:
            value = _constant(node.constant)
        elif node.op is getitem:
            value = values[node.args[0]][node.args[1]]
        else:
            try:
                value = _by_rule(node, values)
            except _UNCOVERED as error:
                value = _by_torch(node, values, error)
        if uses[node] + (node in results) > 1:  # Compute a shared value only once.
            _each(stored, value)
        if node in results:  # Store a result now, while its operands are still in the cache.
            outputs[node] = _packed(value)
        values[node] = value
    return Lowered(inputs, [outputs[node] for node in graph.outputs])


def held_type(dtype: torch.dtype) -> torch.dtype:
    """The type of the core set that holds `dtype`, or each part of it."""
    held = INT if dtype in _NARROW_INTEGERS else dtype.to_real()
    if held not in NUMPY_TYPES:
        raise NoRule(f"it computes in {dtype}")
    return held


def to_held(tensor: Tensor) -> Tensor:
    """`tensor` as its buffer holds it."""
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.to(held_type(tensor.dtype)).resolve_neg()


def from_held(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype is dtype:
        return tensor
    return torch.view_as_complex(tensor.contiguous()) if dtype.is_complex else tensor.to(dtype)


def _new_buffer(meta: Meta) -> Value:
    return empty((*meta.shape, 2) if meta.dtype.is_complex else meta.shape, held_type(meta.dtype))


def _unpacked(buffer: Value, meta: Meta) -> Value | Complex:
    return Complex.from_pairs(buffer) if meta.dtype.is_complex else buffer


def _packed(value: Value | Complex) -> Value:
    return packed(value.pairs() if isinstance(value, Complex) else value)


def _constant(tensor: Tensor) -> Any:
    if tensor.layout is not torch.strided:  # The rule of a product takes a sparse tensor as it is.
        return tensor
    if not tensor.is_cpu:
        raise NoRule(f"it uses a tensor on {tensor.device}")
    if tensor.dtype in (torch.float16, torch.bfloat16):
        tensor = tensor.to(SINGLE)
    value = constant(to_held(tensor).numpy(force=True))
    return _unpacked(value, Meta.of(tensor))


def _each(change: Callable[[Value], Value], arg: Any) -> Any:
    """`arg` with `change` applied to each real value in it."""
    if type(arg) is Value:
        return change(arg)
    if type(arg) is Complex:
        return arg.map(change)
    return [_each(change, item) for item in arg] if type(arg) in (list, tuple) else arg


def _by_rule(node: Node, values: dict[Node, Any]) -> Any:
    name, meta = node.name, node.meta
    if not (title := str(node.op)).startswith("aten.") or title == "aten.view.dtype":
        raise NoRule("it has no rule")
    args, kwargs = node.arguments(values)
    kwargs = {key: value for key, value in kwargs.items() if key not in _IGNORED}
    metas = [meta, *[source.meta for source in node.sources]]
    if any(type(m) is Meta and m.dtype.is_complex for m in metas):
        return _conformed(_on_complex(name, meta, args, kwargs), meta)
    if name not in RULES:
        raise NoRule("it has no rule")
    return _conformed(_applied(RULES[name], meta, args, kwargs), meta)


def _applied(rule: Rule, meta: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
    if rule.takes_shape:
        return rule.function(args[0], meta.shape)
    if rule.promotes:
        dtype = held_type(meta.dtype)
        args = _each(lambda value: value.to(dtype), args)
    return rule.function(*args, **kwargs)


def _on_complex(name: str, meta: Any, args: list[Any], kwargs: dict[str, Any]) -> Any:
    """Use the operator's complex rule, or else apply a linear real rule to each part."""
    if (rule := COMPLEX_RULES.get(name)) is not None:
        if rule.promotes:
            dtype = held_type(meta.dtype)
            args = [Complex.of(a, dtype) if type(a) in (Value, Complex) else a for a in args]
        return rule.function(*args, **kwargs)
    rule = RULES.get(name)
    if rule is None or not rule.is_linear or _is_affine(name, args, kwargs):
        raise NoRule("it has no rule for complex numbers")
    takes_indices = not (rule.takes_shape or rule.promotes)
    real, imag = (_applied(rule, meta, _part(args, k, takes_indices), kwargs) for k in (0, 1))
    if type(meta) is not Meta:
        return [Complex(*pair) for pair in zip(real, imag, strict=True)]
    if meta.dtype.is_complex:
        return Complex(real, imag)
    return real.ne(0) | imag.ne(0) if meta.dtype is torch.bool else real


def _is_affine(name: str, args: list[Any], kwargs: dict[str, Any]) -> bool:
    """Whether an operator that is otherwise linear fills in a number, or multiplies entries."""
    fills = name in ("scatter", "scatter_reduce", "masked_fill", "index_fill", "constant_pad_nd")
    others = [arg for arg in (*args[2:], *kwargs.values()) if type(arg) not in (Value, Complex)]
    return fills and any(arg != 0 for arg in others)


def _part(arg: Any, which: int, keeps_integers: bool) -> Any:
    """The real (0) or imaginary (1) part of an argument. Masks and indices are left whole."""
    if type(arg) is list:
        return [_part(item, which, keeps_integers) for item in arg]
    if type(arg) is Value and (arg.dtype.is_floating_point or not keeps_integers):
        arg = Complex.of(arg, arg.dtype)
    return (arg.real, arg.imag)[which] if type(arg) is Complex else arg


def _conformed(result: Any, meta: Any) -> Any:
    """Check the shapes that a rule returned, and cast to the types that torch returned."""
    if type(meta) is not Meta:
        return meta and [_conformed(*pair) for pair in zip(result, meta, strict=True)]
    if result.shape != meta.shape or (type(result) is Complex) != meta.dtype.is_complex:
        raise NoRule(f"its rule gives shape {result.shape}, and torch {meta.shape}")
    if type(result) is Value and result.dtype is meta.dtype:
        return result
    dtype = held_type(meta.dtype)
    result = _each(lambda value: value.to(dtype), result)
    if meta.dtype in _NARROW_INTEGERS:  # Wrap around, as the narrow type would.
        limits = torch.iinfo(meta.dtype)
        result = ((result - limits.min) & (limits.max - limits.min)) + limits.min
    return result


class TorchCall:
    """A node that has no rule, as a function of its non-constant tensors in one lane."""

    def __init__(self, node: Node, reason: Exception) -> None:
        self.node, self.__name__ = node, node.name
        self.reason = str(reason) if isinstance(reason, NoRule) else f"its rule raised {reason!r}"
        self.varying = list({source: None for source in node.sources if source.constant is None})
        metas = [node.meta] if type(node.meta) is Meta else node.meta
        self.results: list[Meta] = [meta for meta in metas if meta is not None]

    def __call__(self, *held: Tensor) -> list[Tensor]:
        node = self.node
        values = {source: source.constant for source in node.sources}
        for source, tensor in zip(self.varying, held, strict=True):
            values[source] = from_held(tensor, source.meta.dtype)
        args, kwargs = node.arguments(values)
        result = node.op(*args, **kwargs)
        results: Sequence[Any] = [result] if isinstance(result, Tensor) else result
        return [to_held(tensor) for tensor in results if tensor is not None]


def _by_torch(node: Node, values: dict[Node, Any], reason: Exception) -> Any:
    """The node's results from a call to torch. A lane in which the call fails, fails its guard."""
    call = TorchCall(node, reason)
    buffers, has_worked = [_new_buffer(meta) for meta in call.results], empty((), BOOL)
    Call(call, [_packed(values[source]) for source in call.varying], [*buffers, has_worked])
    has_worked.buffer.guard = has_worked
    results = map(_unpacked, buffers, call.results)
    if type(node.meta) is Meta:
        return next(results)
    return [meta and next(results) for meta in node.meta]
