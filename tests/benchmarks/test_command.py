"""The one command: every study loads, bad options are refused, and older trees are compared."""

import ast
from pathlib import Path

import pytest

import torch_cnmge
from benchmarks.__main__ import descriptions, main
from benchmarks.runner import Row
from benchmarks.runner.baseline import print_comparison
from benchmarks.studies.overhead import PARTS

# What a study needs to list its runs without another library, a card or a folder of data.
OPTIONS = {"gpu_report": ["--device=cpu"], "workloads": ["--solvers=cnmge"]}
NEEDS_DATA = {"nist": "arguments are required: --nist-dir"}


@pytest.mark.parametrize("study", descriptions())
def test_every_study_loads_explains_itself_and_lists_its_runs(study, command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([study, "--help"])
    assert "--baseline" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        command(study, "--report-only", *OPTIONS.get(study, ()))
    assert NEEDS_DATA.get(study, "has no rows for these options") in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["compare", "--problems", "rosenbrok"], "Nearest: rosenbrock"),
        (["compare", "--problems", "149-200"], "--problems: there is no"),
        (["compare", "--set", "nist"], "needs --nist-dir"),
        (["hard", "--solvers", "lbfgs"], "Nearest: lbfgsb"),
        (["hard", "--seeds", "5-3"], "a range such as"),
        (["hard", "--baseline", "docs"], "has no folder torch_cnmge"),
        (["audit", "--seeds", "0", "--problems", "gamma"], "leave no run"),
    ],
)
def test_a_bad_option_is_refused_with_its_cure(options, message, command, capsys):
    with pytest.raises(SystemExit):
        command(*options)
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_baseline_runs_its_own_package_in_turns_with_this_one(command, saved, tmp_path, capsys):
    older = tmp_path / "older"
    (older / "torch_cnmge").mkdir(parents=True)
    (older / "torch_cnmge" / "__init__.py").write_text(
        "class Found(list): nfev = 7\ndef roots(*args, **keywords): return Found()\n"
    )
    command("equations", "--problems=Bratu", "--n=8", "--seeds=0-1", f"--baseline={older}")
    assert saved("tree", "found") == [(str(older.resolve()), 0), ("current", 2)] * 2
    assert "| cnmge | All | 2 | 0 | 2 |" in " ".join(capsys.readouterr().out.split())


def test_a_comparison_charges_a_miss_the_cap_and_gives_two_standard_errors(capsys):
    def row(seed, seconds, evaluations, solved=True):
        costs = {"seconds": seconds, "evaluations": evaluations}
        return Row(solver="s", problem="p", seed=seed, cap=8, solved=solved, **costs)

    print_comparison([(row(0, 1, 10), row(0, 2, 30)), (row(1, 1, 10), row(1, 0.1, 1, False))])
    text = " ".join(capsys.readouterr().out.split())
    # The ratios of time are 2 and 8, so one standard error is a factor of 2, and two are 300%.
    assert "| s | All | 2 | 2 | 1 | 4 | 300 | 3 | |" in text
    assert "| s | p | 1 | yes | no |" in text


def test_the_functions_that_the_overhead_study_samples_exist():
    """A renamed function would raise no error there. Its time would count for another part."""
    for module, function in PARTS:
        paths = Path(torch_cnmge.__file__).parent.rglob(f"{module}.py")
        nodes = [node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))]
        assert function in [n.name for n in nodes if isinstance(n, ast.FunctionDef)], module
