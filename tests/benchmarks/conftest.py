import json

import pytest

from benchmarks.__main__ import main


@pytest.fixture
def out(tmp_path):
    return tmp_path / "rows.jsonl"


@pytest.fixture
def command(out):
    """Run a study, with its rows in a temporary file, and return the exit status."""
    return lambda study, *options: main([study, f"--out={out}", *map(str, options)])


@pytest.fixture
def saved(out):
    """Some fields of every line that was written, replaced ones too."""

    def read(*fields):
        entries = map(json.loads, out.read_text().splitlines())
        return [tuple((e["run"] | e["result"])[field] for field in fields) for e in entries]

    return read
