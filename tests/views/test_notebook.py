from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples" / "explore.ipynb"


def test_the_notebook_is_stored_without_outputs_and_runs(tmp_path, monkeypatch):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    claims = """
low, high = (by_iso.measured / by_iso.calibrated).sel(iso=[800, 6400])
assert abs(high - 1) < 0.05 and low > high
assert errors["in one"] < errors["by steps"] < errors["noisy"] / 10
assert inputs.shape == targets.shape == (4, 4, 48, 48)
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in cells for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert not list(tmp_path.iterdir())
