"""A CSV file of results that is written row by row, so that a run can stop and resume."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

RUNS = Path(__file__).parent / "runs"


def read_rows(path: str | Path) -> list[dict[str, str]]:
    """Return the rows of a file as text, without a last row that an interruption cut short."""
    return list(csv.DictReader(io.StringIO(_whole_lines(Path(path)).decode("utf-8-sig"))))


class RowFile:
    """Rows that are each known by their `key` columns. A later row replaces an earlier one.

    Parameters
    ----------
    path
        The file. It and its folder are made when the first row is added.
    key
        The columns that say which run a row is. Include every setting that changes the result.
    measures
        The other columns.

    Examples
    --------
    >>> rows = RowFile(RUNS / "sizes.csv", key=["n"], measures=["seconds"])
    >>> if {"n": 100} not in rows:
    ...     rows.add({"n": 100, "seconds": 0.3})
    >>> rows[{"n": 100}]["seconds"]
    '0.3'
    """

    def __init__(self, path: str | Path, key: Sequence[str], measures: Sequence[str]):
        self.path = Path(path)
        self._key = tuple(key)
        self._columns = [*key, *measures]
        saved = _whole_lines(self.path) if self.path.exists() else b""
        header = next(csv.reader(saved.decode("utf-8-sig").splitlines()), None)
        if self.path.exists() and self.path.stat().st_size and header != self._columns:
            raise ValueError(f"{path} does not have the columns {self._columns}. Use another file.")
        self._rows = {self._identify(row): row for row in (read_rows(path) if saved else [])}

    def __contains__(self, run: Mapping[str, object]) -> bool:
        return self._identify(run) in self._rows

    def __getitem__(self, run: Mapping[str, object]) -> dict[str, str]:
        return self._rows[self._identify(run)]

    def add(self, row: Mapping[str, object]) -> None:
        """Append `row` to the file at once."""
        text = {column: " ".join(str(row[column]).split()) for column in self._columns}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8", newline="") as file:
            size = len(_whole_lines(self.path))
            file.truncate(size)
            writer = csv.DictWriter(file, self._columns, lineterminator="\n")
            if size == 0:
                writer.writeheader()
            writer.writerow(text)
        self._rows[self._identify(text)] = text

    def _identify(self, run: Mapping[str, object]) -> tuple[str, ...]:
        return tuple(str(run[column]) for column in self._key)


def _whole_lines(path: Path) -> bytes:
    content = path.read_bytes()
    return content[: content.rfind(b"\n") + 1]
