import io
import math
import pickle

import numpy as np
import pytest
import torch
from invariants import Witness

import torch_cnmge
from torch_cnmge import Bounds, Interrupted, Options, Status, paper, roots, stationary_points

D = torch.float64
X0 = torch.tensor([0.4, -0.7], dtype=D)
QUICK = {"patience": 1, "options": Options(lanes=96)}


def wells(x):
    """Stationary where each variable is -1, 0 or 1."""
    return ((x**2 - 1) ** 2).sum()


def circle_and_line(x, radius=2.0):
    return torch.stack([x.square().sum() - radius**2, x[0] - x[1]])


@pytest.fixture(scope="module")
def points():
    return stationary_points(lambda x: wells(x) + 0.1 * x[0] + 0.03 * x[1], X0, **QUICK)


@pytest.mark.parametrize(
    "keywords",
    [
        {"jac": lambda x: 4 * x * (x**2 - 1)},
        {"jac": "finite-difference"},
        {"hess": lambda x: (12 * x**2 - 4).diag_embed()},
        {"hess": "finite-difference"},
        {"gtol": 1e-3},
    ],
)
def test_every_source_of_derivatives_gives_the_same_points(keywords):
    found = stationary_points(wells, X0, bounds=(-2, 2), **QUICK, **keywords)
    assert found.index.bincount().tolist() == [4, 4, 1]
    torch.testing.assert_close(found.x, found.x.round(), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "jac", [None, "finite-difference", lambda x, r: torch.stack([2 * x, x.new_tensor([1, -1])])]
)
def test_roots_of_a_system_with_each_jacobian(jac):
    witness = Witness(circle_and_line)
    found = roots(witness, X0, args=(8**0.5,), jac=jac, **QUICK)
    torch.testing.assert_close(found.x.sort(0).values, X0.new_tensor([[-2, -2], [2, 2]]))
    assert found.nfev * 2 == witness.count
    assert (found.fun < 1e-14).all()


def test_structured_complex_and_module_starts():
    start = {"a": torch.ones(1, 1), "b": (torch.tensor(0.5),)}
    found = stationary_points(lambda p: wells(p["a"]) + p["b"][0] ** 2, start, **QUICK)
    assert (found.x["a"].shape, found.x["b"][0].shape) == ((3, 1, 1), (3,))

    unity = roots(lambda z: z**3 - 1, torch.tensor(1 + 1j), **QUICK)
    assert sorted(unity.x.angle().tolist()) == pytest.approx([-2.0944, 0, 2.0944], abs=1e-4)

    module = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.constant_(module.weight, 0.3)
    found = stationary_points(
        lambda m: wells(m(torch.ones(1))), module, key=lambda m: m.weight.abs(), **QUICK
    )
    assert found.x["weight"].abs().flatten().tolist() == pytest.approx([1, 0], abs=1e-6)
    assert module.weight.item() == pytest.approx(0.3)


def test_a_loop_and_a_key_outside_torch():
    found = stationary_points(
        wells,
        [0.4],
        key=lambda x: np.abs(x.numpy()),
        vectorized=False,
        patience=2,
        options=Options(lanes=8),
    )
    assert found.index.tolist() == [0, 1]


def test_a_seed_repeats_and_global_state_is_left_alone():
    state = torch.get_rng_state()
    first = stationary_points(wells, X0, seed=5, **QUICK)
    with torch.inference_mode():
        second = stationary_points(wells, X0.clone(), seed=5, **QUICK)
    assert torch.equal(first.x, second.x)
    assert first.nfev == second.nfev
    assert torch.equal(state, torch.get_rng_state())


def test_each_stop_is_named_and_keeps_what_was_found():
    witness = Witness(wells)
    cut = stationary_points(witness, X0, max_evals=400)
    assert (cut.status, cut.nfev, witness.count) == (Status.MAX_EVALS, 400, 400)
    assert len(cut) > 0
    assert stationary_points(wells, X0, max_time=0).status == Status.MAX_TIME
    capped = stationary_points(wells, X0, max_points=3)
    assert (len(capped), capped.status) == (3, Status.MAX_POINTS)
    assert stationary_points(wells, X0, callback=lambda p: len(p) > 0).status == Status.CALLBACK

    def interrupt(points):
        raise KeyboardInterrupt

    with pytest.raises(Interrupted) as caught:
        stationary_points(wells, X0, callback=interrupt)
    assert len(caught.value.result) > 0


