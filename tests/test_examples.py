"""Every example runs as a script, and prints the answer that it promises."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from scripts_room import script_room  # noqa: F401

EXAMPLES = Path(__file__).parents[1] / "examples"
NEEDS_A_DOWNLOAD = {"soft_prompt.py"}
# What an example must print, and how often: a value that is found stands beside the known one.
ANSWERS = {
    "allen_cahn.py": {r" 9 solutions": 2},
    "cluster.py": {r"-44\.32680": 2},
    "from_scipy.py": {r"2\.0000  0\.2000  7\.0000": 3},
    "small_network.py": {r"2\.5000 and 6\.0000": 2, r"Adam.*loss 0\.[1-9]": 3},
    "demo.py": {r"412\.26127": 2, r"-44\.32680": 2, r"  native": 2},
}


def runs_alone(path):
    return path.name not in NEEDS_A_DOWNLOAD and "torchrun" not in path.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("script_room")
@pytest.mark.parametrize(
    "path", list(filter(runs_alone, sorted(EXAMPLES.glob("*.py")))), ids=lambda path: path.name
)
def test_an_example_runs(path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(path)])
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.strip()
    for pattern, count in ANSWERS.get(path.name, {}).items():
        assert len(re.findall(pattern, printed)) >= count, printed
