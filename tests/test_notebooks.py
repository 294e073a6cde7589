"""Each notebook runs in a fresh kernel, and is committed with its pictures."""

import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# The calibration test and the page on comparing models make much the same calls as these.
LONG = "many-data-sets", "galaxies"


def assert_pictures_and_no_complaints(notebook):
    outputs = [output for cell in notebook["cells"] for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_committed_outputs_are_clean(path):
    assert_pictures_and_no_complaints(json.loads(path.read_text(encoding="utf-8")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(p, id=p.stem, marks=pytest.mark.long if p.stem in LONG else ())
        for p in NOTEBOOKS
    ],
)
def test_notebook_runs(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        # The whole catalogue takes ten minutes of a core.
        cell.source = cell.source.replace("num_sets, low, high = 200", "num_sets, low, high = 8")
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    # Another machine may log remarks about its hardware, so only the project's warnings count.
    streams = [o.text for c in notebook.cells for o in c.get("outputs", ()) if "text" in o]
    assert not [text for text in streams if "SamplingWarning" in text or "those: [" in text]
