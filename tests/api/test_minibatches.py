"""Losses on minibatches and random losses, against minima that are known in closed form."""

import math
import multiprocessing
import pickle

import numpy as np
import pytest
import torch
from batch.cases import Crash, bowl, contents, crash_after
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torch_cnmge import Constraint, Status, minimize, minimize_batch

_generator = torch.Generator().manual_seed(0)
INPUTS = torch.randn(1000, 3, generator=_generator)
OUTPUTS = INPUTS @ torch.tensor([1.0, -2, 3]) + 0.5 * torch.randn(1000, generator=_generator)
BEST = torch.linalg.lstsq(INPUTS, OUTPUTS[:, None]).solution[:, 0]
PAIRS = list(zip(INPUTS.split(96), OUTPUTS.split(96), strict=True))  # The last is short.
ZEROS = torch.zeros(3)


def misfit(w, batch):
    inputs, outputs = batch.values() if isinstance(batch, dict) else batch
    return (inputs @ w - outputs).square().mean()


def noisy(x, centre=3.0):
    """Its mean is |x - centre|² + n."""
    return bowl(x, centre + torch.randn(x.shape))


def shuffled(**keywords):
    return DataLoader(TensorDataset(INPUTS, OUTPUTS), 96, shuffle=True, **keywords)


class Rows(IterableDataset):
    def __iter__(self):
        return iter(PAIRS)


class Prefetcher:
    def __len__(self):
        return len(PAIRS)

    def __iter__(self):
        self.rest = iter(PAIRS)
        return self

    def __next__(self):
        return next(self.rest)


SOURCES = {
    "a prefetcher": Prefetcher,
    "tuples": lambda: PAIRS,
    "dicts": lambda: [{"x": x, "y": y} for x, y in PAIRS],
    "a loader": shuffled,
    "a loader with no length": lambda: DataLoader(Rows(), batch_size=None),
}


@pytest.mark.parametrize("source", SOURCES)
def test_regression_on_batches_ends_at_the_least_squares_solution(source):
    state = torch.get_rng_state()
    result = minimize(misfit, ZEROS, batches=SOURCES[source]())
    assert result.success and "standard error" in result.message
    torch.testing.assert_close(result.x, BEST, atol=0.03, rtol=0)
    assert float(result.fun) == pytest.approx(float(misfit(BEST, (INPUTS, OUTPUTS))), rel=0.05)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(fork|worker)")
def test_a_loader_with_a_worker_repeats_and_leaves_no_process():
    first, again = (
        minimize(misfit, ZEROS, batches=shuffled(num_workers=1), max_evals=600) for _ in range(2)
    )
    assert contents(first) == contents(again)
    torch.testing.assert_close(first.x, BEST, atol=0.1, rtol=0)
    assert not multiprocessing.active_children()


def test_a_last_batch_that_always_fails_does_not_prevent_success():
    failing = (INPUTS[:1] * math.nan, OUTPUTS[:1])
    result = minimize(misfit, ZEROS, batches=[*PAIRS, failing])
    assert result.success
    torch.testing.assert_close(result.x, BEST, atol=0.05, rtol=0)


def test_sorted_data_are_assessed_over_a_whole_pass():
    data = torch.linspace(-1, 1, 400)
    loader = DataLoader(TensorDataset(data), 1)
    result = minimize(lambda x, batch: bowl(x, batch[0]), ZEROS[:1], batches=loader, target=10.0)
    assert float(result.fun) == pytest.approx(float((result.x - data).square().mean()), rel=1e-3)


def test_the_batch_comes_before_args():
    result = minimize(lambda w, batch, k: misfit(k * w, batch), ZEROS, args=(2.0,), batches=PAIRS)
    torch.testing.assert_close(result.x, BEST / 2, atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("batches", "error", "text"),
    [
        ([], ValueError, "is empty"),
        (DataLoader(TensorDataset(INPUTS[:5]), 8, drop_last=True), ValueError, "is empty"),
        (iter(PAIRS), ValueError, "only once"),
        ((pair for pair in PAIRS), ValueError, "only once"),
        (iter(shuffled()), ValueError, "only once"),
        (INPUTS, TypeError, "split"),
        ((INPUTS, OUTPUTS), TypeError, "single batch"),
    ],
)
def test_bad_batches_are_refused_before_any_call(batches, error, text):
    calls = []
    with pytest.raises(error, match=text):
        minimize(lambda *args: calls.append(args), ZEROS, batches=batches)
    assert not calls


@pytest.mark.parametrize(
    "keywords",
    [{"samples": 4}, {"method": "paper"}, {"constraints": Constraint(torch.sum, upper=1)}],
)
def test_what_needs_a_repeatable_function_refuses_batches(keywords):
    with pytest.raises(ValueError, match="`batches` cannot go with"):
        minimize(misfit, ZEROS, batches=PAIRS, **keywords)


@pytest.mark.slow
def test_a_seed_repeats_and_a_checkpoint_resumes_within_a_pass(tmp_path):
    def run(**keywords):
        return minimize(misfit, ZEROS, batches=shuffled(), max_evals=4000, **keywords)

    whole = run(seed=1)
    with pytest.raises(Crash):
        run(seed=1, checkpoint=tmp_path / "run.pt", callback=crash_after(3))
    assert contents(run(seed=1, checkpoint=tmp_path / "run.pt")) == contents(whole)
    assert not torch.equal(run(seed=2).x, whole.x)


