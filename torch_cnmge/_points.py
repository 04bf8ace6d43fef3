"""A set of stationary points or roots, and the connections between its minima."""

import heapq
import math
import operator
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._problem.layout import Layout
from ._status import MESSAGES, STILL_RUNNING, Status

# Maps flat points (k, n) to their index (k,) and their number of zero modes (k,).
Classifier = Callable[[Tensor], tuple[Tensor, Tensor]]
# Maps flat minima and saddles to all the minima, and to the two that each saddle joins (k, 2).
Connector = Callable[[Tensor, Tensor], tuple["Points", Tensor]]

_SETTLED = "The search stopped finding new points. There may be more."
_ROWS_SHOWN, _ENTRIES_SHOWN = 10, 4


class Points:
    """Distinct points, in ascending order of `fun`. No search can tell that a set is complete.

    Indexing with an integer, a slice, a mask or indices gives `Points` again. Pickling and
    `torch.save` keep all that has been computed, and leave out the function.

    Attributes
    ----------
    fun
        (k,) the values. For roots, the Euclidean norm of the residual.
    grad_norm
        (k,) the largest entry of the gradient, or of the residual.
    status
        Why the search stopped.
    nfev, nhev
        Points at which the search evaluated `fun`, and its products with a Hessian or Jacobian.
    """

    def __init__(
        self,
        layout: Layout,
        flat: Tensor,
        fun: Tensor,
        grad_norm: Tensor,
        *,
        status: Status,
        nfev: int,
        nhev: int,
        classify: Classifier | None = None,
        spectrum: tuple[Tensor, Tensor] | None = None,
        connect: Connector | None = None,
        running: bool = False,
    ) -> None:
        self._layout, self._flat, self._classify = layout, flat, classify
        self._spectrum, self._connect, self._running = spectrum, connect, running
        self._connections: Connections | None = None
        self.fun, self.grad_norm = fun, grad_norm
        self.status, self.nfev, self.nhev = status, nfev, nhev

    def __len__(self) -> int:
        return len(self.fun)

    def __getitem__(self, which: Any) -> "Points":
        rows = torch.arange(len(self), device=self.fun.device)[which].reshape(-1).unique()
        spectrum = self._spectrum and (self._spectrum[0][rows], self._spectrum[1][rows])
        return Points(
            *(self._layout, self._flat[rows], self.fun[rows], self.grad_norm[rows]),
            status=self.status,
            nfev=self.nfev,
            nhev=self.nhev,
            classify=self._classify,
            spectrum=spectrum,
            connect=self._connect,
            running=self._running,
        )

    @property
    def x(self) -> Any:
        """The points in the structure of `x0`, each tensor with a leading dimension k."""
        return self._layout.unflatten(self._flat)

    @property
    def index(self) -> Tensor:
        """(k,) how many eigenvalues of the Hessian are negative: 0 at a minimum.

        For roots, how many eigenvalues of the Jacobian have a negative real part.
        """
        return self._classified()[0]

    @property
    def zero_modes(self) -> Tensor:
        """(k,) how many eigenvalues are zero, through a symmetry or a degenerate point."""
        return self._classified()[1]

    @property
    def minima(self) -> "Points":
        """The points of index 0. With zero modes, second derivatives cannot prove them minima."""
        return self[self.index == 0]

    @property
    def saddles(self) -> "Points":
        """The points of index 1, which are the passes between minima."""
        return self[self.index == 1]

    @property
    def message(self) -> str:
        """Why the search stopped, and what to do about it."""
        if self._running:
            return STILL_RUNNING
        return _SETTLED if self.status == Status.SETTLED else MESSAGES[self.status]

    def connections(self) -> "Connections":
        """Descend both ways from each saddle, to find which minima it joins.

        This evaluates `fun` at the first call, outside the budgets of the search.
        """
        if self._connections is None:
            if self._connect is None:
                raise RuntimeError(
                    "Connections need the function, which only the result of `stationary_points` "
                    "holds, and only until it is saved. Call .connections() before saving."
                )
            saddles = self.saddles
            minima, pairs = self._connect(self.minima._flat, saddles._flat)
            self._connections = Connections(minima, saddles, pairs)
        return self._connections

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_classify": None, "_connect": None}

    def __repr__(self) -> str:
        shown = self[:_ROWS_SHOWN]
        columns = {
            "": [str(row) for row in range(len(shown))],
            "fun": [f"{value:.8g}" for value in shown.fun.tolist()],
            "grad_norm": [f"{value:.1e}" for value in shown.grad_norm.tolist()],
        }
        title = f"Points: {len(self)} from {self.nfev:,} evaluations"
        if self._spectrum is not None and len(self):  # Printing must not cost a Hessian.
            columns["index"] = [str(count) for count in shown.index.tolist()]
            columns["zero_modes"] = [str(count) for count in shown.zero_modes.tolist()]
            counts = self.index.bincount().tolist()
            parts = [f"{count} of index {k}" for k, count in enumerate(counts) if count]
            title += f" ({', '.join(parts[:6])}{', ...' * (len(parts) > 6)})"
        cut = ", ..." * (self._layout.n > _ENTRIES_SHOWN)
        rows = shown._flat[:, :_ENTRIES_SHOWN].tolist()
        places = ["x", *(f"[{', '.join(f'{v:.6g}' for v in row)}{cut}]" for row in rows)]
        cells = [[name, *column] for name, column in columns.items()]
        cells = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        table = ["  ".join(row) for row in zip(*cells, places, strict=True)] if rows else []
        more = [f"... and {len(self) - len(shown)} more"] * (len(self) > len(shown))
        return "\n".join([title, *table, *more, *textwrap.wrap(self.message, 88)])

    def _classified(self) -> tuple[Tensor, Tensor]:
        if self._spectrum is None:
            if len(self) == 0:
                self._spectrum = self.fun.long(), self.fun.long()
            elif self._classify is None:
                raise RuntimeError(
                    "`index` and `zero_modes` need the function, which is not saved with the "
                    "points. Read one of them before saving."
                )
            else:
                self._spectrum = self._classify(self._flat)
        return self._spectrum


