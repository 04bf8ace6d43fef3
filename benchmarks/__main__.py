"""Run one study, and print its tables as Markdown.

Each run is saved as it ends, so a repeated command goes on where it stopped. After a change to the
solver, add --redo or give another --out. `python -m benchmarks STUDY --help` lists the options.
"""

import argparse
import ast
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.runner.loop import run_study


def descriptions() -> dict[str, str]:
    """The docstring of each study, read without importing the study."""
    paths = sorted(Path(__file__).with_name("studies").glob("[a-z]*.py"))
    return {path.stem: ast.get_docstring(ast.parse(path.read_bytes())) for path in paths}


def main(arguments: Sequence[str]) -> int:
    studies = descriptions()
    listing = [f"  {name:<17}{text.splitlines()[0]}" for name, text in studies.items()]
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        usage="%(prog)s STUDY [options]",
        description=__doc__,
        epilog="\n".join(["studies:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("study", choices=studies, metavar="STUDY", help="one of those below")
    name = parser.parse_args(arguments[:1] or ["--help"]).study
    return run_study(name, studies[name], arguments[1:])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
