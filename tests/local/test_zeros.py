"""The solvers for stationary points, on x⁴/4 - x²/2 in each variable, whose zeros are 0 and ±1."""

import torch
from gates import assert_near, double
from local.gates import curvature_of

from torch_cnmge._local.stationary.field import GradientField
from torch_cnmge._local.stationary.following import EigenvectorFollowing, GradientFlow
from torch_cnmge._local.stationary.frame import Frame
from torch_cnmge._local.stationary.polish import Polish


def settings():
    field = GradientField(
        curvature_of(lambda x: (x**4 / 4 - x**2 / 2).sum(), double(1, 1)), precise=True
    )
    return {"field": field, "frame": Frame.of(field.gate.space), "rounds": 200}


def test_eigenvector_following_ends_at_the_index_that_each_lane_asks_for():
    x, index = double(0.7, 0.8).expand(3, 2), torch.tensor([[0], [1], [2]])
    solver = EigenvectorFollowing(**settings(), index=index, symmetries=0)
    assert_near(solver.solve(x).x, [[1, 1], [0, 1], [0, 0]])


def test_the_gradient_flow_stays_in_its_basin_where_newton_would_go_to_the_saddle():
    assert_near(GradientFlow(**settings()).solve(double(0.01, -0.02)[None]).x, [[1, -1]])


def test_polishing_takes_a_near_zero_to_the_last_digits():
    assert_near(Polish(**settings()).solve(double(1.001, 0.002)[None]).x, [[1, 0]], tol=1e-14)
