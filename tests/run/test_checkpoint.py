import errno
import math
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from batch import release_0_2, version_1
from batch.cases import Crash, bowl, centres, contents, crash_after, crashing, rastrigin, start

from torch_cnmge import (
    Constraint,
    Interrupted,
    ObjectiveWarning,
    Options,
    Status,
    least_squares,
    minimize,
    minimize_batch,
)

FEW = Options(lanes=8)
DISC = Constraint(lambda x: (x - 1).square().sum(), upper=0.5)


def solve(fun=rastrigin, x0=None, **keywords):
    x0 = start(2) if x0 is None else x0
    return minimize(fun, x0, **{"patience": 2, "options": FEW, **keywords})


def solve_batch(fun=rastrigin, **keywords):
    keywords = {"args": (centres(4),), "patience": 2, "options": FEW, **keywords}
    return minimize_batch(fun, start(4, 2), **keywords)


def chain(x):
    return (x[1:] - x[:-1].sin()).square().sum() + x.square().sum()


def edit(path, change, keeps_checksums=False):
    content = torch.load(path, weights_only=True)
    if not keeps_checksums:
        content.pop("checksums", None)
    change(content)
    torch.save(content, path)


def as_another_release(content):
    for part in content["exact"]:
        part.update(revision="another", state={"nothing": "that this release knows"})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The bytes of an unfinished run of `solve`."""
    path = tmp_path_factory.mktemp("saved") / "run.pt"
    solve(checkpoint=path, callback=lambda result: True)
    return path.read_bytes()


RUNS = {
    "default": lambda **k: minimize(rastrigin, start(2), max_evals=12_000, **k),
    "float32 in a box": lambda **k: solve(x0=start(3).float(), bounds=(-3, 3), **k),
    "constrained": lambda **k: solve(bowl, args=(-1.0,), constraints=DISC, max_evals=2000, **k),
    "native": lambda **k: solve(compile=True, **k),
    "native constraints": lambda **k: solve(
        bowl, args=(-1.0,), constraints=DISC, max_evals=2000, compile=True, **k
    ),
    "differences": lambda **k: solve(jac="finite-difference", **k),
    "taped": lambda **k: solve(release_0_2.guarded_wells, **k),
    "fit": lambda **k: least_squares(release_0_2.decay, start(2), patience=2, options=FEW, **k),
    "banded": lambda **k: solve(chain, start(80), **k),
    "paper": lambda **k: solve(method="paper", options=Options(generations=2), max_evals=500, **k),
    "batch": lambda **k: solve_batch(target=torch.tensor([1e3, 1e-3, -1, -1]), **k),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumed_after_every_generation_ends_bit_for_bit_as_an_unbroken_one(name, path):
    unbroken = RUNS[name]()
    assert unbroken.nit > 1
    for generations in range(1, unbroken.nit + 1):
        with pytest.raises(Crash):
            RUNS[name](checkpoint=path, callback=crash_after(generations))
    resumed = RUNS[name](checkpoint=path)
    assert contents(resumed) == contents(unbroken)
    assert resumed.message == unbroken.message  # It has no word of going on from the points alone.
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("run", [solve, solve_batch])
def test_a_failure_or_ctrl_c_inside_a_generation_loses_only_that_generation(run, path):
    calls, ends = [], []
    unbroken = run(
        lambda *args: calls.append(1) or rastrigin(*args),
        callback=lambda result: ends.append(len(calls)),
    )
    with pytest.raises(Crash):
        run(crashing(rastrigin, ends[0]), checkpoint=path)
    before, failing = path.read_bytes(), crashing(rastrigin, 2)
    resumed = []  # The callback is asked once the file has been read.

    def interrupted(*args):
        try:
            return (failing if resumed else rastrigin)(*args)
        except Crash:
            raise KeyboardInterrupt from None

    with pytest.raises(Interrupted) as caught:
        run(interrupted, checkpoint=path, callback=resumed.append)
    assert caught.value.result.nfev > unbroken.history.nfev[0]
    assert path.read_bytes() == before
    assert contents(run(checkpoint=path)) == contents(unbroken)


def test_a_run_that_fell_back_to_a_loop_resumes_exactly(path):
    def branching(x):
        return x.square().sum() if x[0].item() > -50 else x.abs().sum()

    keywords = {"max_evals": 400, "patience": math.inf, "options": Options(lanes=2)}
    with pytest.warns(ObjectiveWarning, match="one point at a time"):
        unbroken = solve(branching, **keywords)
    with pytest.warns(ObjectiveWarning), pytest.raises(Crash):
        solve(branching, checkpoint=path, callback=crash_after(1), **keywords)
    assert contents(solve(branching, checkpoint=path, **keywords)) == contents(unbroken)


def test_a_finished_run_is_only_checked_and_its_file_is_left_alone(path):
    first, written = solve(checkpoint=path), path.stat()
    assert contents(solve(crashing(rastrigin, 2), checkpoint=str(path))) == contents(first)
    assert (path.stat().st_ino, path.stat().st_mtime_ns) == (written.st_ino, written.st_mtime_ns)


def test_the_same_callback_stops_a_resumed_run_at_the_same_place(path):
    first = solve(checkpoint=path, callback=lambda result: result.nit == 1)
    again = solve(checkpoint=path, callback=lambda result: result.nit == 1)
    assert again.status == Status.CALLBACK
    assert contents(again) == contents(first)


@pytest.mark.parametrize(("run", "problems"), [(solve, 1), (solve_batch, 4)])
def test_a_larger_budget_continues_a_run_that_had_spent_its_own(run, problems, path):
    first = run(checkpoint=path, max_evals=30, patience=math.inf)
    for budget in (30, 10):
        same = run(checkpoint=path, max_evals=budget, patience=math.inf)
        assert contents(same) == contents(first)
    more = run(checkpoint=path, max_evals=500, patience=math.inf)
    assert (first.nfev, more.nfev) == (30 * problems, 500 * problems)
    assert torch.equal(more.history.fun[: first.nit], first.history.fun)
    assert (more.fun <= first.fun + 1e-12).all()  # A polished point may win a tie in rounding.
    last = run(checkpoint=path, patience=40, target=1e-9, options=None)
    assert (last.fun <= 1e-9).all()


def test_more_time_a_lower_target_or_more_patience_continues_too(path):
    assert solve(checkpoint=path, max_time=0).status == Status.MAX_TIME
    early = solve(checkpoint=path, target=5.0)
    assert early.status == Status.TARGET
    settled = solve(checkpoint=path, target=-1.0)
    assert settled.status == Status.SETTLED
    assert settled.nfev > early.nfev
    assert solve(checkpoint=path, patience=1).nit == settled.nit
    assert solve(checkpoint=path, patience=4).nit >= settled.nit + 2


def test_a_run_with_no_fixed_seed_resumes_with_its_own_random_numbers(path):
    with pytest.raises(Crash):
        solve(checkpoint=path, seed=None, callback=crash_after(1))
    copy = shutil.copy(path, path.with_name("copy.pt"))
    assert contents(solve(checkpoint=path, seed=None)) == contents(
        solve(checkpoint=copy, seed=None)
    )


def test_a_module_resumes(path):
    model, data = torch.nn.Linear(2, 1).double(), centres(6)

    def run(**keywords):
        return solve(
            lambda m: (m(data) - data[:, :1]).square().sum(), model, patience=1, **keywords
        )

    with pytest.raises(Crash):
        run(checkpoint=path, callback=crash_after(1))
    resumed, unbroken = run(checkpoint=path), run()
    torch.testing.assert_close(resumed.x, unbroken.x, atol=0, rtol=0)
    assert resumed.nfev == unbroken.nfev


@pytest.mark.parametrize("name", ["float32 in a box", "constrained", "paper", "batch"])
def test_another_release_gives_the_same_result_from_the_core_alone(name, path):
    first = RUNS[name](checkpoint=path)
    edit(path, as_another_release)
    assert contents(RUNS[name](checkpoint=path)) == contents(first)


@pytest.mark.parametrize("run", [solve, solve_batch])
def test_another_release_goes_on_from_the_core(run, path):
    first = run(checkpoint=path, callback=lambda result: result.nit == 2, patience=5)
    edit(path, as_another_release)
    run(checkpoint=path, callback=lambda result: result.nit == 3, patience=5)
    last = run(checkpoint=path, patience=5)
    assert torch.as_tensor(last.success).all()
    assert (last.fun <= first.fun + 1e-14).all()
    assert torch.equal(last.history.fun[:2], first.history.fun)
    assert torch.equal(last.history.nfev[:2], first.history.nfev)
    assert last.history.nfev[2] > first.nfev


def test_other_options_go_on_from_the_parents_that_were_saved(path, saved):
    path.write_bytes(saved)
    before = torch.load(path, weights_only=True)["core"]["parents"]["f"][0]
    options = Options(lanes=1, population=30)
    solve(checkpoint=path, options=options, callback=lambda result: result.nit == 2)
    after = torch.load(path, weights_only=True)["core"]["parents"]["f"][0]
    assert len(before) > 3
    assert (after[: len(before)] <= before + 1e-9).all()


@pytest.mark.parametrize("change", [lambda content: None, as_another_release])
def test_the_version_1_file_opens_and_goes_on(change, path):
    shutil.copy(version_1.PATH, path)
    core = torch.load(path, weights_only=True)["core"]
    edit(path, change)
    result = version_1.solve(path)
    assert result.status.tolist() == [Status.TARGET, Status.SETTLED]
    assert torch.equal(result.x[0], core["x"][0])
    assert (result.x[1] - version_1.CENTRES[1]).tolist() == pytest.approx([-2.903534] * 2)
    assert result.success.all()
    assert "went on from its points" in result.message
    assert result.nit > 2
    assert torch.equal(result.history.fun[:2], core["history_fun"])
    assert result.history.nfev[1] == core["nfev"].sum()


def test_this_release_writes_every_entry_of_version_1(path):
    version_1.solve(path, callback=lambda result: True)
    old, new = (torch.load(file, weights_only=True) for file in (version_1.PATH, path))
    assert new["problem"] == old["problem"]
    assert new["budgets"] == old["budgets"]
    assert new["core"].keys() >= old["core"].keys()


def flip_a_saved_number(path):
    whole = bytearray(path.read_bytes())
    whole[whole.index(torch.load(path, weights_only=True)["core"]["x"].numpy().tobytes())] ^= 1
    path.write_bytes(whole)


class MakesADirectory:
    def __init__(self, path):
        self.path = str(path) + ".ran"

    def __reduce__(self):
        return os.mkdir, (self.path,)


DAMAGE = {
    "empty": (lambda p: p.write_bytes(b""), "cut short"),
    "half": (lambda p: p.write_bytes(p.read_bytes()[: p.stat().st_size // 2]), "cut short"),
    "one bit": (flip_a_saved_number, "damaged"),
    "text": (lambda p: p.write_text("my notes"), "not a checkpoint"),
    "pickle": (lambda p: p.write_bytes(pickle.dumps({"a": 1})), "not a checkpoint"),
    "weights": (lambda p: torch.save({"weight": torch.ones(2)}, p), "not a checkpoint"),
    "code": (lambda p: torch.save(MakesADirectory(p), p), "not a checkpoint"),
    "newer": (lambda p: edit(p, lambda c: c.update(version=2)), "version 2.*Upgrade"),
    "rewritten": (lambda p: edit(p, lambda c: c["core"]["x"].add_(1e-9), True), "damaged"),
    "no core": (lambda p: edit(p, lambda c: c.pop("core")), "damaged"),
    "no point": (lambda p: edit(p, lambda c: c["core"].pop("x")), "damaged"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_file_is_refused_before_any_work_and_left_untouched(kind, path, saved):
    damage, words = DAMAGE[kind]
    path.write_bytes(saved)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"`checkpoint`.*{words}"):
        solve(crashing(rastrigin, 0), checkpoint=path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("words", "keywords"),
    [
        ("`x0`", {"x0": start(2) + 1}),
        ("shape of `x0`", {"x0": start(3)}),
        ("dtype of `x0`", {"x0": start(2).float()}),
        ("`bounds`", {"bounds": (-9, 9)}),
        ("`args`", {"args": (0.5,)}),
        ("`constraints`", {"constraints": DISC}),
        ("`method`", {"method": "paper", "options": None}),
        ("`seed`", {"seed": 1}),
        ("`fun`", {"fun": lambda x: rastrigin(x, 0.26)}),
        ("`fun`", {"fun": lambda x: rastrigin(x) + (x - 2).square().sum()}),  # The same at x0.
    ],
)
def test_a_file_from_another_problem_is_refused_and_left_untouched(words, keywords, path, saved):
    path.write_bytes(saved)
    with pytest.raises(ValueError, match=f"`checkpoint`.*different {words}"):
        solve(checkpoint=path, **keywords)
    assert path.read_bytes() == saved


def test_a_change_to_one_problem_of_a_batch_is_noticed(path):
    solve_batch(checkpoint=path, max_evals=20)
    changed = centres(4)
    changed[3, 1] += 1e-12
    with pytest.raises(ValueError, match="different `args`"):
        solve_batch(checkpoint=path, args=(changed,))


def test_a_change_to_the_function_of_a_constraint_is_noticed(path):
    solve(checkpoint=path, constraints=DISC, max_evals=20)
    with pytest.raises(ValueError, match="different `constraints`"):
        solve(checkpoint=path, constraints=Constraint(lambda x: DISC.fun(x) + 1, upper=0.5))


@pytest.mark.filterwarnings("ignore::torch_cnmge.ObjectiveWarning")
def test_a_noisy_function_is_not_taken_for_another(path):
    generator = torch.Generator().manual_seed(0)

    def noisy(x):
        return x.square().sum(1) + torch.rand(len(x), generator=generator)

    solve(noisy, checkpoint=path, vectorized=True, max_evals=20)
    assert solve(noisy, checkpoint=path, vectorized=True, max_evals=40).nfev == 40


@pytest.mark.parametrize("name", ["missing/run.pt", ".", "file/run.pt"])
def test_a_path_that_cannot_be_written_fails_before_any_work(name, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="`checkpoint` cannot be written"):
        solve(crashing(rastrigin, 0), checkpoint=tmp_path / name)


def test_checkpoint_must_be_a_path():
    with pytest.raises(TypeError, match="`checkpoint`"):
        solve(checkpoint=True)


def test_a_full_disk_leaves_the_last_file_whole(path, saved, monkeypatch):
    def fail(content, file):
        file.write(b"a beginning")
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_bytes(saved)
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="No space"):
        solve(checkpoint=path)
    assert path.read_bytes() == saved
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
def test_a_run_killed_at_random_moments_and_in_mid_write_resumes_to_the_same_result(tmp_path):
    options = ["--seeds=0", "--small", f"--out={tmp_path / 'rows'}"]
    command = [sys.executable, "-m", "benchmarks", "resume", *options]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "4 of 4 killed runs" in done.stdout


def test_a_random_loss_that_goes_on_from_its_points_keeps_the_lowest_score(path):
    def run(max_evals):
        keywords = {"score": lambda x: bowl(x, 2.0), "checkpoint": path, "max_evals": max_evals}
        return solve(lambda x: bowl(x, 3 + torch.randn(2)), **keywords)

    assert run(300).score == 0  # That of the start, which training can only leave.
    edit(path, as_another_release)
    assert run(1000).score == 0
