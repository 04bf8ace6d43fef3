import math
import pickle

import pytest
import torch
from batch.cases import bowl, centres, contents, rastrigin, start

from benchmarks.problems import oscillations
from torch_cnmge import Bounds, Constraint, Options, Status, least_squares_batch, minimize_batch


class Tally:
    """A vectorised objective that counts the rows of each problem, from outside the solver."""

    def __init__(self, fun, problems):
        self.fun, self.calls = torch.func.vmap(fun), []
        self.problems = torch.arange(problems)

    def __call__(self, x, problem, *args):
        self.calls.append(problem.bincount(minlength=len(self.problems)))
        return self.fun(x, *args)

    def solve(self, x0, *args, **keywords):
        return minimize_batch(self, x0, args=(self.problems, *args), vectorized=True, **keywords)

    @property
    def rows(self):
        return sum(self.calls)


def test_each_problem_reaches_its_own_global_minimum(device):
    x0, wanted = start(12, 2).to(device), centres(12).to(device)
    result = minimize_batch(rastrigin, x0, args=(wanted,), bounds=(-4, 4))
    torch.testing.assert_close(result.x, wanted, atol=1e-6, rtol=0)
    assert result.success.all()
    assert (result.status == Status.SETTLED).all()
    assert result.fun.shape == result.maxcv.shape == result.status.shape == (12,)
    assert result.grad.shape == (12, 2)
    assert result.history.fun.shape == (result.nit, 12)
    assert {t.device for t in (result.x, result.fun, result.success, result.status)} == {x0.device}
    assert (x0 == 2).all()


def test_damped_oscillations_are_fitted():
    fits = oscillations.make_fits(128)
    assert fits.solved(oscillations.solve_batch(fits).fun) >= 0.99
    assert (
        fits.solved(torch.vmap(oscillations.residuals)(fits.x0, fits.t, fits.y).square().sum(1))
        == 0
    )


def test_problems_share_calls_and_the_counts_are_exact():
    tally = Tally(bowl, 40)
    result = tally.solve(start(40, 2), centres(40), patience=1)
    assert result.nfev == tally.rows.sum()
    assert [points.nfev for points in result.minima] == tally.rows.tolist()
    assert any((rows > 0).all() for rows in tally.calls)


def test_structures_in_x0_and_args_are_split_by_problem():
    def fun(x, data, power):
        return (x["a"] - data["a"]) ** power + (x["b"] - data["rest"][0]).square().sum()

    data = {"a": torch.tensor([1.0, 2.0, 3.0]), "rest": [centres(3, 4).float().view(3, 2, 2)]}
    x0 = {"a": torch.zeros(3), "b": torch.zeros(3, 2, 2)}
    result = minimize_batch(fun, x0, args=(data, 2), patience=1)
    torch.testing.assert_close(result.x, {"a": data["a"], "b": data["rest"][0]}, atol=1e-4, rtol=0)


def test_each_problem_stays_inside_its_own_bounds():
    lower = centres(6)

    def fun(x, lower):
        assert ((x >= lower) & (x <= lower + 1)).all()
        return x[:, 0] - x[:, 1]

    bounds = Bounds(lower, lower + 1)
    result = minimize_batch(fun, start(6, 2), args=(lower,), bounds=bounds, vectorized=True)
    assert torch.equal(result.x, lower + torch.tensor([0, 1]))
    assert result.success.all()


def test_a_problem_that_meets_its_own_target_costs_nothing_more():
    tally, target = Tally(rastrigin, 3), torch.tensor([1e3, 1e-6, -1.0], dtype=torch.float64)
    result = tally.solve(start(3, 2), centres(3), target=target, patience=3)
    assert result.status.tolist() == [Status.TARGET, Status.TARGET, Status.SETTLED]
    assert (result.fun[:2] <= target[:2]).all()
    assert tally.rows[0] == 1  # Its start is low enough.
    assert tally.rows[1] < tally.rows[2]
    assert tally.calls[-1][:2].tolist() == [0, 0]


@pytest.mark.parametrize("jac", [None, "finite-difference"])
@pytest.mark.parametrize("cap", [1, 7, 150])
def test_max_evals_is_a_cap_for_each_problem(cap, jac):
    tally = Tally(rastrigin, 5)
    result = tally.solve(start(5, 2), centres(5), max_evals=cap, jac=jac, patience=math.inf)
    assert tally.rows.tolist() == [cap] * 5
    assert (result.status == Status.MAX_EVALS).all()
    torch.testing.assert_close(result.fun, tally.fun(result.x, centres(5)))


