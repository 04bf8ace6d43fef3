"""Rules for losses, normalisations, convolutions and pooling."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from ..core.loops import Region, concatenate, padded, reduce, spread
from ..core.moves import narrow, positions, reshape, take, take_along, unsqueeze, windows
from ..core.values import NoRule, Value, clamp, literal, maximum, sqrt, stored, where
from .pointwise import log, log1p, log_sigmoid, sigmoid
from .reductions import mean, over, variance_and_mean
from .table import rule, rules

_NONE, _MEAN = 0, 1  # Torch's codes for the reduction of a loss. The code 2 is the sum.


def _reduced(losses: Value, reduction: int) -> Value:
    if reduction == _NONE:
        return losses
    return mean(losses) if reduction == _MEAN else over("add", losses)


def _loss_backward(grad: Value, slopes: Value, reduction: int) -> Value:
    """The backward pass of `_reduced`, times the slopes of the losses."""
    return slopes * (grad / slopes.size if reduction == _MEAN else grad)


def _huber(a: Value, y: Value, delta: float = 1.0) -> Value:
    gap = stored(a - y)
    return where(abs(gap) < delta, gap * gap * 0.5, (abs(gap) - 0.5 * delta) * delta)


def _weighted(a: Value, weight: Value | None) -> Value:
    return a if weight is None else a * weight


@rule("binary_cross_entropy")
def binary_cross_entropy(p: Value, y: Value, weight: Any = None, reduction: int = _MEAN) -> Value:
    losses = (y - 1) * maximum(log1p(-stored(p)), -100) - y * maximum(log(p), -100)
    return _reduced(_weighted(losses, weight), reduction)


@rule("binary_cross_entropy_backward")
def binary_cross_entropy_backward(
    grad: Value, p: Value, y: Value, weight: Any = None, reduction: int = _MEAN
) -> Value:
    return _loss_backward(grad, _weighted((p - y) / maximum((1 - p) * p, 1e-12), weight), reduction)


@rule("binary_cross_entropy_with_logits")
def with_logits(
    a: Value, y: Value, weight: Any = None, positive: Any = None, reduction: int = _MEAN
) -> Value:
    scale = None if positive is None else (positive - 1) * y + 1
    losses = (1 - y) * stored(a) - _weighted(log_sigmoid(a), scale)
    return _reduced(_weighted(losses, weight), reduction)


def _classes(a: Value, y: Value, weight: Value | None, ignored: int) -> tuple[Value, Value, Value]:
    """The labels, which of them count, and their weights, each (samples, 1, ...).

    An ignored label is replaced by 0, so that it is a valid index.
    """
    y = unsqueeze(stored(y), min(a.ndim - 1, 1))
    counts = stored(y.ne(ignored))
    known = y.array()  # Labels that are constant and valid need no guard.
    labels = y if known is not None and (known != ignored).all() else stored(where(counts, y, 0))
    each = literal(1, a.dtype) if weight is None else reshape(take(weight, 0, labels), y.shape)
    return labels, counts, stored(where(counts, each, 0))


@rule("nll_loss_forward nll_loss2d_forward")
def nll_loss(a: Value, y: Value, weight: Any, reduction: int, ignored: int) -> tuple[Value, Value]:
    labels, counts, weights = _classes(a, y, weight, ignored)
    losses = where(counts, -take_along(a, min(a.ndim - 1, 1), labels) * weights, 0)
    mass = over("add", weights)
    if reduction == _NONE:
        return reshape(losses, y.shape), literal(0, a.dtype) if a.ndim > 1 else mass
    return over("add", losses) / mass if reduction == _MEAN else over("add", losses), mass


@rule("nll_loss_backward nll_loss2d_backward")
def nll_loss_backward(
    grad: Value, a: Value, y: Value, weight: Any, reduction: int, ignored: int, mass: Value
) -> Value:
    labels, counts, weights = _classes(a, y, weight, ignored)
    grad = reshape(grad, labels.shape) if reduction == _NONE else grad
    slopes = where(counts, -weights * (grad / mass if reduction == _MEAN else grad), 0)
    return spread(a.shape, lambda whole: take_along(whole, min(a.ndim - 1, 1), labels), slopes)


def _register_loss(name: str, losses: Callable[..., Value], slopes: Callable[..., Value]) -> None:
    """Both functions take the prediction, the target, and any setting after the reduction."""

    def forward(a: Value, y: Value, reduction: int = _MEAN, *setting: float) -> Value:
        return _reduced(losses(a, y, *setting), reduction)

    def backward(grad: Value, a: Value, y: Value, reduction: int, *setting: float) -> Value:
        return _loss_backward(grad, slopes(a, y, *setting), reduction)

    rules({name: forward, f"{name}_backward": backward})


_register_loss("mse_loss", lambda a, y: (gap := a - y) * gap, lambda a, y: (a - y) * 2)
_register_loss(
    "soft_margin_loss", lambda a, y: -log_sigmoid(a * y), lambda a, y: -y * sigmoid(-a * y)
)
_register_loss("huber_loss", _huber, lambda a, y, delta: clamp(a - y, -delta, delta))
_register_loss(
    "smooth_l1_loss",
    lambda a, y, beta=1.0: _huber(a, y, beta) / beta if beta else abs(a - y),
    lambda a, y, beta: clamp((a - y) / beta, -1, 1),
)


def _halves(a: Value, axis: int) -> tuple[Value, Value]:
    """The first half of `a`, and the sigmoid of the second."""
    size = stored(a).shape[axis] // 2
    return narrow(a, axis, 0, size), stored(sigmoid(narrow(a, axis, size, size)))


@rule("glu")
def glu(a: Value, axis: int = -1) -> Value:
    signal, gate = _halves(a, axis)
    return signal * gate


@rule("glu_backward")
def glu_backward(grad: Value, a: Value, axis: int) -> Value:
    signal, gate = _halves(a, axis)
    return concatenate([stored(grad) * gate, grad * signal * gate * (1 - gate)], axis)


@rule("native_layer_norm")
def layer_norm(a: Value, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> Any:
    variance, centre = variance_and_mean(a, range(a.ndim - len(shape), a.ndim), 0, True)
    scale = stored(1 / sqrt(variance + eps))
    result = _weighted((a - centre) * scale, weight)
    return result if bias is None else result + bias, centre, scale


@rule("native_layer_norm_backward")
def layer_norm_backward(
    grad: Value, a: Value, shape: Sequence[int], centre: Value, scale: Value, weight: Any, *_: Any
) -> tuple[Value, ...]:
    outer, inner = range(a.ndim - len(shape)), range(a.ndim - len(shape), a.ndim)
    normal, pulled = stored((a - centre) * scale), stored(_weighted(stored(grad), weight))
    slope = pulled - mean(pulled, inner, True) - normal * mean(pulled * normal, inner, True)
    return slope * scale, reduce("add", grad * normal, outer), reduce("add", grad, outer)


def _for_each_axis(numbers: Sequence[int], rank: int) -> Sequence[int]:
    return list(numbers) * rank if len(numbers) == 1 else numbers


class _Windows:
    """Views a tensor (..., *space) as its patches under a kernel, (..., *places, *kernel)."""

    def __init__(
        self, shape: Sequence[int], kernel: Sequence[int], *settings: Sequence[int]
    ) -> None:
        """`settings` are the strides, the pads and the dilations."""
        self.shape, self.axes = shape, range(len(shape) - len(kernel), len(shape))
        strides, pads, dilations = (_for_each_axis(numbers, len(kernel)) for numbers in settings)
        self.steps = list(zip(self.axes, kernel, strides, dilations, strict=True))
        self.pads = dict(zip(self.axes, pads, strict=True))

    def _view(self, a: Value) -> Value:
        for step in self.steps:
            a = windows(a, *step)
        return a

    def patches(self, a: Value) -> Value:
        return self._view(stored(padded(a, {k: (pad, pad) for k, pad in self.pads.items()}, 0)))

    def backward(self, grad: Value, arranged: Region = lambda patches: patches) -> Value:
        """The backward pass of `arranged(self.patches(a))`, where `arranged` is a view."""
        shape = [size + 2 * self.pads.get(axis, 0) for axis, size in enumerate(self.shape)]
        sums = spread(shape, lambda whole: arranged(self._view(whole)), grad)
        return padded(sums, {k: (-pad, -pad) for k, pad in self.pads.items()}, 0)


class _Convolution:
    """Views its tensors with the axes (samples, groups, outputs, inputs, *places, *kernel)."""

    def __init__(self, a: Value, weight: Value, *settings: Any) -> None:
        strides, pads, dilations, is_transposed, _, self.groups = settings[:6]
        if is_transposed:
            raise NoRule("it takes a transposed convolution")
        self.rank, self.weight = weight.ndim - 2, stored(weight)
        self.windows = _Windows(a.shape, weight.shape[2:], strides, pads, dilations)
        self.places = range(4, 4 + self.rank)
        self.kernel = range(4 + self.rank, 4 + 2 * self.rank)

    def inputs(self, patches: Value) -> Value:
        samples, channels, *rest = patches.shape
        return reshape(patches, [samples, self.groups, 1, channels // self.groups, *rest])

    def weights(self) -> Value:
        outputs, inputs, *kernel = self.weight.shape
        shape = [1, self.groups, outputs // self.groups, inputs, *[1] * self.rank, *kernel]
        return reshape(self.weight, shape)

    def outputs(self, grad: Value) -> Value:
        samples, channels, *places = stored(grad).shape
        shape = [samples, self.groups, channels // self.groups, 1, *places, *[1] * self.rank]
        return reshape(grad, shape)


@rule("convolution")
def convolution(a: Value, weight: Value, bias: Value | None, *settings: Any) -> Value:
    axes = _Convolution(a, weight, *settings)
    sums = reduce("add", axes.inputs(axes.windows.patches(a)) * axes.weights(), [3, *axes.kernel])
    result = reshape(sums, [a.shape[0], weight.shape[0], *sums.shape[3:]])
    return result if bias is None else result + reshape(bias, [bias.size, *[1] * axes.rank])


@rule("convolution_backward")
def convolution_backward(grad: Value, a: Value, weight: Value, _: Any, *settings: Any) -> Any:
    axes = _Convolution(a, weight, *settings)
    pulled = reduce("add", axes.outputs(grad) * axes.weights(), [2], keep=True)
    of_input = axes.windows.backward(pulled, axes.inputs)
    terms = axes.outputs(grad) * axes.inputs(axes.windows.patches(a))
    of_weight = reshape(reduce("add", terms, [0, *axes.places]), weight.shape)
    return of_input, of_weight, reduce("add", grad, [0, *range(2, grad.ndim)])


def _pool(
    a: Value,
    kernel: Sequence[int],
    strides: Sequence[int] = (),
    pads: Sequence[int] = (0,),
    is_ceiled: bool = False,
    counts_pads: bool = True,
    divisor: int | None = None,
) -> _Windows:
    if is_ceiled or divisor or (any(pads) and not counts_pads):
        raise NoRule("it pools with windows of different sizes")
    return _Windows(a.shape, _for_each_axis(kernel, 2), strides or kernel, pads, [1])


@rule("avg_pool2d")
def average_pool(a: Value, *settings: Any) -> Value:
    return mean(_pool(a, *settings).patches(a), [-2, -1])


@rule("avg_pool2d_backward")
def average_pool_backward(grad: Value, a: Value, kernel: Sequence[int], *settings: Any) -> Value:
    share = unsqueeze(unsqueeze(grad / math.prod(_for_each_axis(kernel, 2)), -1), -1)
    return _pool(a, kernel, *settings).backward(share)


@rule("max_pool2d_with_indices")
def max_pool(
    a: Value, kernel: Any, strides: Any = (), pads: Any = (0,), dilations: Any = (1,), ceil: Any = 0
) -> tuple[Value, Value]:
    if ceil or any(pads):
        raise NoRule("it pools beyond the edges")
    pool = _Windows(a.shape, _for_each_axis(kernel, 2), strides or kernel, pads, dilations)
    patches, plane = pool.patches(a), (a.shape[-2] * a.shape[-1],)
    places = pool.patches(reshape(positions(plane, 0), a.shape[-2:]).expand(a.shape))
    top = over("max", patches, [-2, -1], True)
    first = over("min", where(patches.eq(top) | patches.isnan(), places, plane[0]), [-2, -1])
    return reshape(top, first.shape), first


@rule("max_pool2d_with_indices_backward")
def max_pool_backward(grad: Value, a: Value, *settings: Any) -> Value:
    grad, places = (
        reshape(t, [*t.shape[:-2], t.shape[-2] * t.shape[-1]]) for t in (grad, settings[-1])
    )
    shape = [*a.shape[:-2], a.shape[-2] * a.shape[-1]]
    return reshape(spread(shape, lambda whole: take_along(whole, -1, places), grad), a.shape)
