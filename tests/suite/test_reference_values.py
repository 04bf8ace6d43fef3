"""Each of the 148 problems against values computed by other means."""

import csv
from pathlib import Path

import pytest
import torch

from torch_cnmge import suite

LINES = Path(__file__).with_name("reference.csv").read_text().splitlines()
ROWS = list(csv.DictReader(line for line in LINES if not line.startswith("#")))


def probe(problem):
    return problem.x0 + 0.1 * torch.arange(1, problem.n + 1, dtype=torch.float64).sin()


def test_names_are_the_148_of_the_paper_in_order():
    assert suite.names() == [row["name"] for row in ROWS]
    assert len(set(suite.names())) == 148


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["name"])
def test_problem_matches_its_reference_row_alone_in_a_batch_and_under_vmap(row):
    problem = suite.get(row["name"])
    assert (problem.number, problem.n) == (int(row["no"]), int(row["n"]))
    assert suite.get(problem.number).name == problem.name == row["name"]
    assert problem.x0.dtype == torch.float64
    assert problem.f_best == pytest.approx(float(row["f_best"]), rel=1e-11, abs=0)
    if row["lo"]:
        for bound, text in zip(problem.bounds, (row["lo"], row["hi"]), strict=True):
            ends = [float(end) for end in text.split(";")]
            assert bound.tolist() == ends * (problem.n // len(ends))
    else:
        assert problem.bounds is None

    # scosine's probe takes cosines of numbers near 1e8.
    tolerance = 1e-7 if problem.name == "scosine" else 1e-12
    expected = pytest.approx([float(row["f_x0"]), float(row["f_probe"])], tolerance, tolerance)
    points = torch.stack([problem.x0, probe(problem)])
    assert torch.stack([problem.fun(point) for point in points]).tolist() == expected
    assert problem.fun(points).tolist() == expected
    assert problem.fun(points.expand(3, 2, -1))[2].tolist() == expected
    assert torch.func.vmap(problem.fun)(points).tolist() == expected

    single = problem.fun(problem.x0.float())
    assert single.dtype == torch.float32
    assert single.item() == pytest.approx(float(row["f_x0"]), rel=2e-3, abs=1e-5)
