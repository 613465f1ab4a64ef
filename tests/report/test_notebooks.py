"""The notebooks run from top to bottom, and what their text claims is true."""

import pytest
from support import ROOT

nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

CLAIMS = {
    "dollar_pound": """
assert cubic.converged and cubic.metrics["relative_rmse"] < 0.068
assert (errors["robust"] / errors["classical"]).median() > 1.5
assert linear.unidentified == ["sigma"]
assert linear.conf_int().loc["C0", "lower"] < linear.profile("C0").lower
""",
    "your_own_model": """
from msid.commands.loader import build
assert fit.ellipsoid().contains(truth)
free = msid.fit(msid.LeastSquares(model, data, parameters | {"dose": 200.0}))
assert free.unidentified == ["volume", "dose"]
assert msid.fit(build("decay.py")).converged
""",
    "why_multiple_shooting": """
assert multiple.converged and multiple.ellipsoid(["sigma", "rho", "beta"], 0.999).contains(truth)
assert single.rss > 20 * multiple.rss
assert abs(drifted.iloc[-1]) > 1e3
assert abs(fits["multiple"].params["p"] - np.pi) < 1e-6 and fits["multiple"].rss < 80
assert not fits["single"].converged or fits["single"].rss > 1e3
""",
}


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that the kernel draws its figures inline
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=900, startup_timeout=300)
    outputs = [output for cell in code for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
