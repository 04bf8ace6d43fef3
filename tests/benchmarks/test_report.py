from math import inf

import pytest

from benchmarks import profiles, report
from benchmarks.tables import markdown_table


def row(problem, solver, seconds, solved=True):
    settings = {"set": "nist", "shift_seed": 0, "seed": 0, "cap": 8, "device": "cpu", "n": 2}
    outcome = {"solved": solved, "seconds": seconds, "evaluations": 9, "value": 0, "status": "x"}
    cells = {"problem": problem, "solver": solver, **settings, **outcome}
    return {column: str(cell) for column, cell in cells.items()}


def test_profile_counts_ties_for_both_and_misses_for_none():
    ratios = profiles.performance_ratios([[1, 4], [6, 3], [2, 2], [5, inf], [inf, inf]])
    shares = profiles.profile(ratios, [1, 2, 4, 1e9])
    assert shares.tolist() == [[0.6, 0.4], [0.8, 0.4], [0.8, 0.6], [0.8, 0.6]]


def test_report_counts_a_miss_as_the_cap_over_problems_that_all_have_run(capsys):
    (comparison,) = report.comparisons(
        [
            row("a", "cnmge", 7),
            row("a", "cnmge", 2),  # Replaces the row above.
            row("a", "cma", 1),
            row("b", "cnmge", 0.1, solved=False),
            row("b", "cma", 4),
            row("c", "cnmge", 0.001),
        ]
    )
    assert comparison.mean_time("cnmge") == pytest.approx(4)
    report.print_comparison(comparison)
    text = " ".join(capsys.readouterr().out.split())
    assert "| cma | 2 | 2,000 | 0.5 |" in text
    assert "| cnmge | b | 2 | 0 | x | cma |" in text
    assert "| a | 2 | 2,000 | cma | 1,000 | 2 |" in text


def test_table_is_markdown_with_padded_columns():
    assert markdown_table(["name", "t"], [["a|b", 0.12345], [None, 7]]).splitlines() == [
        "| name | t     |",
        "| ---- | ----- |",
        "| a\\|b | 0.123 |",
        "|      | 7     |",
    ]
