import shutil

import pytest
from clusters import ROOT


@pytest.mark.slow
def test_the_example_notebook_runs(tmp_path):
    import nbclient
    import nbformat

    shutil.copy(ROOT / "examples" / "si8.xyz", tmp_path)
    notebook = nbformat.read(ROOT / "examples" / "interactive.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("/daskisdf" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
