"""The manual's notebooks, run from top to bottom in a real kernel."""

import nbformat
import pytest
from environments import PROJECT

TOUR = PROJECT / "docs" / "tour.ipynb"
EXPLORING = PROJECT / "docs" / "exploring.ipynb"


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def execute(path, folder, monkeypatch):
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel draws into the notebook
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    return notebook


@pytest.mark.parametrize("path", [TOUR, EXPLORING], ids=lambda path: path.name)
def test_a_notebook_is_stored_without_outputs(path):
    assert not any(cell.outputs for cell in code_cells(nbformat.read(path, as_version=4)))


@pytest.mark.slow
def test_an_explored_session_has_the_residual_that_the_run_stores(tmp_path, monkeypatch):
    outputs = [output for cell in code_cells(execute(EXPLORING, tmp_path, monkeypatch)) for output in cell.outputs]
    assert any("The same residual: True" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert (tmp_path / "final" / "report.html").is_file() and (tmp_path / "final" / "result.json").is_file()


@pytest.mark.slow
def test_the_tour_finds_delta_and_shows_its_figures(tmp_path, monkeypatch):
    notebook = execute(TOUR, tmp_path, monkeypatch)
    drawing = [cell for cell in code_cells(notebook) if "ax = figures." in cell.source]
    assert drawing
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell.outputs), cell.source
