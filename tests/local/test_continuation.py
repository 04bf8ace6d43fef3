import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torch_cnmge import Options
from torch_cnmge._api.arguments import read_task
from torch_cnmge._linalg import Dense
from torch_cnmge._local.solver import LaneStatus
from torch_cnmge._local.stationary.continuation import (
    Continuation,
    EagerContinuation,
    Rules,
    follow_flow,
    next_time_step,
)
from torch_cnmge._local.stationary.deflation import LocalDeflation, PublishedDeflation, deflate_step
from torch_cnmge._local.stationary.field import GradientField
from torch_cnmge._local.stationary.frame import Frame
from torch_cnmge._local.stationary.zeros import UndampedNewton
from torch_cnmge._problem.tags import NO_TAGS

RULES = Rules(Options(max_steps=100), gtol=1e-9)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def field_of(fun, x0, **keywords):
    return GradientField(read_task(fun, x0, **keywords).open())


@pytest.mark.parametrize(
    ("dt", "rho", "expected"),
    [
        *((1.0, rho, 2.0) for rho in (1.0, 0.75, 1.25)),
        *((1.0, rho, 1.0) for rho in (0.5, 1.5)),
        *((1.0, rho, 0.5) for rho in (0.25, 1.75, -3.0, math.nan)),
        (0.9e-7, -3.0, 0.9e-7),
    ],
)
def test_time_step_grows_stays_or_shrinks(dt, rho, expected):
    assert next_time_step(tensor(dt), tensor(rho), Options()) == expected


def test_a_quadratic_follows_the_closed_form_on_one_hessian():
    field = field_of(lambda x: x[0] ** 2 - 3 * x[1] ** 2, tensor([1.0, 2.0]), hess="exact")
    field.linearise(x := tensor([[1.0, 2.0]]), NO_TAGS)
    before, expected = field.gate.budget.nhev, x
    for k in range(10):
        expected = expected / (1 + 0.01 * 2**k)
        ends = Continuation(field=field, rules=RULES, rounds=k + 1).solve(x)
        torch.testing.assert_close(ends.x, expected)
    assert field.gate.budget.nhev == before + 10 * 2


@pytest.mark.parametrize("kind", ["published", "local"])
def test_deflated_step_is_newtons_step_on_the_deflated_gradient(kind):
    known, x = tensor([[3.0, 2.0], [0.0, 0.0], [-2.8, 3.1]]), tensor([0.7, -1.3])
    width = tensor([[0.5, 2.0]])

    def factor(x):
        if kind == "published":
            return (tensor([5.0, 2.0, 5.9]) / (x - known).abs().sum(1)).prod()
        return (1 + 1 / ((x - known) / width).square().sum(1)).prod()

    def deflated(x):
        return factor(x) * torch.autograd.functional.jacobian(himmelblau, x, create_graph=True)

    expected = torch.linalg.solve(torch.autograd.functional.jacobian(deflated, x), -deflated(x))
    hessian = torch.autograd.functional.hessian(himmelblau, x)
    plain = torch.linalg.solve(hessian, -torch.autograd.functional.jacobian(himmelblau, x))
    deflation = LocalDeflation(known, width)
    if kind == "published":
        deflation = PublishedDeflation(known[None], torch.ones(1, 3, dtype=torch.bool))
    log_m, p = deflation(x[None], NO_TAGS)
    torch.testing.assert_close(log_m.exp().squeeze(), factor(x))
    torch.testing.assert_close(deflate_step(plain[None], p)[0], expected)


def test_a_product_over_many_points_does_not_overflow():
    known = torch.linspace(1e3, 1e3 + 1, 500).view(1, -1, 1)
    log_m, p = PublishedDeflation(known, known[..., 0] > 0)(torch.tensor([[999.0]]), NO_TAGS)
    assert 1e3 < log_m < math.inf
    assert p.isfinite().all()


@pytest.mark.parametrize("kind", [Continuation, EagerContinuation])
def test_a_batch_of_lanes_equals_the_same_lanes_alone(kind):
    starts = tensor([[2.0, 2.5], [-4.0, 1.0], [0.1, -0.4], [5.0, -5.0]])
    field = field_of(himmelblau, starts[0], hess="exact")
    alone = [follow_flow(field, start[None], NO_TAGS, RULES) for start in starts]
    together = kind(field=field, rules=RULES, rounds=100).solve(starts)
    assert (together.status == LaneStatus.CONVERGED).sum() >= 3
    assert together.status.tolist() == [ends.status[0] for ends in alone]
    torch.testing.assert_close(together.x, torch.cat([e.x for e in alone]), rtol=0, atol=1e-12)


def test_a_singular_or_undefined_lane_spares_the_others():
    def fun(x):
        return x[0] ** 3 / 3 - x[0] + (x[1] - 1) ** 2 + 0 * x[1].log()

    starts = tensor([[0.0, 3.0], [2.0, -1.0], [2.0, 3.0]])
    ends = follow_flow(field_of(fun, starts[2], hess="exact"), starts, NO_TAGS, RULES)
    assert ends.status.tolist()[1:] == [LaneStatus.ABANDONED, LaneStatus.CONVERGED]
    assert ends.x.isfinite().all()
    torch.testing.assert_close(ends.x[2], tensor([1.0, 1.0]))


def test_a_variable_with_no_effect_does_not_stop_the_rest():
    x = tensor([[3.0, 5.0]])
    ends = follow_flow(field_of(lambda x: (x[0] - 1) ** 2, x[0]), x, NO_TAGS, RULES)
    torch.testing.assert_close(ends.x, tensor([[1.0, 5.0]]))


def test_lanes_of_several_problems_keep_their_own_data_and_bounds():
    centres, x0 = tensor([[1.0], [2.0], [9.0]]), tensor([[0.0]] * 3)
    field = field_of(
        lambda x, c: (x - c).cosh().sum(), x0, is_batch=True, args=(centres,), bounds=(-5, 5)
    )
    ends = follow_flow(field, x0, field.gate.tags_of(np.arange(3)), RULES)
    torch.testing.assert_close(ends.x, tensor([[1.0], [2.0], [5.0]]))
    assert (ends.status == LaneStatus.CONVERGED).tolist() == [True, True, False]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_deflated_lanes_avoid_the_known_point(dtype, device):
    known = torch.tensor([[3.0, 2.0]], dtype=dtype, device=device)
    noise = torch.randn(16, 2, generator=torch.Generator().manual_seed(0)).to(known)
    field = field_of(himmelblau, known[0], bounds=(-6, 6))
    frame = Frame.of(field.gate.space)
    solver = UndampedNewton(field=field, frame=frame, rounds=40)
    plain = solver.solve(known + noise / 5)
    torch.testing.assert_close(plain.x, known.expand(16, 2), rtol=0, atol=1e-2)
    ends = replace(solver, deflation=LocalDeflation(known, 0.4 * frame.scale)).solve(
        known + noise / 5
    )
    converged = torch.from_numpy(ends.status == LaneStatus.CONVERGED).to(device)
    assert converged.sum() >= 8
    assert ((ends.x - known).norm(dim=1)[converged] > 0.5).all()
    assert (ends.grad_norm[converged] < 0.5).all()


def test_large_systems_are_solved_with_two_threads():
    generator, threads = torch.Generator().manual_seed(0), torch.get_num_threads()
    matrices = torch.randn(3, 200, 200, generator=generator, dtype=torch.float64)
    form = Dense(200)
    torch.set_num_threads(2)
    try:
        solutions = form.solve(form.factorise(matrices.flatten(1)), matrices.sum(2), NO_TAGS)
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(solutions, torch.ones_like(solutions))
