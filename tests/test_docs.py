"""The Python blocks of each page run from top to bottom, as a reader would run them."""

import re
import sys
import types
from pathlib import Path

import jax
import matplotlib as mpl
import pytest
from matplotlib import pyplot as plt

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^(<!-- not run -->\s*)?```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(text):
    """The code to run, each block padded so that a traceback gives the page's line numbers."""
    found = (match for match in BLOCK.finditer(text) if not match[1])
    return ["\n" * text.count("\n", 0, match.start(2)) + match[2] for match in found]


def pages():
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))):
        if blocks(page.read_text(encoding="utf-8")):
            marks = () if page.parent == ROOT else pytest.mark.slow
            yield pytest.param(page, marks=marks, id=page.relative_to(ROOT).as_posix())


def test_blocks_are_found_and_marked_ones_skipped():
    text = (
        "```python\na\n```\n\n<!-- not run -->\n```python\nb\n```\n```sh\nc\n```\n```python\nd\n```"
    )
    assert [block.strip() for block in blocks(text)] == ["a", "d"]
    assert blocks(text)[1].splitlines().index("d") == text.splitlines().index("d")


@pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")
@pytest.mark.filterwarnings("ignore:Parameter attribute queried:FutureWarning")
@pytest.mark.parametrize("page", list(pages()))
def test_page_runs(page, tmp_path, monkeypatch, lenient, request):
    text = page.read_text(encoding="utf-8")
    if "import bilby" in "".join(blocks(text)):
        request.getfixturevalue("bilby")
    mpl.use("agg")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    was_double = jax.config.jax_enable_x64
    try:
        for block in blocks(text):
            exec(compile(block, page, "exec"), vars(module))
    finally:
        jax.config.update("jax_enable_x64", was_double)
        plt.close("all")
