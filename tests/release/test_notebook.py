"""The manual's notebook, run from top to bottom in a real kernel."""

import nbformat
import pytest
from environments import PROJECT

TOUR = PROJECT / "docs" / "tour.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_tour_is_stored_without_outputs():
    assert not any(cell.outputs for cell in code_cells(nbformat.read(TOUR, as_version=4)))


@pytest.mark.slow
def test_the_tour_finds_delta_and_shows_its_figures(tmp_path, monkeypatch):
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel draws into the notebook
    notebook = nbformat.read(TOUR, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    drawing = [cell for cell in code_cells(notebook) if "ax = figures." in cell.source]
    assert drawing
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell.outputs), cell.source
