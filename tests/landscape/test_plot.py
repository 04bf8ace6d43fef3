import pytest
import torch

import torch_cnmge
from torch_cnmge import plot, suite

Figure = pytest.importorskip("matplotlib.figure").Figure
PROBLEM = suite.muller_brown()


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def points():
    return torch_cnmge.stationary_points(
        PROBLEM.fun, PROBLEM.x0, bounds=PROBLEM.bounds, max_points=5
    )


def test_the_map_marks_each_point_by_kind(points, ax):
    assert plot.contour(PROBLEM.fun, points, bounds=PROBLEM.bounds, resolution=20, ax=ax) is ax
    marks = {c.get_label(): c.get_offsets().tolist() for c in ax.collections[2:]}
    assert marks == {"minimum": points.minima.x.tolist(), "saddle": points.saddles.x.tolist()}
    assert (*ax.get_xlim(), *ax.get_ylim()) == pytest.approx((-1.5, 1.2, -0.5, 2))


def test_the_map_frames_the_points_and_puts_x0_across(points, ax):
    plot.contour(lambda x: x[0], points[0], resolution=20, ax=ax)
    assert sum(ax.get_xlim()) / 2 == pytest.approx(-0.558224, abs=1e-5)
    line = ax.collections[1].get_paths()[5].vertices
    assert line[:, 0].std() < 1e-9 < line[:, 1].std()


def test_branches_meet_at_the_saddles(points, ax):
    assert plot.disconnectivity(points, ax=ax) is ax
    spans = sorted(tuple(line.get_ydata()[:2]) for line in ax.lines)
    a, b, c, low, high = points.fun.tolist()
    assert sum(spans[:4], ()) == pytest.approx((a, high, b, low, c, low, low, high))


def test_convergence_draws_the_history(ax):
    result = torch_cnmge.minimize(PROBLEM.fun, PROBLEM.x0, bounds=PROBLEM.bounds, patience=1)
    assert plot.convergence(result, best=-150, ax=ax, label="run") is ax
    assert ax.lines[0].get_xdata().tolist() == result.history.nfev.tolist()
    assert ax.lines[0].get_ydata().tolist() == (result.history.fun + 150).tolist()


def test_bad_input_is_named(points, ax):
    line = torch_cnmge.stationary_points(lambda x: x**2, torch.tensor(1.0), max_points=1)
    with pytest.raises(ValueError, match="2 variables"):
        plot.contour(lambda x: x**2, line, ax=ax)
    with pytest.raises(ValueError, match="bounds"):
        plot.contour(PROBLEM.fun, points[:0], ax=ax)
    with pytest.raises(TypeError, match="result"):
        plot.convergence(points, ax=ax)
