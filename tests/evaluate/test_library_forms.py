"""`jac=True`, `samples` and tensor subclasses."""

import math
import re
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from gates import WELL, assert_near, bowl, double, notices, wells
from torch import nn
from torch.distributions import Gamma, Normal
from torch.utils.checkpoint import checkpoint

from torch_cnmge import minimize, minimize_batch, stationary_points

X0 = double(0.5, 3, 1)


def both(x):
    return wells(x), 2 * x**3 - 16 * x + 2.5


def test_a_simulator_is_called_once_a_point():
    points = []

    def simulator(x):
        points.append(np.asarray(x).copy())
        value, grad = both(points[-1])
        return float(value), grad

    result = minimize(simulator, X0.numpy(), jac=True, vectorized=False, target=-117.498)
    assert_near(result.x, WELL, 1e-2)
    assert result.nfev == result.njev == len(points)


def test_a_returned_gradient_has_the_structure_of_x0():
    def fun(x):
        (first, a), (second, b) = both(x["a"]), both(x["b"])
        return first + second, {"a": a, "b": b}

    result = minimize(fun, {"a": X0, "b": X0[:1]}, jac=True)
    assert result.success
    assert_near(torch.cat(list(result.x.values())), WELL)


def test_the_other_entry_points_take_a_pair():
    assert_near(minimize_batch(both, X0.expand(4, 3), jac=True).x, WELL)
    assert len(stationary_points(both, X0[:2], index=0, jac=True, bounds=(-5, 5))) == 4
    assert_near(minimize(both, X0[:2], jac=True, method="paper").x, WELL)


def test_a_force_in_place_of_a_gradient_gets_a_warning():
    with notices() as said:
        minimize(lambda x: (bowl(x), -2 * (x - 2)), X0, jac=True, patience=0)
    assert "negative of a gradient" in said[0]


def elbo(x):
    """Lowest, with infinitely many draws, where the guide is the target: N(3, 0.5)."""
    guide = Normal(x[0], x[1].exp())
    z = guide.rsample()
    return guide.log_prob(z) - Normal(3.0, 0.5).log_prob(z)


@pytest.mark.parametrize("vectorized", [None, False])
def test_samples_minimise_a_mean_over_fixed_draws(vectorized):
    seen = set()

    def fun(x):
        noise = torch.randn(3, dtype=x.dtype)
        seen.add(tuple(noise.tolist()))
        return (x - noise).square().sum()

    before = torch.get_rng_state()
    result = minimize(fun, X0, samples=5, vectorized=vectorized, patience=0)
    assert torch.equal(before, torch.get_rng_state())
    # The answer is the mean of five of the draws; the rest served `message`.
    draws = double(*seen)
    sums = draws[torch.combinations(torch.arange(len(draws)), 5)].mean(1)
    assert (sums - result.x).abs().amax(1).min() < 1e-7


def test_an_elbo_is_fitted_and_judged_on_fresh_draws():
    result = minimize(elbo, double(0, 0), samples=200, patience=0)
    assert result.success
    assert_near(result.x, double(3, math.log(0.5)), 0.15)
    mean, error = map(
        float, re.findall(r"is (\S+), with a standard error of (\S+)\.$", result.message)[0]
    )
    assert abs(mean) < 0.05
    assert 0 < error < 0.02


def test_the_seed_chooses_the_draws():
    a, b, c = (minimize(elbo, double(0, 0), samples=4, seed=s, patience=0).x for s in (1, 1, 2))
    assert torch.equal(a, b)
    assert not torch.allclose(a, c)


def test_a_rejection_sampler_may_depend_on_x():
    def fun(x):
        return (Gamma(x.exp() + 1, 1.0).rsample() - 20).square().sum()

    with notices():
        result = minimize(fun, double(2.5), samples=8, max_evals=40)
    assert 12 < result.x.exp() < 28


@pytest.mark.parametrize("samples", [0, 2.5, True, "8"])
def test_a_bad_count_of_samples_is_named(samples):
    with pytest.raises((TypeError, ValueError), match="`samples`"):
        minimize(elbo, X0, samples=samples)


