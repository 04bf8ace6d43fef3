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
        The value at `x`, as a 0-d tensor.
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
    _fit: Any = None  # The `Uncertainty` of a fit, which computes the three properties below.

    @property
    def residuals(self) -> Any:
        """From `least_squares`: what `fun` returns at `x`."""
        return self._of_fit("residuals").residuals

    @property
    def covariance(self) -> Tensor:
        """From `least_squares`: the (n, n) covariance of the flattened variables."""
        return self._of_fit("covariance").covariance

    @property
    def stderr(self) -> Any:
        """From `least_squares`: the standard error of each variable, in the structure of `x`."""
        return self._of_fit("stderr").stderr

    def _of_fit(self, name: str) -> Any:
        if self._fit is None:
            raise AttributeError(f"Only a result of `least_squares` has `{name}`.")
        return self._fit

    def __repr__(self) -> str:
        status = self.status.name if isinstance(self.status, Status) else _brief(self.status)
        is_one_problem = isinstance(self.minima, Points)
        rows = {
            "message": self.message,
            "success": _brief(self.success),
            "status": status,
            "fun": _brief(self.fun),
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
        return "\n".join(["Result", *lines])


class MinimaByProblem(Sequence[Points]):
    """The `minima` of a batch. Each problem's `Points` is built when it is asked for."""

    _classifier: Callable[[int], Classifier] | None = None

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
