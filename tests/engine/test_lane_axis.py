"""Replays that give each tensor a lane axis without vmap, against plain calls."""

import math

import pytest
import torch
from engine import cases
from engine.against_torch import (
    SPECIAL,
    compare,
    leaves,
    ordinary_lanes,
    replayed,
    special_lanes,
    with_backward,
)
from engine.cases import PICKS, TABLE, fixed
from engine.test_rules import CASES, FINITE_NUMBERS, TOLERANCE
from torch.nn import functional as F

from torch_cnmge._backends import lane_axis
from torch_cnmge._backends.replay import Replay
from torch_cnmge._graph.authorship import Authorship
from torch_cnmge._graph.recording import record

LABELS = torch.tensor([1, 3, 0])
# Of one tensor (3, 4). None of these may need vmap.
COVERED = {
    "numbers": lambda x: (1 - x, x * 3, x / 7, x + 0.1, x**2, x**1, x**3, 2**x, x.add(2, alpha=3)),
    "ranks": lambda x: (x[0] * x, x[0, 0] - x, x[:, :1] / fixed(x, 2, 3, 4), x[1, 1].sin() * 2),
    "choices": lambda x: (x.where(x[0] > 0, x[1, 1]), x.masked_fill(x[0] > 0, 2), x.clamp(0, 1)),
    "activations": lambda x: (x.tanh(), x.sigmoid(), F.softplus(x), F.gelu(x), F.elu(x), x.relu()),
    "more activations": lambda x: (F.celu(x), F.leaky_relu(x), F.hardtanh(x), F.threshold(x, 1, 2)),
    "detached activations": lambda x: [
        x * f(x.detach()) for f in (F.mish, F.hardsigmoid, F.hardswish, F.softshrink)
    ],
    "views": lambda x: (x.t().reshape(2, 6), x.view(2, 3, 2).permute(2, 0, -2).mT, x[0].t()),
    "slices": lambda x: (x[1:, ::2], x[-1], x[:, 2], x[..., None, 1:], x[0, 0].expand(2, 3)),
    "splits": lambda x: (*x.unbind(), *x.unbind(-1), *x.split(2, 1), *x.split([1, 2])),
    "joins": lambda x: (torch.cat([x, fixed(x, 1, 4)]), torch.stack([x, -x], -1), F.pad(x, (1, 2))),
    "turns": lambda x: (x.flip(0, -1), x[0].roll(1), x.roll((1, -5), (0, 1))),
    "sums": lambda x: (x.sum(), x.sum(0), x.mean(), x.mean((0, -1), True), x.logsumexp(-1)),
    "extremes": lambda x: (x.amax(), x.amin(0), (x > 0).all(), (x > 0).any(1, True)),
    "norms": lambda x: (x.norm(), x.norm(dim=0), torch.linalg.vector_norm(x, 1, -1, True)),
    "scans": lambda x: (x.cumsum(0), x.detach().cumprod(-1), x.softmax(0), x.log_softmax(-1)),
    "prod": lambda x: (x.detach().prod(), x.detach().prod(1), x.detach().prod(0, True)),
    "matrices": lambda x: (x @ x.T, x @ fixed(x, 4, 2), fixed(x, 2, 3) @ x, x[None] @ x.T[None]),
    "vectors": lambda x: (x @ x[0], x @ fixed(x, 4), fixed(x, 2, 4) @ x[0], x[0] @ fixed(x, 4)),
    "layers": lambda x: (
        F.linear(fixed(x, 5, 4), x, x[:, 0]),
        F.linear(fixed(x, 5, 4), fixed(x, 3, 4), x[:, 0]),
    ),
    "indices": lambda x: (x[:, PICKS], x[TABLE, PICKS], x[TABLE[0]], x.index_select(-1, PICKS)),
    "scatters": lambda x: (
        fixed(x, 3, 4).index_add(1, PICKS, x),
        x.index_put((TABLE, PICKS), x[0], accumulate=True),
        x.index_put((TABLE[0, :2],), fixed(x, 4)),
    ),
    "classes": lambda x: (
        *(F.cross_entropy(x, LABELS, reduction=kind) for kind in ("none", "mean", "sum")),
        F.nll_loss(x, LABELS, fixed(x, 4).abs(), ignore_index=3),
    ),
    "a constant output": lambda x: (x, fixed(x, 2)),
}