class Pose(torch.Tensor):
    """Carries an attribute, and allows little arithmetic, as a Lie group's tensors do."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in ("add", "sub", "mul", "abs", "cat"):
            raise TypeError("poses are not vectors")
        return super().__torch_function__(func, types, args, kwargs)


@pytest.mark.parametrize("vectorized", [None, False])
def test_fun_and_the_result_get_the_subclass_of_x0(vectorized):
    pose = X0.clone().as_subclass(Pose)
    pose.group = "SE3"

    def fun(x):
        assert type(x["pose"]) is Pose
        assert x["pose"].group == "SE3"
        return bowl(x["pose"].as_subclass(torch.Tensor)) + bowl(x["scale"])

    result = minimize(fun, {"pose": pose, "scale": X0}, vectorized=vectorized, patience=0)
    assert type(result.x["pose"]) is Pose
    assert result.x["pose"].group == "SE3"
    assert_near(result.x["pose"].as_subclass(torch.Tensor), 2)


class Angle(torch.Tensor):
    """With `Turn`, the interface of PyPose's Lie algebras and groups."""

    def Exp(self):
        angle = self.as_subclass(torch.Tensor)
        return torch.cat([angle.cos(), angle.sin()]).as_subclass(Turn)


class Turn(torch.Tensor):
    ltype = SimpleNamespace(on_manifold=False)

    def Log(self):
        cos, sin = self.as_subclass(torch.Tensor).split(1)
        return sin.atan2(cos).as_subclass(Angle)


def test_an_element_of_a_lie_group_stays_on_it():
    def fun(turn):
        assert type(turn) is Turn
        return turn.as_subclass(torch.Tensor) @ double(3, 4)

    start = double(1, 0).as_subclass(Turn)
    result = minimize(fun, start, starts=[start], patience=0)
    assert_near(result.x.as_subclass(torch.Tensor), double(-0.6, -0.8))


class Aliased(nn.Module):
    def __init__(self):
        super().__init__()
        self.x = nn.Parameter(X0.clone())
        self.by_name = {"x": self.x}

    def forward(self, _=None):
        return self.x.square()


@pytest.mark.parametrize(
    "square",
    [
        lambda module: module.by_name["x"].square(),
        lambda module: checkpoint(module, X0, use_reentrant=False),
    ],
    ids=["a second reference", "a backward pass that calls the module"],
)
@pytest.mark.parametrize("vectorized", [None, False])
def test_every_use_of_a_parameter_sees_its_trial_value(square, vectorized):
    module = Aliased()
    result = minimize(lambda m: bowl(square(m)), module, vectorized=vectorized, patience=0)
    assert result.success
    assert_near(result.x["x"].abs(), math.sqrt(2))
    assert torch.equal(module.x, X0)
    assert module.x.grad is None


@pytest.mark.parametrize("vectorized", [None, False])
def test_a_parameter_that_is_only_closed_over_is_searched_too(vectorized):
    model = nn.ParameterDict({"used": X0.clone(), "closed": X0.clone()})

    def fun(copy):
        return bowl(copy["used"]) + bowl(model["closed"])

    result = minimize(fun, model, vectorized=vectorized, patience=0)
    assert_near(torch.cat(list(result.x.values())), 2)
    assert all(torch.equal(p, X0) and p.grad is None for p in model.parameters())


def test_beside_its_copy_a_parameter_that_is_closed_over_is_a_constant():
    model = nn.ParameterDict({"x": X0.clone()})
    result = minimize(lambda m: bowl(m["x"]) + (m["x"] - model["x"]).square().sum(), model)
    assert_near(result.x["x"], (X0 + 2) / 2)


def test_a_warning_that_every_point_gives_is_shown_once_a_run():
    def fun(x):
        warnings.warn("added jitter", stacklevel=1)
        return bowl(x)

    with notices() as said:
        for _ in range(2):
            minimize(fun, X0, patience=0)
    assert said == ["added jitter"] * 2


def test_a_random_loss_that_closes_over_the_module_makes_the_same_draws_from_its_first_call():
    layer = nn.Linear(1, 1, bias=False).double()

    def loss(_):
        return (layer.weight - 3 - torch.randn((), dtype=torch.float64)).square().sum()

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # A first call with other draws would be taken for noise.
        result = minimize(loss, layer, samples=64, patience=1)
    assert result.success and abs(result.x["weight"] - 3) < 0.5
