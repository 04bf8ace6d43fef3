"""Every Python block in the README and the manual runs as printed."""

import re
import sys
import textwrap
import types
import warnings
from pathlib import Path

import pytest
import torch
from scripts_room import script_room  # noqa: F401

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LIBRARIES = ROOT / "docs" / "libraries.md"
SECTION = re.compile(r"^## (.+)", re.MULTILINE)
IMPORT = re.compile(r"^(?:import|from) (\w+)", re.MULTILINE)
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)")


def blocks_of(page):
    """The code of each block, padded so that a traceback gives the line of the page."""
    text = page.read_text(encoding="utf-8")
    for match in BLOCK.finditer(text):
        yield "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])


def run(page, blocks, monkeypatch):
    module = types.ModuleType("page")  # A real module, as dataclasses and pickle look it up.
    monkeypatch.setitem(sys.modules, "page", module)
    for code in blocks:
        exec(compile(code, str(page), "exec"), vars(module))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.* deprecated")  # From importing GPyTorch.
@pytest.mark.usefixtures("script_room")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if any(blocks_of(p)) and p != LIBRARIES], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, monkeypatch):
    if page.name == "README.md":  # GPyTorch warns of ill-conditioned trial points.
        warnings.filterwarnings("ignore", "A not p.d.|.* raised an error, and ranked last")
    run(page, blocks_of(page), monkeypatch)


def test_the_first_example_runs_natively_and_prints_what_it_says(monkeypatch, capsys):
    page = next(page for page in PAGES if page.name == "README.md")
    code = next(blocks_of(page))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        run(page, [code], monkeypatch)
    assert (
        capsys.readouterr().out.strip()
        == code.rpartition("# ")[2].strip()
        == "-72.6598 True native"
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore", "error:.*is called one point at a time")
@pytest.mark.usefixtures("script_room")
@pytest.mark.parametrize(
    "code", [*blocks_of(LIBRARIES)], ids=SECTION.findall(LIBRARIES.read_text())
)
def test_the_call_for_a_library_runs(code, monkeypatch, request):
    if not request.config.getoption("--download"):
        if "from_pretrained" in code:
            pytest.skip("it downloads a model: run `make test-libraries`")
        for name in IMPORT.findall(code):
            pytest.importorskip(name, reason=f"no {name}: run `make test-libraries`")
    run(LIBRARIES, [code], monkeypatch)


def test_links_lead_to_files_that_exist():
    broken = []
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
        broken += [(page.name, to) for to in LINK.findall(prose) if not (page.parent / to).exists()]
    assert not broken


def test_the_site_lists_exactly_the_pages():
    listed = re.findall(r"[\w-]+\.md$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(page.name for page in PAGES[1:])
