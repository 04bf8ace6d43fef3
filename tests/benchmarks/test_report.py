from math import inf

from benchmarks.runner import Run, profiles
from benchmarks.runner.rows import RowFile
from benchmarks.runner.tables import markdown_table


def test_profile_counts_ties_for_both_and_misses_for_none():
    ratios = profiles.performance_ratios([[1, 4], [6, 3], [2, 2], [5, inf], [inf, inf]])
    shares = profiles.profile(ratios, [1, 2, 4, 1e9])
    assert shares.tolist() == [[0.6, 0.4], [0.8, 0.4], [0.8, 0.6], [0.8, 0.6]]


def test_report_counts_a_miss_as_the_cap_over_problems_that_all_have_run(command, out, capsys):
    file = RowFile(out)
    settings = {"set": "shifted", "shift_seed": 0, "nist_dir": None, "device": "cpu", "seed": 0}
    for problem, solver, seconds, solved in [
        ("ackley", "cnmge", 7, True),
        ("ackley", "cnmge", 2, True),  # Replaces the row above.
        ("ackley", "cma", 1, True),
        ("levy", "cnmge", 0.1, False),
        ("levy", "cma", 4, True),
        ("rastrigin", "cnmge", 0.001, True),
    ]:
        outcome = {"solved": solved, "seconds": seconds, "evaluations": 9, "value": 0}
        run = Run(problem=problem, solver=solver, cap=8.0, **settings)
        file.add(run, {"n": 2, "status": "x", **outcome})
    command("compare", "--report-only", "--seconds", 8, "--solvers", "cnmge", "cma")
    text = " ".join(capsys.readouterr().out.split())
    assert "| cnmge | 2 | 1 | 4 | 1 |" in text
    assert "| cma | 2 | 2 | 2 | 0.5 |" in text
    assert "| cnmge | levy | 2 | 0 | x | cma |" in text
    assert "| ackley | 2 | cma | 2,000 | 1,000 | 2 |" in text
    assert out.with_name("rows-shifted.png").exists()


def test_table_is_markdown_with_padded_columns():
    assert markdown_table(["name", "t"], [["a|b", 0.12345], [None, 7]]).splitlines() == [
        "| name | t     |",
        "| ---- | ----- |",
        "| a\\|b | 0.123 |",
        "|      | 7     |",
    ]
