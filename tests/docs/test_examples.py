"""Every example in the README and the docs runs, and every link leads somewhere."""

import inspect
import re
import shlex
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import ROOT

import msid

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REVERTING = """
import msid

def problem(data=None):
    model = msid.SDE(
        {"rate": (None, None)}, lambda t, x, p, z: p.k * (p.mean - x.rate), lambda t, x, p, z: p.sd
    )
    return msid.Likelihood(model, msid.Data(data), {"k": 0.1, "mean": 1.0, "sd": 1.0})
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def commands():
    lines = (b.replace("\\\n", " ") for page in PAGES for b in blocks(page, "sh"))
    found = re.findall(r"(?:^|\.venv/bin/)msid (.*)", "\n".join(lines), re.M)
    return sorted({shlex.join(shlex.split(line, comments=True)) for line in found})


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
        failed = [k for k, v in names.items() if isinstance(v, msid.Fit) and not v.converged]
        assert not failed
        plt.close("all")
    assert "Not converged" not in capsys.readouterr().out


@pytest.fixture
def folder(tmp_path):
    """The files of their own that the pages assume the reader to have."""
    (tmp_path / "problems").symlink_to(ROOT / "problems")
    (tmp_path / "decay.py").write_text(blocks(ROOT / "docs" / "command.md", "python")[0])
    (tmp_path / "mine.py").write_text(REVERTING)
    t = np.arange(12) / 2
    y = 3 * np.exp(-0.7 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.02, 12)
    pd.DataFrame({"t": t, "y": y}).to_csv(tmp_path / "run2.csv", index=False)
    table = pd.read_csv(ROOT / "problems/data/usd_gbp_monthly_bankrate.csv", index_col="date")
    table["i_uk"].rename("rate")[:140].to_csv(tmp_path / "rates.csv")
    for column, series in zip(table, ["EXUSUK", "TB3MS", "BOERUKM"], strict=True):
        download = table[column].rename(series).rename_axis("observation_date")
        download.to_csv(tmp_path / f"{series}.csv")
    return tmp_path


@pytest.mark.parametrize("command", commands())
def test_commands(command, folder):
    words = [sys.executable, "-m", "msid", *shlex.split(command)]
    run = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert run.stdout


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_links(page):
    text = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.S)
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page_and_the_reference_every_public_name():
    readme, reference = (
        (ROOT / name).read_text("utf-8") for name in ("README.md", "docs/reference.md")
    )
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    members = [name for name, _ in inspect.getmembers(msid.Fit) if not name.startswith("_")]
    names = [*msid.__all__, *msid.series.__all__, *members]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []
