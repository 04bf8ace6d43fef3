"""Parameters on manifolds and in modules, against answers from linear algebra."""

import pickle
import warnings

import pytest
import torch
from torch import nn

from torch_cnmge import minimize, paper, stationary_points
from torch_cnmge.optim import CNMGE

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # geoopt uses torch.jit.script, which is deprecated.
    geoopt = pytest.importorskip("geoopt")

F64 = torch.float64
TALL = torch.randn(5, 3, dtype=F64, generator=torch.Generator().manual_seed(0))
GRAM = TALL.T @ TALL


def on(manifold, point):
    return geoopt.ManifoldParameter(point.to(F64), manifold)


def nearest_frame(matrix):
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    return left @ right


def cases():
    ball = geoopt.PoincareBall(torch.tensor(2.0, dtype=F64))
    ends = ball.expmap0(TALL[:2] / 3).detach()
    return {
        "sphere": (
            lambda v: -v @ TALL[0],
            on(geoopt.Sphere(), torch.eye(3)[0]),
            TALL[0] / TALL[0].norm(),
        ),
        "stiefel": (
            lambda w: (w - TALL).square().sum(),
            on(geoopt.Stiefel(), torch.eye(5, 3)),
            nearest_frame(TALL),
        ),
        "positive": (
            lambda c: c.logdet() + torch.linalg.solve(c, GRAM).trace(),
            on(geoopt.SymmetricPositiveDefinite(), torch.eye(3)),
            GRAM,
        ),
        "ball": (
            lambda p: ball.dist2(p, ends).sum(),
            on(ball, torch.zeros(3)),
            ball.geodesic(torch.tensor(0.5), *ends).detach(),
        ),
    }


@pytest.mark.filterwarnings("ignore:.*matrix is singular")  # A far trial point is badly scaled.
@pytest.mark.parametrize("name", cases())
def test_the_answer_and_every_trial_point_are_on_the_manifold(name):
    fun, x0, answer = cases()[name]
    result = minimize(fun, x0, patience=1)
    assert result.success
    torch.testing.assert_close(pickle.loads(pickle.dumps(result)).x.data, answer, atol=1e-5, rtol=0)

    points = []
    minimize(lambda x: points.append(x.data.clone()) or fun(x), x0, vectorized=False, max_evals=200)
    assert all(x0.manifold.check_point_on_manifold(point) for point in points)


def test_a_random_loss_stays_on_the_sphere():
    x0 = on(geoopt.Sphere(), torch.eye(3)[0])
    result = minimize(lambda v: -v @ (TALL[0] + 0.3 * torch.randn(3)), x0)
    torch.testing.assert_close(result.x.data, TALL[0] / TALL[0].norm(), atol=0.05, rtol=0)
    assert float(result.x.data.norm()) == pytest.approx(1)


@pytest.mark.parametrize("search", [lambda *problem: minimize(*problem).minima, paper.cnmtr])
def test_an_isolated_point_on_a_sphere_has_no_zero_mode(search):
    points = search(lambda v: -v @ TALL[0], on(geoopt.Sphere(), cases()["sphere"][2]))
    assert points.zero_modes.tolist() == [0]


def test_a_manifold_that_is_not_served_is_named():
    with pytest.raises((TypeError, ValueError), match="Birkhoff"):
        minimize(torch.sum, on(geoopt.BirkhoffPolytope(), torch.ones(2, 2) / 2))


@pytest.mark.parametrize("wanted", [TALL, TALL.T], ids=["tall", "wide"])
def test_an_orthogonal_layer_reaches_the_nearest_frame(wanted):
    layer = nn.utils.parametrizations.orthogonal(nn.Linear(*wanted.T.shape, bias=False, dtype=F64))
    result = minimize(lambda net: (net.weight - wanted).square().sum(), layer, patience=1)
    layer.load_state_dict(result.x, strict=False)
    assert result.success
    torch.testing.assert_close(layer.weight, nearest_frame(wanted), atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("wanted", "zero_modes"),
    [
        (TALL, 0),
        (TALL.T, 0),
        (GRAM, 0),
        (torch.complex(TALL[:3, :2], TALL[2:, 1:]), 0),
        (TALL[:3, :2] * torch.tensor([1, 0]), 1),  # The second column can turn about the first.
    ],
    ids=["tall", "wide", "square", "complex", "one column"],
)
def test_an_orthogonal_layer_has_only_the_zero_modes_of_its_loss(wanted, zero_modes):
    layer = nn.Linear(*wanted.T.shape, bias=False, dtype=wanted.dtype)
    layer.weight.data = nearest_frame(wanted + 0.1)
    layer = nn.utils.parametrizations.orthogonal(layer)
    result = minimize(lambda net: -(net.weight * wanted.conj()).sum().real, layer, patience=0)
    assert (result.minima[0].index, result.minima[0].zero_modes) == (0, zero_modes)


def unit_vector(*entries):
    layer = nn.Linear(len(entries), 1, bias=False, dtype=F64)
    layer.weight.data = nn.functional.normalize(torch.tensor([entries], dtype=F64))
    return nn.utils.parametrizations.orthogonal(layer, use_trivialization=False)


def test_an_orthogonal_layer_has_finite_errors_from_a_likelihood():
    """The layer stores t = tan(angle / 2), up to its sign, and the angle has the error 0.1."""
    layer = unit_vector(3, 4)
    wanted = layer.weight.detach().clone()
    result = minimize(lambda net: -100 * (net.weight * wanted).sum(), layer, likelihood=True)
    ((_, t),), (errors,) = *result.x.values(), result.stderr.values()
    assert errors[0].tolist() == pytest.approx([0, 0.1 * (1 + t.item() ** 2) / 2], rel=1e-4)
    low, high = (end["parametrizations.weight.original"][0] for end in result.intervals())
    assert low[0] == high[0] and low[1] < t < high[1]


def test_an_orthogonal_layer_has_each_stationary_point_once():
    """A linear function on a sphere has one minimum and one maximum."""
    slope = torch.tensor([1, 2, 2], dtype=F64)
    found = stationary_points(lambda net: (net.weight * slope).sum(), unit_vector(2, -1, 2))
    assert found.fun.tolist() == pytest.approx([-3, 3])
    assert found.index.tolist() == [0, 2] and found.zero_modes.tolist() == [0, 0]


@pytest.mark.parametrize("by_optimiser", [False, True])
def test_a_module_keeps_its_idle_parameters_and_its_running_statistics(by_optimiser):
    net = nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1)).double()
    net.idle, net.frame = nn.Linear(2, 2).double(), on(geoopt.Stiefel(), torch.eye(5, 3))
    before = {name: value.clone() for name, value in net.state_dict().items()}

    def loss(net):
        return (net[1](net[0](TALL)) - TALL[:, :1]).square().sum() - (net.frame * TALL).sum()

    if by_optimiser:
        CNMGE(net.parameters(), max_evals=600).step(lambda: loss(net))
    else:
        net.load_state_dict(minimize(loss, net, max_evals=3000).x, strict=False)
    torch.testing.assert_close(net.frame.data, nearest_frame(TALL), atol=1e-3, rtol=0)
    for name in ("idle.weight", "idle.bias", "1.running_mean", "1.num_batches_tracked"):
        assert torch.equal(net.state_dict()[name], before[name])
