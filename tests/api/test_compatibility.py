"""Pickles and checkpoints of earlier releases, and options that a method ignores."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from batch import pickles, release_0_2
from gates import WELL, assert_near, bowl, double

from torch_cnmge import Options, minimize, paper, stationary_points

# Written by commit 66085b3. It must never be written again.
PICKLE = Path(__file__).parents[1] / "batch" / "fixtures" / "results_66085b3.pickle"


def test_pickles_of_the_first_release_open_whole():
    saved = pickles.load(PICKLE)
    for result in (saved["result"], saved["interrupted"].result):
        assert_near(result.x["a"], WELL)
        assert_near(result.minima.x["a"], [[WELL], [2.746803]])
    again = pickle.loads(pickle.dumps(saved["batch"]))
    assert_near(again.minima[1].x, [[WELL], [2.746803]])
    assert saved["points"].connections().pairs.tolist() == [[0, 1]]
    assert saved["options"] == Options(lanes=3)
    assert (saved["bounds"].upper, saved["constraint"].upper) == (1, 2.0)


def test_pickles_of_the_second_release_open_whole():
    saved = pickles.load(release_0_2.RESULTS)
    assert_near(saved["result"].x, [WELL, WELL])
    assert_near(saved["batch"].minima[1].x, [[WELL], [2.746803]])
    fit = saved["fit"]
    torch.testing.assert_close(fit.residuals, release_0_2.decay(fit.x))
    torch.testing.assert_close(fit.stderr, fit.covariance.diagonal().sqrt())
    assert sorted(saved["points"].index.tolist()) == [0, 0, 1]
    assert saved["options"] == Options(lanes=3)
    assert all(map(repr, saved.values()))


@pytest.mark.parametrize("name", release_0_2.RUNS)
def test_a_checkpoint_of_the_second_release_goes_on_from_its_points_and_says_so(
    name, tmp_path, caplog
):
    path = shutil.copy(release_0_2.checkpoint_of(name), tmp_path)
    core, seen = torch.load(path, weights_only=True)["core"], []
    result = release_0_2.solve(name, path, callback=seen.append)
    assert result.success
    assert result.nit > 3
    assert_near(result.x, release_0_2.solve(name, None).x.tolist())
    assert "went on from its points" in result.message
    assert "by its points alone" in caplog.text
    loaded, is_listed = seen[0], core["minima"]["f"][0].isfinite()  # Before any new generation.
    assert torch.equal(loaded.x, core["x"][0]) and loaded.nfev == core["nfev"].sum()
    assert torch.equal(loaded.minima.x, core["minima"]["x"][0, is_listed])
    assert torch.equal(result.history.fun[:3], core["history_fun"][:, 0])


def test_a_batch_of_the_first_release_opens_before_the_package_is_imported():
    code = f"import pickles; assert len(pickles.load({str(PICKLE)!r})['batch'].minima) == 2"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(pickles.__file__).parent)


@pytest.mark.parametrize(
    ("search", "keywords", "ignored", "read"),
    [
        (minimize, {}, "generations", "population"),
        (minimize, {"method": "paper"}, "lanes", "generations"),
        (paper.cnmtr, {}, "population", "max_steps"),
        (stationary_points, {}, "population", "lanes"),
    ],
)
def test_an_option_that_the_method_ignores_gives_a_warning(search, keywords, ignored, read):
    options = Options(**{ignored: 5, read: 5})
    with pytest.warns(UserWarning, match=f"sets `{ignored}`, which") as caught:
        search(bowl, double(1, 3), options=options, max_evals=200, **keywords)
    assert [warning.filename for warning in caught] == [__file__]
