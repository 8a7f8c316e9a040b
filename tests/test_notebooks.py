"""Every notebook runs from top to bottom, and is stored with its pictures."""

import os
import re

import pytest

from tests.support import ROOT

nbformat, nbclient = pytest.importorskip("nbformat"), pytest.importorskip("nbclient")

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return [o for o in outputs(notebook) if o.output_type == "error" or o.get("name") == "stderr"]


def test_it_is_stored_after_one_clean_run(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert pictures(notebook)
    assert not complaints(notebook)
    for output in outputs(notebook):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert not re.search(r"(^|[\s'\"])/\w+/|[A-Z]:\\| at 0x", text), "a path or an address"


@pytest.mark.sweep
def test_it_runs_in_jupyter(path, tmp_path, monkeypatch):
    for module in "matplotlib", "mpmath", "scipy", "statsmodels":
        pytest.importorskip(module)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(path, 4)
    stored = pictures(notebook)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    assert pictures(notebook) == stored
    assert not complaints(notebook)
