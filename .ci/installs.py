"""Install the project as users do, and run the main command from another folder.

    python .ci/installs.py [wheel] [sdist] [git] [lowest]

Each kind gets a clean environment outside the checkout, which is then made read-only. "git"
installs the last commit. "lowest" pins every dependency to the lower bound in pyproject.toml and
runs the tests too. Root ignores permissions, so files stand in the place of the cache folders.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command: object, **options: object) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def requirements(kind: str, folder: Path) -> list[str]:
    if kind == "git":
        return [f"git+{ROOT.as_uri()}"]
    source = folder / "source"  # building in the checkout would pick up its stale build folder
    skipped = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, ignore=skipped)
    form = "--sdist" if kind == "sdist" else "--wheel"
    run(sys.executable, "-m", "build", form, "--outdir", folder / "dist", source)
    (built,) = (folder / "dist").iterdir()
    if kind != "lowest":
        return [str(built)]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (project["optional-dependencies"][name] for name in ("dask", "parquet"))
    bounds = [*project["dependencies"], *(line for extra in extras for line in extra)]
    return [f"{built}[test]", *(re.sub(">=", "==", line) for line in bounds)]


def check(kind: str, folder: Path) -> None:
    tools, elsewhere = folder / "environment" / "bin", folder / "elsewhere"
    run(sys.executable, "-m", "venv", tools.parent)
    run(tools / "pip", "install", "--quiet", "--no-compile", *requirements(kind, folder))
    (package,) = tools.parent.glob("lib/python*/site-packages/msid")
    assert (package / "py.typed").exists()
    for part in [package, *(path for path in package.iterdir() if path.is_dir())]:
        (part / "__pycache__").touch()
        part.chmod(0o555)
    elsewhere.mkdir()
    options = {"cwd": elsewhere, "env": {**os.environ, "XDG_CACHE_HOME": str(folder / "cache")}}
    version = run(tools / "msid", "--version", **options).strip()
    fit = json.loads(
        run(tools / "msid", "fit", "dollar_pound", "--json", "--out", "out", **options)
    )
    assert fit["converged"], fit["status"]
    assert fit["metrics"]["relative_rmse"] <= 0.0680, fit["metrics"]
    assert (elsewhere / "out" / "report.html").exists()
    print(f"{kind}: {version}, relative RMSE {fit['metrics']['relative_rmse']:.5f}", flush=True)
    if kind == "lowest":
        shutil.rmtree(
            folder / "source" / "msid"
        )  # so the tests import the wheel; links to it break
        options["cwd"] = folder / "source"
        subprocess.run(
            [tools / "pytest", "-q", "-n", "2", "-k", "not test_links"], check=True, **options
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["wheel", "sdist", "git"]:
        with tempfile.TemporaryDirectory() as temporary:
            check(name, Path(temporary))