@pytest.mark.parametrize("target", [None, 3.0])
def test_a_loss_that_draws_reports_its_mean_and_no_lucky_draw(target):
    result = minimize(noisy, torch.zeros(2), target=target)
    mean = float(bowl(result.x, 3.0)) + 2
    assert result.success and mean < (target or 2.05)
    assert float(result.fun) == pytest.approx(mean, abs=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [None, 20_000])
def test_many_weights_on_small_batches_get_enough_steps(max_evals):
    generator = torch.Generator().manual_seed(1)
    weights = torch.randn(80, generator=generator)

    def loss(w):  # Its mean is |w - weights|² + 1.
        return (torch.randn(32, 80) @ (w - weights) + torch.randn(32)).square().mean()

    assert bowl(minimize(loss, torch.zeros(80), max_evals=max_evals).x, weights) < 0.015


def test_a_target_that_only_lucky_draws_meet_is_not_met():
    assert minimize(noisy, torch.zeros(2), target=0.5).status == Status.SETTLED


def test_a_run_that_ends_on_a_slope_is_no_success():
    def valley(x):
        return 1e4 * (x[1:] - x[:-1] ** 2).square().sum() + bowl(x, 1 + 0.01 * torch.randn(3))

    result = minimize(valley, ZEROS - 2, samples="fresh", max_evals=300)
    assert (result.x - 1).abs().max() > 0.1
    assert (result.success, result.status) == (False, Status.MAX_EVALS)
    assert result.nfev <= 300


def test_a_mean_that_falls_without_end_is_no_success():
    assert not minimize(lambda x: (x * (1 + torch.randn(3))).sum(), ZEROS, max_evals=20_000).success


def test_noise_from_numpy_is_averaged_on_request():
    rng = np.random.default_rng(0)
    keywords = {"samples": "fresh", "vectorized": False, "max_evals": 5000}
    result = minimize(lambda x: bowl(x, 3 + 0.5 * rng.normal()), torch.zeros(1), **keywords)
    assert float(result.x) == pytest.approx(3, abs=0.25)


def test_a_noisy_minimum_on_a_bound_succeeds():
    result = minimize(noisy, torch.zeros(2), bounds=(-1, 1))
    assert result.success and result.x.tolist() == pytest.approx([1, 1], abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_steps_do_not_outgrow_the_box(seed):
    def wide(x):
        return (x - 3 - torch.randn(2)).square().sum()

    result = minimize(wide, torch.zeros(2), bounds=(-1, 1), seed=seed, max_evals=40_000)
    assert result.x.tolist() == pytest.approx([1, 1], abs=0.01)


def test_a_factorisation_leaves_the_plateau_around_its_small_start():
    torch.manual_seed(0)
    places, truth = torch.randint(40, (3, 6000)), torch.randn(3, 40, 2)

    def entries(x, i):
        return (x[0, i[0]] * x[1, i[1]] * x[2, i[2]]).sum(1)

    batches = [(i, entries(truth, i) + 0.1 * torch.randn(100)) for i in places.split(100, 1)]

    def loss(x, batch):
        return (entries(x, batch[0]) - batch[1]).square().mean()

    x0 = 0.1 * torch.randn(3, 40, 2)
    assert minimize(loss, x0, batches=batches, target=0.012, max_evals=30_000).fun < 0.012


@pytest.mark.slow
def test_the_lowest_of_several_noisy_wells_is_found():
    def wells(x):
        z = x + 0.2 * torch.randn(3)
        return (z**4 - 16 * z * z + 5 * z).sum()

    assert minimize(wells, ZEROS + 3).x.tolist() == pytest.approx([-2.88] * 3, abs=0.1)


def test_each_problem_of_a_batch_gets_its_own_mean():
    centres = torch.arange(3.0)
    result = minimize_batch(noisy, torch.zeros(3, 2), args=(centres,))
    torch.testing.assert_close(result.x, centres[:, None].expand(3, 2), atol=0.25, rtol=0)


def test_fixed_draws_that_fresh_ones_contradict_are_no_success():
    def on_two_rows(w):
        rows = torch.randint(len(INPUTS), (2,))
        return misfit(w, (INPUTS[rows], OUTPUTS[rows]))

    result = minimize(on_two_rows, ZEROS, samples=1)
    assert result.fun < 1e-6 and not result.success and "fresh" in result.message


@pytest.mark.parametrize("keywords", [{"batches": PAIRS}, {"args": ((INPUTS, OUTPUTS),)}])
def test_the_point_with_the_lowest_score_is_returned(keywords):
    seen = []

    def score(w):
        seen.append(float(value := bowl(w, BEST / 2)))
        return value

    result = minimize(misfit, ZEROS, score=score, vectorized=False, max_evals=1500, **keywords)
    assert float(result.score) == pytest.approx(min(s for s in seen if math.isfinite(s)))
    assert float(result.score) == pytest.approx(float(bowl(result.x, BEST / 2)))
    assert pickle.loads(pickle.dumps(result)).score == result.score