@pytest.mark.parametrize("bad", [0, 2])
def test_a_nan_or_unbounded_problem_fails_alone(bad):
    def fun(x, centre, sign):
        return sign * bowl(x, centre)

    sign = torch.ones(5, dtype=torch.float64)
    sign[bad], sign[3] = math.nan, -1
    result = minimize_batch(fun, start(5, 2), args=(centres(5), sign))
    assert result.status[[bad, 3]].tolist() == [Status.NONFINITE, Status.UNBOUNDED]
    assert torch.equal(result.success, sign > 0)
    torch.testing.assert_close(result.x[sign > 0], centres(5)[sign > 0])
    assert len(result.minima[bad]) == 0
    assert "3 of 5 problems succeeded" in result.message


def test_a_batch_over_the_memory_cap_runs_in_chunks():
    tally = Tally(bowl, 60)
    result = tally.solve(start(60, 2), centres(60), patience=1, options=Options(max_memory=1e6))
    torch.testing.assert_close(result.x, centres(60))
    descents = [rows for rows in tally.calls if rows.max() > 2]
    assert max(int((rows > 0).sum()) for rows in descents) < 60


def test_minima_are_those_of_each_problem():
    def wells(x, width):
        return ((x / width) ** 2 - 1).square().sum()

    width = torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64)
    result = minimize_batch(wells, start(3, 1), args=(width,), bounds=(-3, 3))
    assert len(result.minima) == 3
    for points, w in zip(result.minima, width.tolist(), strict=True):
        assert sorted(points.x.flatten().tolist()) == pytest.approx([-w, w], abs=1e-4)
    assert torch.equal(result.minima[-1].x, result.minima[1:][1].x)
    assert contents(pickle.loads(pickle.dumps(result))) == contents(result)


def test_minima_are_classified_with_the_args_of_their_own_problem():
    def fun(x, weights):
        return (weights * x * x).sum()

    weights = torch.tensor([[1.0, 1.0], [1.0, 0.0]], dtype=torch.float64)
    result = minimize_batch(fun, start(2, 2), args=(weights,), patience=1)
    assert [int(points.zero_modes[0]) for points in result.minima] == [0, 1]


def test_constraints_hold_in_every_problem():
    circle = Constraint(lambda x: x.square().sum(), 1, 1)
    result = minimize_batch(bowl, start(3, 2), args=(centres(3),), constraints=circle, patience=0)
    nearest = centres(3) / centres(3).norm(dim=1, keepdim=True)
    torch.testing.assert_close(result.x, nearest, atol=1e-5, rtol=0)


def test_a_batch_of_one_keeps_its_leading_dimension():
    result = minimize_batch(bowl, start(1, 2), args=(centres(1),), patience=1)
    torch.testing.assert_close(result.x, centres(1))
    assert result.success.tolist() == [True]


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("args", {"args": (centres(4),)}),
        ("args", {"args": (torch.tensor(1.0),)}),
        ("bounds", {"bounds": Bounds(centres(4), None)}),
        ("target", {"target": torch.zeros(4)}),
        ("x0", {"x0": [start(3, 2), start(4, 2)]}),
    ],
)
def test_a_leading_size_that_does_not_match_is_an_error_that_names_it(name, keywords):
    with pytest.raises(ValueError, match=f"`{name}`"):
        minimize_batch(pytest.fail, **{"x0": start(3, 2), **keywords})


def test_a_problem_of_a_large_batch_that_x0_takes_to_its_target_gets_no_other_start():
    tally = Tally(bowl, 3000)
    result = tally.solve(start(3000, 2), centres(3000), target=1e-8)
    assert (result.status == Status.TARGET).all()
    assert result.starts_tried.max() <= 1


def test_starts_that_agree_above_zero_do_not_end_a_problem_among_exact_fits():
    def residuals(x, root):  # A wide false basin at -2, and the root in a narrower one.
        return (x - root) * ((x + 2).square() + 0.1).sqrt() * (1 + (x - root).square()) ** -0.4

    roots = torch.linspace(3, 4, 3000, dtype=torch.float64).unsqueeze(1)
    x0 = roots + 0.1
    x0[::10] = -2.0
    result = least_squares_batch(residuals, x0, args=(roots,), bounds=(-12, 5))
    assert (result.fun < 1e-12).double().mean() >= 0.999
