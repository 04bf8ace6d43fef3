"""The paper's suite, moved so that no start is in line with its optimum."""

import functools
import math

from torch_cnmge import suite

# The option that chooses the shifts, for the `settings` of a study.
SHIFT_SEED = {
    "--shift-seed": {"nargs": "+", "type": int, "default": [0], "help": "moves the problems"}
}


@functools.cache
def problems(seed: int) -> dict[str, suite.Problem]:
    """The 145 problems that have a minimum, by name."""
    plain = map(suite.get, suite.names())
    return {p.name: suite.shifted(p, seed) for p in plain if math.isfinite(p.f_best)}
