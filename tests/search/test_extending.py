"""A new solver or operator is its own code and one line in a table."""

from dataclasses import dataclass, replace

import torch
from gates import assert_near, bowl, double

from torch_cnmge import Constraint
from torch_cnmge._api.minimize import minimize_with
from torch_cnmge._local.descent import Cost, Descent, DescentState
from torch_cnmge._local.solver import Proposal
from torch_cnmge._search.default import Recipe
from torch_cnmge._search.operators.table import OPERATORS, Operator
from torch_cnmge._search.solvers import SOLVERS, Stage


@dataclass
class State(DescentState):
    rate: torch.Tensor  # (lanes, 1)


@dataclass(frozen=True, kw_only=True)
class SteepestDescent(Descent):
    cost = Cost(order=1, gradients=1, vectors=6)

    def start(self, first, lanes):
        rate = torch.full_like(first.x[:, :1], 0.1)
        return State(lanes, *first, first.x, rate, rate)

    def propose(self, state):
        return Proposal(state.x - state.rate * state.g)

    def update(self, state, proposal, trial):
        move, better = trial.x - state.x, (trial.f < state.f).unsqueeze(1)
        x, g = trial.x.where(better, state.x), trial.g.where(better, state.g)
        change, rate = (state.g * move).sum(1, True), state.rate * torch.where(better, 1.5, 0.3)
        return replace(
            state, x=x, f=trial.f.fmin(state.f), g=g, move=move, predicted_change=change, rate=rate
        )


def offer_steepest_descent(request):
    return None if request.stage is Stage.KINK else SteepestDescent(rounds=200)


def test_a_new_solver_runs_every_stage_with_and_without_constraints():
    recipe = Recipe(solvers=(offer_steepest_descent, *SOLVERS))
    result = minimize_with(recipe, bowl, double(0.5, 3), patience=0)
    assert result.success and result.nhev == 0  # Newton would have polished it otherwise.
    assert_near(result.x, 2)
    limit = Constraint(lambda x: x[0], upper=1.0)
    result = minimize_with(recipe, bowl, double(0.5, 3), patience=0, constraints=limit)
    assert_near(result.x, [1, 2], tol=1e-3)


def test_a_new_operator_finds_what_the_others_cannot():
    def needle(x):
        return bowl(x).clamp_max(5) - 9 * (-1e6 * (x + 2000).square().sum()).exp()

    def mirror(ctx, count):
        return -1000 * ctx.parent(count).round()

    recipe = Recipe(operators=(*OPERATORS, Operator("mirror", mirror)))
    assert_near(minimize_with(Recipe(), needle, double(0.5, 3), patience=2).x, 2)
    assert_near(minimize_with(recipe, needle, double(0.5, 3), patience=2).x, -2000)
