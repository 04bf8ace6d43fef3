"""What importing the package costs, and what its metadata and reference promise."""

import ast
import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_cnmge

ROOT = Path(__file__).parents[1]
SUBMODULES = ("interop", "optim", "paper", "plot", "suite")
FRESH_IMPORT = f"""
import sys, numpy, torch
before = set(sys.modules)
import torch_cnmge
first = set(sys.modules) - before
names = [getattr(torch_cnmge, name).__name__ for name in {SUBMODULES}]
print((sorted(first), sorted(set(sys.modules) - before), names))
"""


def public_names():
    for module in (torch_cnmge, *(getattr(torch_cnmge, name) for name in SUBMODULES)):
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def test_importing_loads_no_other_library_and_no_more_of_torch():
    command = [sys.executable, "-W", "error::UserWarning", "-c", FRESH_IMPORT]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    first, in_all, names = ast.literal_eval(done.stdout)
    assert names == [f"torch_cnmge.{name}" for name in SUBMODULES]
    assert not set(names) & set(first)
    libraries = {name.split(".")[0] for name in in_all} - sys.stdlib_module_names
    assert libraries <= {"torch_cnmge", "numpy"}


def test_submodules_are_listed_and_other_names_are_refused():
    assert set(SUBMODULES) <= set(dir(torch_cnmge))
    with pytest.raises(AttributeError, match="maximize"):
        torch_cnmge.maximize  # noqa: B018


@pytest.mark.parametrize("file", ["pyproject.toml", "CITATION.cff"])
def test_there_is_one_version(file):
    stated = re.search(r'^version ?[=:] "?([^"\n]+)', (ROOT / file).read_text(), re.MULTILINE)
    assert stated[1] == torch_cnmge.__version__


def test_the_reference_has_every_public_name_and_no_other():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(name for name, _ in public_names())


def test_the_examples_in_public_docstrings_print_what_they_show():
    runner, parser = doctest.DocTestRunner(verbose=False), doctest.DocTestParser()
    for name, item in public_names():
        assert item.__doc__, name
        runner.run(parser.get_doctest(item.__doc__, {}, name, None, None))
    assert runner.tries and not runner.failures
