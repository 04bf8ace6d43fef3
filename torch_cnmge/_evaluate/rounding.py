"""How much of a value is rounding error.

Each operation rounds its result v by up to eps |v| / 2, which changes f by that times df/dv. One
backward pass gives the sum of these terms (Linnainmaa 1976). Neighbouring values are a poorer
guide, as a term that has cancelled is often equally wrong at all of them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._backends.batched import Batched
from .._backends.caller import Job, Outputs, joined, rows_of
from .._backends.context import uncompiled
from .._problem.tags import LaneTags
from .._trees import tensors_in

# Terms can cancel inside these, so their inputs count as rounded too.
_SUMS = frozenset(
    {"sum", "mean", "cumsum", "matmul", "rmatmul", "mm", "mv", "bmm", "dot", "einsum", "linear"}
)
# Copies, views and selections are exact. An operation that is missing only lowers the estimate.
_OTHERS = """
    add radd iadd sub rsub isub mul rmul imul div rdiv idiv truediv rtruediv itruediv pow rpow
    ipow subtract multiply divide true_divide addcmul addcdiv addmm lerp square sqrt rsqrt
    reciprocal exp exp2 expm1 log log2 log10 log1p xlogy xlog1py logit sigmoid expit log_sigmoid
    softplus softmax log_softmax logsumexp logaddexp lgamma gammaln mvlgamma multigammaln digamma
    erf erfc erfcx ndtr log_ndtr i0 i0e i1 gammainc gammaincc sin cos tan asin acos atan atan2
    sinh cosh tanh asinh acosh atanh prod cumprod norm vector_norm cdist var std det logdet inv
    inverse solve solve_triangular cholesky cholesky_solve matrix_exp mse_loss
"""
_INEXACT = _SUMS.union(_OTHERS.split())
_SMALL, _MOST_PENDING = 1 << 14, 64  # Entries of a tensor, and tensors.


class _Errors(TorchFunctionMode):
    """Collects the results of a forward pass, so that `gradient` can add up their errors."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self._x, self.results = x, list[Tensor]()
        self._watched: list[tuple[Tensor, int | None]] = []  # With the dimension of the lanes.
        self._pending: list[tuple[Tensor, Tensor]] = []  # Results and derivatives, (lanes, size).
        self._total = x.new_zeros(len(x))
        # The backward pass starts from this power of two, or 1/v would overflow at a tiny v.
        self._unit = torch.finfo(x.dtype).eps / 2

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").strip("_")
        name = name.removeprefix("special_").removeprefix("linalg_")
        if name in _INEXACT:
            tensors = tensors_in((output, args) if name in _SUMS else output)
            self.results += (t for t in tensors if type(t) is Tensor and t.is_floating_point())
        return output

    def watch(self, results: Sequence[Tensor], dims: Sequence[int | None] | None = None) -> None:
        """Without `dims`, the lanes are taken to be the first dimension of their size."""
        lanes = len(self._x)
        if dims is None:
            dims = [t.shape.index(lanes) if lanes in t.shape else None for t in results]
        pairs = zip(results, dims, strict=True)
        self._watched = [
            (t, dim) for t, dim in pairs if t.grad_fn and (dim is not None or lanes == 1)
        ]
        self.results = []

    def outputs(self, value: Tensor, job: Job) -> Outputs:
        """The value, its gradient and its error. What does not depend on x is never visited."""
        if not value.requires_grad:
            return value, torch.zeros_like(self._x), self._total
        hooks = [t.register_hook(partial(self._add, t.detach(), dim)) for t, dim in self._watched]
        self._watched = []
        try:
            (grad,) = torch.autograd.grad(
                value.sum() * self._unit,
                self._x,
                create_graph=job is Job.GRAPH,
                materialize_grads=True,
            )
        finally:
            for hook in hooks:
                hook.remove()
        self._add_pending()
        return value.detach(), grad / self._unit, self._total

    def _add(self, result: Tensor, dim: int | None, grad: Tensor | None) -> None:
        if grad is None or grad.is_sparse or result.numel() == 0:
            return
        if self._pending and self._pending[0][0].dtype != result.dtype:
            self._add_pending()
        if dim:
            result, grad = result.movedim(dim, 0), grad.movedim(dim, 0)
        self._pending.append((result.reshape(len(self._x), -1), grad.reshape(len(self._x), -1)))
        if result.numel() > _SMALL or len(self._pending) >= _MOST_PENDING:
            self._add_pending()

    @torch.no_grad()
    def _add_pending(self) -> None:
        """Small tensors are taken together, as each operation has a fixed cost."""
        if self._pending:
            # An infinite factor, as at the edge of a domain, says nothing. An overflow does.
            result, grad = (
                torch.cat(part, dim=1).abs_().nan_to_num_(0.0, 0.0)
                for part in zip(*self._pending, strict=True)
            )
            terms = grad.mul_(result).mul_(torch.finfo(result.dtype).eps / 2 / self._unit)
            self._total += terms.sum(1).to(self._total)
            self._pending = []


class _Unwrap(torch.autograd.Function):
    """Under vmap, shows `watch` the tensors of all lanes, which are those that autograd sees."""

    @staticmethod
    def forward(watch: Callable[..., None], *tensors: Tensor) -> None:
        return None

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Any, watch: Callable[..., None], *tensors: Tensor) -> Any:
        watch(tensors, dims[1:])
        return None, None


class Tracer:
    """Calls an objective that autograd can follow, and estimates the error of each value."""

    def __init__(self, fun: Batched) -> None:
        self._fun, self._maps = fun, True

    def run(self, job: Job, x: Tensor, tags: LaneTags) -> tuple[Outputs, Tensor]:
        """The value and the gradient at `x` (lanes, n), and the error (lanes,)."""
        fun, x = self._fun, x if x.requires_grad else x.detach().clone().requires_grad_()
        data, rows = fun.data_of(tags, len(x)), None
        if len(x) > 1 and self._maps and fun.mode not in ("loop", "tape"):
            try:
                with uncompiled():
                    rows = self._together(job, x, data)
            except Exception as error:  # If it is the function's own, a plain call raises it.
                self._maps = fun.caller.domain.excludes(error)
        if rows is None:
            lanes = (rows_of(x, data, slice(row, row + 1)) for row in range(len(x)))
            rows = joined([self._alone(job, *lane) for lane in lanes])
        return rows[:2], rows[2]

    def _together(self, job: Job, x: Tensor, data: list[Tensor]) -> Outputs:
        flat, errors = self._fun.flat, _Errors(x)

        def one(*row: Tensor) -> Tensor:
            with errors:
                value = flat(*row)
            _Unwrap.apply(errors.watch, *errors.results)
            return value

        if self._fun.mode == "vmap":
            randomness = "error" if flat.draws is None else "same"
            return errors.outputs(torch.func.vmap(one, randomness=randomness)(x, *data), job)
        with errors:
            value = flat(x, *data)
        errors.watch(errors.results)
        return errors.outputs(value, job)

    def _alone(self, job: Job, x: Tensor, data: list[Tensor]) -> Outputs:
        with uncompiled(), _Errors(x) as errors:
            (value,) = self._fun.caller.in_time(Job.EAGER_OUTPUT, x, data)
        errors.watch(errors.results)
        return errors.outputs(value, job)


def doubt(value: Tensor, error: Tensor, eps: float) -> Tensor:
    """What is added to a value to rank it: twice its error, unless that is as small as usual."""
    return (2 * error - value.abs() * eps**0.6).nan_to_num(0.0, math.inf, 0.0).clamp_min(0)