@dataclass(frozen=True, eq=False, repr=False)
class Connections:
    """The graph whose nodes are minima and whose edges are saddles.

    Attributes
    ----------
    minima
        Those that were known and those that the descents found, in ascending order of value.
    saddles
        The points of index 1, in ascending order of value.
    pairs
        (saddles, 2) the rows of `minima` that each saddle joins, the lower first. A side that left
        the box or never came to rest has -1. With a `key`, a saddle can join a minimum to a copy.
    """

    minima: Points
    saddles: Points
    pairs: Tensor

    def path(self, start: int, end: int) -> list[int] | None:
        """The rows of `saddles` on a way between two minima whose highest saddle is lowest.

        `None` if the known saddles do not connect them.
        """
        start, end = self._row(start, "start"), self._row(end, "end")
        exits: dict[int, list[tuple[int, int]]] = {}
        for saddle, (a, b) in enumerate(self.pairs.tolist()):
            if a >= 0:
                exits.setdefault(a, []).append((saddle, b))
                exits.setdefault(b, []).append((saddle, a))
        # Saddles are in ascending order, so a row stands for a height.
        queue: list[tuple[int, int, int, list[int]]] = [(-1, 0, start, [])]
        seen = set()
        while queue:
            top, steps, minimum, way = heapq.heappop(queue)
            if minimum == end:
                return way
            if minimum not in seen:
                seen.add(minimum)
                for saddle, other in exits.get(minimum, []):
                    heapq.heappush(queue, (max(top, saddle), steps + 1, other, [*way, saddle]))
        return None

    def barrier(self, start: int, end: int) -> float:
        """The least climb above minimum `start` that reaches `end`; infinite if none is known."""
        way = self.path(start, end)
        if way is None:
            return math.inf
        return float(self.saddles.fun[max(way)] - self.minima.fun[start]) if way else 0.0

    def __repr__(self) -> str:
        edges = zip(self.saddles.fun[:_ROWS_SHOWN].tolist(), self.pairs.tolist(), strict=False)
        lines = [f"{a:4} - {b:<4} over {height:.8g}" for height, (a, b) in edges]
        more = [f"... and {len(self.pairs) - len(lines)} more"] * (len(self.pairs) > len(lines))
        title = f"Connections: {len(self.minima)} minima, {len(self.saddles)} saddles"
        return "\n".join([title, *lines, *more])

    def _row(self, row: int, name: str) -> int:
        count = len(self.minima)
        if not -count <= operator.index(row) < count:
            raise IndexError(f"`{name}` is {row}, but there are {count} minima.")
        return operator.index(row) % count
