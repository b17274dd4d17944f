"""Runs the Python blocks of the manual, and of each release's: in order, one namespace a page."""

import re
import sys
import textwrap
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^( *)```python\b[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(text):
    """Each block's code, after so many blank lines that a traceback gives the page's own line."""
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in BLOCK.finditer(text)
    ]


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES += sorted((ROOT / "tests" / "stored").glob("*/examples/*.md"))
PAGES = [page for page in PAGES if blocks(page.read_text(encoding="utf-8"))]


def test_blocks_are_found_with_their_lines():
    page = "text\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert blocks(page) == ["\n" * 2 + "a = 1\n", "\n" * 9 + "b = 2\n"]


@pytest.mark.filterwarnings("default::optlayers.SolveWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parent.name}/{page.name}")
def test_page_runs(page, tmp_path, monkeypatch):
    module = types.ModuleType("manual")  # a real module, so that a page's classes can be pickled
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.chdir(tmp_path)
    for code in blocks(page.read_text(encoding="utf-8")):
        exec(compile(code, str(page), "exec"), vars(module))
