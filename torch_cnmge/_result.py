"""What `minimize` returns."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arrays import to_host
from ._points import Classifier, Points
from ._problem.layout import Layout
from ._status import Status

_ROWS = 30  # Of a printed table.
_ON_BOUND = {-1: "on its lower bound", 0: "", 1: "on its upper bound"}


class NoErrorBars(AttributeError, ValueError):
    """Errors were asked of a plain minimum. As an `AttributeError`, it lets `hasattr` work."""


@dataclass(frozen=True, eq=False)
class History:
    """The progress of a search, with an entry for each generation, even an unfinished one.

    Attributes
    ----------
    fun
        (nit,) the best value so far; (nit, problems) for a batch.
    nfev
        (nit,) the evaluations so far.
    """

    fun: Tensor
    nfev: Tensor

    def __len__(self) -> int:
        return len(self.nfev)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The best point that a search saw. Every field is there on every exit.

    From `minimize_batch`, `x`, `fun`, `grad`, `success`, `status` and `maxcv` gain a leading
    dimension, `minima` is a sequence with one `Points` for each problem, and counts are totals.

    Attributes
    ----------
    x
        In the structure of `x0`; for a module, a dict by parameter name, which
        `module.load_state_dict(result.x, strict=False)` loads.
    fun
        The value at `x`, as a 0-d tensor. For a random function, its mean on fresh samples.
    grad
        The gradient of `fun` at `x`, in the structure of `x`. NaN if a budget ended the run before
        `jac` was evaluated there.
    success
        Whether `x` is feasible, its value is reproducible and resolved above its rounding error,
        and it is a local minimum or at the target. It does not claim that the minimum is global.
    status, message
        Why the search stopped, and what to do about it.
    nfev, njev, nhev
        Points at which `fun` was evaluated, gradients, and Hessian-vector products. A dense exact
        Hessian is n products.
    nit
        Generations.
    maxcv
        The largest violation of a constraint at `x`.
    minima
        The lowest distinct local minima that were met.
    history
        The best value after each generation.
    times_found, starts_tried
        The descents from independent starts that ended at this value, and all such descents. In a
        batch both have an entry for each problem. `method="paper"` has no such starts.
    engine
        What made most of the evaluations: `"native"` (machine code), `"torch"` (batched
        operations) or `"loop"` (one point a call). The log says why a quicker one was not used.
    score
        The value of the keyword `score` at `x`, or `None` if that was not given.
    """

    x: Any
    fun: Tensor
    grad: Any
    success: bool | Tensor
    status: Status | Tensor
    message: str
    nfev: int
    njev: int
    nhev: int
    nit: int
    maxcv: Tensor
    minima: Points | Sequence[Points]
    history: History
    times_found: int | Tensor = 0
    starts_tried: int | Tensor = 0
    engine: str = "torch"
    score: Tensor | None = None
    _fit: Any = None  # The `Uncertainty` of a fit or a likelihood.

    @property
    def residuals(self) -> Any:
        """From `least_squares`: what `fun` returns at `x`."""
        if self._fit is None:
            raise NoErrorBars("Only a result of `least_squares` has `residuals`.")
        return self._fit.residuals

    @property
    def covariance(self) -> Tensor:
        """Of a fit or a likelihood: the (n, n) covariance of the flattened variables."""
        return self._errors("covariance").covariance

    @property
    def stderr(self) -> Any:
        """Of a fit or a likelihood: the standard error of each variable, structured as `x` is."""
        return self._errors("stderr").stderr

    def propagate(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Of a fit or a likelihood: the value of `g(x)`, and its standard error to first order.

        Parameters
        ----------
        g
            A torch function of one point, in the structure of `x`, even in a batch. It returns a
            tensor, or nested containers of tensors.

        Returns
        -------
        value, error
            Both in the structure of `g(x)`. In a batch, the problems are along dimension 0.
        """
        errors, layout = self._errors("propagate"), self._layout
        x = layout.flatten_point(self.x, "x", tuple(self.fun.shape)).detach().reshape(-1, layout.n)
        return errors.propagate(g, layout, x, self.fun.ndim > 0)

    def intervals(self, level: float = 0.95) -> tuple[Any, Any]:
        """Of a fit or a likelihood: a confidence interval for each variable, by profile likelihood.

        The limit on a profile is that of χ² for a likelihood or with `absolute_sigma`, and
        otherwise that of the F test. This evaluates `fun`, outside the budgets of the search. It
        warns if a profile finds a lower minimum.

        Parameters
        ----------
        level
            The chance that an interval holds the true value.

        Returns
        -------
        lower, upper
            Both in the structure of `x`. A side that the data do not limit is the variable's
            bound, or infinite.
        """
        ends = self._errors("intervals").intervals(level)
        lower, upper = (ends if self.fun.ndim else ends[0]).unbind(-1)
        layout = self._layout
        return layout.unflatten(lower, typed=False), layout.unflatten(upper, typed=False)

    @property
    def _layout(self) -> Layout:
        return self.minima._layout  # type: ignore[union-attr]

    def _errors(self, name: str) -> Any:
        if self._fit is None:
            raise NoErrorBars(
                f"Only a result of `least_squares` has `{name}`, or one of `minimize` with "
                "likelihood=True, where `fun` is a negative log-likelihood."
            )
        return self._fit

    def _table(self) -> list[str]:
        """A line for each variable of a single fit. Printing must not call `fun`."""
        if self._fit is None or self.fun.ndim or not self._fit.is_computed:
            return []
        layout, sides = self._layout, self._fit.on_bounds
        values, errors = (layout.flatten(t, "x")[:_ROWS].tolist() for t in (self.x, self.stderr))
        rows = [("variable", "value", "stderr", "")]
        for place, (value, error) in enumerate(zip(values, errors, strict=True)):
            remark = _ON_BOUND[0 if sides is None else int(sides[0, place])]
            # The value keeps enough digits to show its error.
            ratio = abs(value) / error if 0 < error < abs(value) < math.inf else 1.0
            digits = min(max(6, 3 + int(math.log10(ratio))), 17)
            rows.append((layout.name_of(place), f"{value:.{digits}g}", f"{error:.3g}", remark))
        a, b, c = (max(len(row[column]) for row in rows) for column in range(3))
        lines = [f"  {r[0]:<{a}}  {r[1]:>{b}}  {r[2]:>{c}}  {r[3]}".rstrip() for r in rows]
        return ["", *lines, *[f"  ... and {layout.n - _ROWS} more"] * (layout.n > _ROWS)]

    def __repr__(self) -> str:
        status = self.status.name if isinstance(self.status, Status) else _brief(self.status)
        is_one_problem = isinstance(self.minima, Points)
        rows = {
            "message": self.message,
            "success": _brief(self.success),
            "status": status,
            "fun": _brief(self.fun),
            **({} if self.score is None else {"score": _brief(self.score)}),
            "x": _brief(self.x),
            "maxcv": _brief(self.maxcv),
            "minima": f"{len(self.minima)} {'found' if is_one_problem else 'sets'}",
            "counts": f"nit={self.nit} nfev={self.nfev} njev={self.njev} nhev={self.nhev}",
            "engine": self.engine,
        }
        lines = (
            textwrap.fill(text, 88, initial_indent=f"{name:>9}: ", subsequent_indent=" " * 11)
            for name, text in rows.items()
        )
        return "\n".join(["Result", *lines, *self._table()])


class MinimaByProblem(Sequence[Points]):
    """The `minima` of a batch. Each problem's `Points` is built when it is asked for."""

    _classifier: Callable[[int], Classifier] | None = None  # Older pickles lack this attribute.

    def __init__(
        self,
        layout: Layout,
        pool: Sequence[Tensor],
        status: np.ndarray,
        nfev: np.ndarray,
        nhev: int,
        classifier: Callable[[int], Classifier],
    ) -> None:
        self._layout, self._pool = layout, [tensor.clone() for tensor in pool]  # x, f, grad_norm
        self._status, self._nfev, self._nhev, self._classifier = status, nfev, nhev, classifier

    def __len__(self) -> int:
        return len(self._status)

    def __getitem__(self, problem: Any) -> Any:
        if isinstance(problem, slice):
            return [self[i] for i in range(len(self))[problem]]
        problem = range(len(self))[problem]
        count = int(to_host(self._pool[1][problem] < math.inf).sum())
        return Points(
            self._layout,
            *(tensor[problem, :count] for tensor in self._pool),
            status=Status(self._status[problem]),
            nfev=int(self._nfev[problem]),
            nhev=self._nhev,
            classify=self._classifier and self._classifier(problem),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_classifier": None}  # The user's function may not be picklable.


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a search. `result` holds the best so far, or the points found so far."""

    def __init__(self, result: Result | Points) -> None:
        super().__init__("The search was interrupted; the best so far is in `.result`.")
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result,)


def _brief(value: Any, limit: int = 160) -> str:
    """One short line, however large `value` is."""
    if isinstance(value, Mapping):
        text = "{" + ", ".join(f"{key!r}: {_brief(item)}" for key, item in value.items()) + "}"
    elif isinstance(value, (list, tuple)):
        text = "[" + ", ".join(map(_brief, value)) + "]"
    elif isinstance(value, Tensor):
        digits = 10 if value.dtype == torch.float64 and value.ndim == 0 else 6
        shown = value.detach().flatten()[:6].tolist()
        text = ", ".join(str(v) if isinstance(v, int) else f"{v:.{digits}g}" for v in shown)
        if value.ndim > 1 or value.numel() > len(shown):
            text = f"[{text}{', ...' * (value.numel() > len(shown))}] shape {tuple(value.shape)}"
        elif value.ndim == 1:
            text = f"[{text}]"
    else:
        text = str(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."
