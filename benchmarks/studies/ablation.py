"""Each part of the default search turned off in turn, on problems that one descent does not solve.

--solvers names the parts, and "nothing" is the whole search. Evaluations are compared too, as they
do not depend on the machine's load. This study uses private parts of the package.
"""

import functools
import math

from benchmarks.measures import trial
from benchmarks.runner import Run, Study, print_solvers
from torch_cnmge import suite
from torch_cnmge._api.minimize import minimize_with
from torch_cnmge._search.default import Recipe
from torch_cnmge._search.operators.table import OPERATORS
from torch_cnmge._search.solvers import offer_bfgs, offer_lbfgs


def without(*names: str) -> Recipe:
    if unknown := set(names) - {op.name for op in OPERATORS}:
        raise ValueError(f"The search has no operator named {unknown.pop()!r}.")
    return Recipe(operators=[op for op in OPERATORS if op.name not in names])


RECIPES = {
    "nothing": Recipe(),
    # Fresh starts cannot be left out: a generation with no parents has no other children.
    **{op.name: without(op.name) for op in OPERATORS if op.name != "fresh"},
    "restarts": Recipe(restart_after=math.inf),
    "sparsity": Recipe(finds_sparsity=False),
    "squares": Recipe(finds_squares=False),
    "strategy": Recipe(has_strategy=False),
    "newton": without("coarse")._replace(solvers=(offer_bfgs, offer_lbfgs)),
}
SHIFTED = [
    *("ackley", "styblinski_tang", "schubert", "trefethen_4", "eggholder", "genhumps", "meyer3"),
    *("heart8ls", "methanb8", "chainwoo", "cosine", "fletchbv", "extended_hiebert"),
]
ROTATED = {"rastrigin": 6, "styblinski_tang": 16, "levy": 24, "griewank": 4}


@functools.cache
def problems(seed: int) -> dict[str, suite.Problem]:
    chosen = {name: suite.shifted(suite.get(name), seed) for name in SHIFTED}
    for name, n in ROTATED.items():
        chosen[f"rotated {name}"] = suite.rotated(suite.shifted(suite.get(name, n), seed), seed)
    chosen["cluster 19"] = suite.lennard_jones(19, seed)
    chosen["cluster 26"] = suite.lennard_jones(26, seed)
    return chosen


def measure(run: Run) -> dict:
    problem = problems(run.seed)[run.problem]
    minimize = functools.partial(minimize_with, RECIPES[run.solver])
    return vars(trial.run_once(trial.METERED, problem, run.cap, run.seed, minimize=minimize))


STUDY = Study(
    measure,
    lambda rows, options: print_solvers(rows, label="Without"),
    problems=lambda options: problems(0),
    solvers=RECIPES,
    seeds=range(3),
    cap=1.5,
    warm_up=lambda run: trial.warm_up(trial.METERED),
)