def test_the_progress_bar_counts_points(capsys):
    stationary_points(wells, X0, progress=True, **QUICK)
    assert "points=9" in capsys.readouterr().err


def test_no_root_gives_empty_points_of_the_right_shape():
    none = roots(lambda x: x**2 + 1, torch.ones(2, 1), **QUICK)
    assert none.x.shape == (0, 2, 1)
    assert (
        none.fun.shape == none.index.shape == none.zero_modes.shape == none.grad_norm.shape == (0,)
    )
    assert len(none.minima) == 0
    assert "Points: 0" in repr(none)


@pytest.mark.parametrize(
    ("call", "error", "name"),
    [
        (lambda: roots(lambda x: x.sum(), X0), ValueError, "square"),
        (lambda: roots(lambda x: x.detach(), X0), ValueError, "jac"),
        (lambda: roots(lambda x: x, X0, jac=lambda x: x), ValueError, "jac"),
        (lambda: roots(lambda x: x, X0, bounds=[(0, 1), (1, 1)]), ValueError, "bounds"),
        (lambda: stationary_points(wells, X0, index=3), ValueError, "index"),
        (lambda: stationary_points(wells, X0, index=0.5), TypeError, "index"),
        (lambda: stationary_points(wells, X0, key=lambda x: x[x > 0.1]), ValueError, "key"),
        (lambda: stationary_points(wells, X0, key=3), TypeError, "key"),
        (lambda: stationary_points(wells, X0, max_points=0), ValueError, "max_points"),
        (lambda: stationary_points(wells, X0, hess="hvp"), ValueError, "hess"),
        (lambda: stationary_points(wells, X0, samples="fresh"), ValueError, "`samples` a number"),
        (lambda: paper.qge(wells, X0, samples="fresh"), ValueError, "`samples` a number"),
        (
            lambda: stationary_points(lambda x: x.sum() ** 2, torch.ones(10**4)),
            ValueError,
            "max_memory",
        ),
    ],
)
def test_bad_input_is_named(call, error, name):
    with pytest.raises(error, match=name):
        call()


def test_views_and_indexing(points):
    assert (len(points.minima), len(points.saddles)) == (4, 4)
    assert torch.equal(points.saddles.x, points.x[4:8])
    assert torch.equal(points[-1].index, torch.tensor([2]))
    assert [len(point) for point in points] == [1] * 9
    assert len(points[points.fun < 0]) == 2


def test_the_table_is_short(points):
    assert "4 of index 0, 4 of index 1, 1 of index 2" in repr(points)
    many = stationary_points(wells, torch.ones(5), max_points=50)
    assert len(repr(many).splitlines()) <= 15
    assert max(map(len, repr(many).splitlines())) <= 120


def test_saved_points_need_no_function(points):
    graph, file = points.connections(), io.BytesIO()
    torch.save(points, file)
    file.seek(0)
    for copy in (torch.load(file, weights_only=False), pickle.loads(pickle.dumps(points))):
        assert torch.equal(copy.x, points.x)
        assert torch.equal(copy.index, points.index)
        assert copy.connections().barrier(0, 3) == graph.barrier(0, 3) < math.inf
        with pytest.raises(RuntimeError, match="before saving"):
            copy.saddles.connections()


def test_minima_that_no_saddle_joins_have_no_barrier(points):
    graph = points.minima.connections()
    assert (graph.path(0, 1), graph.barrier(0, 1)) == (None, math.inf)
    with pytest.raises(IndexError, match="end"):
        graph.barrier(0, 4)


def test_the_spectrum_is_computed_once_and_only_when_read():
    witness = Witness(wells)
    found = paper.cnmtr(witness, X0.new_tensor([0.1, 1.2]))
    repr(found)
    with pytest.raises(RuntimeError, match="before saving"):
        _ = pickle.loads(pickle.dumps(found)).index
    assert witness.count == found.nfev
    assert found.index.tolist() == [1]
    count = witness.count
    assert found.zero_modes.tolist() == [0]
    assert witness.count == count > found.nfev


@pytest.mark.parametrize("hess", [None, "hvp"])
def test_a_minimum_on_a_bound_has_index_zero(hess):
    result = torch_cnmge.minimize(
        lambda x: x[0] ** 2 - x[1] ** 2, X0, bounds=Bounds(-1, 1), hess=hess, patience=1
    )
    assert len(result.minima) > 0
    assert not result.minima.index.any()
    assert not result.minima.zero_modes.any()
