"""A file of results that is written row by row, so that a study can stop and resume."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from .study import Row, Run, identity

_FIRST_BYTES = b'{"run": '


class RowFile:
    """Lines of JSON, each ``{"run": ..., "result": ...}``. The last line of a run counts.

    The file and its folder are made when the first row is added.
    """

    def __init__(self, path: Path):
        self.path = path
        self._rows: dict[str, Row] = {}
        content = path.read_bytes() if path.exists() else b""
        if not _FIRST_BYTES.startswith(content[: len(_FIRST_BYTES)]):
            raise ValueError(f"{path} does not hold the rows of a study. Use another file.")
        *lines, unfinished = content.split(b"\n")
        for line in lines:
            self._remember(line)
        if unfinished:  # An interruption cut the last line short.
            os.truncate(path, len(content) - len(unfinished))

    def __contains__(self, run: Run) -> bool:
        return identity(run) in self._rows

    def __getitem__(self, run: Run) -> Row:
        return self._rows[identity(run)]

    def add(self, run: Run, result: Mapping[str, object]) -> None:
        """Append a row to the file at once. Scalars of NumPy and torch become Python's."""
        entry = {"run": vars(run), "result": result}
        line = json.dumps(entry, default=lambda scalar: scalar.item()).encode()
        self._remember(line)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab") as file:
            file.write(line + b"\n")

    def _remember(self, line: bytes) -> None:
        entry = json.loads(line)
        self._rows[identity(Run(**entry["run"]))] = Row(**entry["run"], **entry["result"])
