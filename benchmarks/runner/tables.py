"""Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out `rows` in padded columns."""
    body = [[cell(value) for value in row] for row in rows]
    widths = [max(3, *map(len, column)) for column in zip(header, *body, strict=True)]
    lines = [header, ["-" * width for width in widths], *body]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table and a blank line, or nothing if there are no rows."""
    if rows := list(rows):
        heading = f"## {title}\n\n" if title else ""
        print(heading + markdown_table(header, rows), end="\n\n", flush=True)


def print_rows(rows: Iterable[object], columns: Mapping[str, str], title: str = "") -> None:
    """Print a line for each row. `columns` gives the title of each field that is shown."""
    lines = [[getattr(row, field) for field in columns] for row in rows]
    print_table(list(columns.values()), lines, title)


def cell(value: object) -> str:
    """Floats keep three digits, and None is left blank."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value).replace("|", r"\|")
