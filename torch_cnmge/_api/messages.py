"""The sentences of `Result.message`: why the search stopped, and what is wrong with its answer."""

import numpy as np
from torch import Tensor

from .._arrays import to_host
from .._findings import NAMED, Finding, Flaw
from .._problem.layout import Layout
from .._status import MESSAGES, Status

_UNVERIFIED = "`x` was not confirmed to be a local minimum."
_FLAWS = {
    Flaw.NOISE: "The value is not reproducible: it changes by {error:.2g} from call to "
    "call, so {value:.6g} is a lucky draw. Pass samples='fresh' to minimise its mean, or call "
    ".eval() on modules with dropout.",
    Flaw.ROUNDING: "The value {value:.6g} is not resolved above its rounding error of about "
    "{error:.2g}{at}. {finer} a form of `fun` in which large terms do not cancel, or give "
    "`bounds`.",
    Flaw.RUNAWAY: "It goes on falling as these variables run away: {variables}. Give them `bounds` "
    "or a prior, or see `minima` for the proper local minima that were met.",
    Flaw.POLE: "`fun` has a singularity{at}. Give `bounds` or a repulsive term that keeps it "
    "out, or see `minima` for the local minima that were met.",
    Flaw.PLATEAU: "`x` is no minimum: the gradient shows a slope{at}, and the precision of the "
    "values hides it. {finer} a start of the right order of magnitude, and take any large "
    "constant out of `fun`. If the lowest value lies at infinity, give `bounds`.",
    Flaw.NARROW: "`x` is not resolved: one rounding of it changes the value{at}. {finer} "
    "variables that are measured from nearer to this point.",
    Flaw.ASYMPTOTE: "`x` is no minimum: the sum of squares creeps toward a limit as these "
    "variables run away: {variables}. Give them `bounds`, or see `minima` for the proper local "
    "minima that were met. If the data lie far from zero, measure them from their mean.",
    Flaw.GRADIENT: _UNVERIFIED + " On fresh samples, its gradient is more than their noise "
    "explains, most of all{at}. Search for longer, or call again from `x`.",
    Flaw.OVERFIT: "`x` fits its fixed draws far better than it fits fresh ones. Raise `samples`, "
    "or pass samples='fresh'.",
    Flaw.SLOPE: _UNVERIFIED + " It was still going downhill{at}. Call again from `x`. If the "
    "lowest value lies at infinity, give `bounds`, a small penalty or `gtol`.",
}
_REJECTED = "A value of {value:.6g}{at} was rejected, as its rounding error is about {error:.2g}."
_NO_LIMIT = "The value falls without limit."


def explain(
    layout: Layout, status: Status, success: bool, finding: Finding, rejected: Finding
) -> str:
    """The message of one problem, from the findings on its answer and on a rejected point."""
    parts = [MESSAGES[status]]
    has_no_limit = finding.flaw in (Flaw.RUNAWAY, Flaw.POLE)
    if has_no_limit and not success:
        parts = [] if status == Status.UNBOUNDED else parts
        parts += [_NO_LIMIT, _fill(_FLAWS[finding.flaw], finding, layout)]
    elif not success and status not in (Status.UNBOUNDED, Status.NONFINITE, Status.INFEASIBLE):
        is_known = finding.flaw != Flaw.NONE
        parts.append(_fill(_FLAWS[finding.flaw], finding, layout) if is_known else _UNVERIFIED)
    if rejected.flaw != Flaw.NONE:
        parts.append(_fill(_REJECTED, rejected, layout))
    return " ".join(parts)


def evidence(found: int, tried: int) -> str:
    """A sentence on how many of the independent starts found the answer."""
    if tried < 2:
        return ""
    if found == 0:
        return f" The answer came from other minima, and from none of {tried} independent starts."
    return f" The answer was found by {found} of {tried} starts."


def on_bounds(layout: Layout, sides: Tensor, is_batch: bool) -> str:
    """A sentence on the variables of a fit that `sides` (problems, n) marks."""
    problems, places = np.nonzero(to_host(sides))
    if len(problems) == 0:
        return ""
    names = [layout.name_of(int(place)) for place in places[problems == problems[0]][: NAMED + 1]]
    listed = ", ".join(names[:NAMED]) + ", ..." * (len(names) > NAMED)
    where = f" in {len(set(problems))} problems (first: {problems[0]})" * is_batch
    return f" On a bound{where}: {listed}. `stderr` ignores bounds, and `intervals` respects them."


def too_few(variables: int) -> str:
    return (
        f" `fun` returns one number for {variables} variables, so there are no standard errors. "
        "Return the residuals themselves, and not their sum of squares."
    )


def sampling(errors: np.ndarray, is_batch: bool) -> str:
    """A sentence on the standard `errors` (problems,) of values that are means on fresh samples."""
    if np.isnan(errors).all():
        return " The budget left no samples to assess `x`, so `fun` is only a rough estimate."
    subject = "a median standard error" if is_batch else "a standard error"
    error = np.nanmedian(errors)
    return f" `fun` is a mean over new samples, with {subject} of {error:.2g}."


def tally(status: np.ndarray, success: np.ndarray) -> str:
    """A sentence that counts the problems of a batch by their status."""
    kinds, counts = np.unique(status, return_counts=True)
    parts = ", ".join(f"{k} {Status(s).name}" for s, k in zip(kinds, counts, strict=True))
    return f"{success.sum()} of {len(status)} problems succeeded: {parts}."


def _fill(text: str, finding: Finding, layout: Layout) -> str:
    variables = ", ".join(f"{layout.name_of(place)} = {x:.6g}" for place, x in finding.variables)
    return text.format(
        value=finding.value,
        error=finding.error,
        variables=variables,
        at=f" at {variables}" if variables else "",
        finer="Use float64 or" if layout.eps > 1e-10 else "Use",
    )
