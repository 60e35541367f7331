from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples" / "explore.ipynb"


def test_the_notebook_is_stored_without_outputs_and_runs(tmp_path, monkeypatch):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    claims = """
assert abs(curves.measured / curves.calibrated - 1).max() < 0.25
assert lead.isel(radius=-1).max() < 0 and lead.max() < 1
assert (claims["dndx's"] > claims.ours + 2).all()
assert all(each.sel(denoiser="bm3d-joint") > each.sel(denoiser="noisy") for each in psnr.values())
"""
    notebook.cells.append(nbformat.v4.new_code_cell(claims))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in cells for output in cell.outputs]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 4
    assert not list(tmp_path.iterdir())
