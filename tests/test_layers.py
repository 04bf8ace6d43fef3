"""Imports point down the layers."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_cnmge

ROOT = Path(torch_cnmge.__file__).parent
LAYERS = [
    ["_arrays", "_status", "_findings", "_options", "_precision", "_saving", "_trees", "_version"],
    ["_problem"],
    ["_graph"],
    ["_backends"],
    ["_evaluate"],
    ["_linalg", "_points"],
    ["_local", "_result"],
    ["_verify"],
    ["_search", "_landscape"],
    ["_paper", "_stochastic"],
    ["_run"],
    ["_implicit"],
    ["_uncertainty"],
    ["_api"],
    ["interop", "optim", "paper", "plot"],
]
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts}


def imported_parts(path):
    """The top-level parts of the package that a file imports."""
    package = ".".join(path.relative_to(ROOT.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                top, part, *_ = f"{module}.{alias.name}".split(".")
                if top == "torch_cnmge":
                    yield part


@pytest.mark.parametrize("part", [*HEIGHT, "suite"])
def test_a_part_imports_nothing_above_it(part):
    files = list((ROOT / part).rglob("*.py")) or [ROOT / f"{part}.py"]
    imported = {other for path in files for other in imported_parts(path)} - {part}
    if part == "suite":
        assert not imported
    else:
        assert {other for other in imported if HEIGHT.get(other, 99) > HEIGHT[part]} == set()


def test_at_most_five_files_ask_whether_there_are_constraints():
    asks = re.compile(
        r"isinstance\(.*ConstrainedObjective|\.constraints is (not )?None"
        r"|(if|not) [\w.]*\.constraint(s|_functions)\b(?!\.)|if limits else"
    )
    files = {p.name for p in ROOT.glob("_*/**/*.py") if asks.search(p.read_text(encoding="utf-8"))}
    assert files == {"task.py", "seam.py", "plan.py", "identity.py", "constrained.py"}