def recorded(call, lanes):
    return record(call, leaves(t[0] for t in lanes), Authorship(call))


@pytest.mark.parametrize("dtype", TOLERANCE, ids=["float64", "float32"])
@pytest.mark.parametrize("name", COVERED)
def test_common_operators_need_no_vmap_and_do_not_mix_lanes(name, dtype):
    call = with_backward(COVERED[name])
    recording = recorded(call, ordinary_lanes([(3, 4)], dtype))
    replay = replayed(recording)
    assert replay is not None
    for count in (2, 3, 4):  # With as many lanes as an axis is long, a wrong axis would broadcast.
        lanes = ordinary_lanes([(3, 4)], dtype, count)
        assert compare(call, recording, replay, lanes, TOLERANCE[dtype]) == count


def test_every_lane_rule_has_a_case():
    lanes = ordinary_lanes([(3, 4)], torch.float64)
    graphs = [recorded(with_backward(fun), lanes).graph for fun in COVERED.values()]
    used = {node.name for graph in graphs for node in graph.nodes if node.op is not None}
    methods = {name[6:] for name in vars(lane_axis._Rewriter) if name.startswith("_rule_")}
    assert {*methods, *lane_axis._ALONG_ONE_AXIS, *lane_axis._ALONG_AXES} - used == set()


@pytest.mark.parametrize("dtype", TOLERANCE, ids=["float64", "float32"])
@pytest.mark.filterwarnings("ignore:Sparse CSR|Casting complex|There is a performance drop")
def test_any_other_graph_is_either_right_or_left_to_vmap(dtype):
    count = 0
    for name, (fun, all_shapes) in CASES.items():
        call, numbers = with_backward(fun), FINITE_NUMBERS if name in cases.FINITE else SPECIAL
        for shapes in all_shapes:
            recording = recorded(call, lanes := ordinary_lanes(shapes, dtype))
            if (replay := replayed(recording)) is not None:
                count += 1
                compare(call, recording, replay, lanes, TOLERANCE[dtype])
                # At NaN, torch's kernels for long and short tensors differ, so vmap is the judge.
                special = special_lanes(shapes, dtype, numbers)
                wanted = torch.func.vmap(Replay(recording.graph)._one_lane.run)(*special)
                torch.testing.assert_close(replay(special)[0], list(wanted), equal_nan=True)
    assert count > len(CASES) / 2


@pytest.mark.parametrize("lanes", [1, 3])
def test_one_operator_without_a_rule_goes_through_vmap_beside_a_shared_input(lanes):
    def fun(x, batch):
        return [(x.detach() @ batch.detach().T).sort().values.cumsum(0) * 2]

    x, batch = torch.randn(lanes, 4), torch.randn(3, 4)
    replay = Replay(recorded(fun, [x, batch[None]]).graph, shared=1)
    assert not replay.needs_vmap and replay.maps_some
    torch.testing.assert_close(replay([x, batch])[0], torch.stack([fun(r, batch)[0] for r in x]))


def test_a_float64_scalar_does_not_raise_the_precision_of_a_float32_vector():
    def fun(x):
        return [(x.detach().float() * (x.detach()[0] * math.pi)).double()]

    assert replayed(recorded(fun, ordinary_lanes([(3,)], torch.float64))) is None


def test_an_operator_that_refuses_the_lane_axis_is_left_to_vmap(monkeypatch):
    monkeypatch.setattr(lane_axis, "_shifted", lambda axis, node: 9)
    x = torch.arange(6.0).view(2, 3)
    replay = Replay(recorded(lambda row: [row.detach().flip(0)], [x]).graph)
    assert not replay.needs_vmap
    assert replay([x])[0].equal(x.flip(1))
