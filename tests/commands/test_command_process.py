"""What needs a process of its own: the real stdout, signals, workers and the cost of starting."""

import json
import os
import signal
import subprocess
import sys

import pytest
from report import sample_fits as fits

import msid
from msid.commands.loader import shipped

MODULE = """
import atexit, os, signal, sys
import numpy as np
import msid
from beside import TITLE

os.write(1, b"from a library in C")
print("straight", file=sys.__stdout__)
atexit.register(print, "at the exit")

class Signalled(msid.LeastSquares):
    runs = 0

    def optimise(self, *arguments, **options):
        Signalled.runs += 1
        if Signalled.runs == 20 and "SIGNAL" in os.environ:
            os.kill(os.getpid(), int(os.environ["SIGNAL"]))
        print("a run")
        return super().optimise(*arguments, **options)

def problem(data=None):
    model = msid.Curve({"y": lambda t, p, z: p.a * np.exp(-p.k * t) + p.c})
    parameters = {"a": 1.0, "k": msid.Parameter(1.0, search=(0.1, 5)), "c": 0.0}
    return Signalled(model, msid.Data("decay.csv", time="t"), parameters, title=TITLE)
"""
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture
def command(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code" / "model.py").write_text(MODULE)
    (tmp_path / "code" / "beside.py").write_text("TITLE = '\\u03c3'")
    fits.decay_table().to_csv(tmp_path / "decay.csv", index=False)

    def command(arguments, **environment):
        return subprocess.run(
            [sys.executable, "-m", "msid", *arguments.split()],
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=600,
            # A shell leaves Ctrl-C ignored in what it starts in the background.
            preexec_fn=(lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
            if os.name == "posix"
            else None,
        )

    return command


def test_help_list_and_version_load_no_heavy_library(command):
    for arguments, wanted in (
        ("--help", ["fit", "list", "report", "data", "forecast"]),
        ("list", [*shipped(), "dollar_pound:linear"]),
        ("--version", [msid.__version__]),
    ):
        done = command(arguments, PYTHONPROFILEIMPORTTIME="1")
        assert done.returncode == 0
        assert set(wanted) <= set(done.stdout.split())
        imported = {line.split()[-1] for line in done.stderr.splitlines()}
        assert "typer" in imported
        assert not imported & {"numpy", "pandas", "casadi", "matplotlib", "numba"}


def test_workers_get_the_module_and_stdout_stays_clean(command):
    done = command("fit code/model.py --json --starts 4 --workers 2")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["params"] == pytest.approx(dict(fits.studied().params), rel=1e-4)
    assert all(text in done.stderr for text in ("library in C", "straight", "at the exit"))


@posix
def test_ctrl_c_reports_the_best_fit_so_far(command):
    arguments = "fit code/model.py --starts 30 --workers 1"
    done = command(arguments, SIGNAL=str(int(signal.SIGINT)), PYTHONIOENCODING="ascii")
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    assert done.stdout.split()[0] == "\\u03c3"
    assert "interrupted" in done.stdout
    rate = next(line.split()[1] for line in done.stdout.splitlines() if line.startswith("k "))
    assert float(rate) == pytest.approx(fits.studied().params["k"], rel=0.01)


@posix
def test_a_killed_run_resumes(command, tmp_path):
    arguments = "fit code/model.py --json --starts 30 --workers 1"
    assert command(f"{arguments} --out out", SIGNAL=str(int(signal.SIGKILL))).returncode == -9
    resumed, whole = command(f"{arguments} --out out"), command(arguments)
    assert json.loads(resumed.stdout) == json.loads(whole.stdout)
    assert resumed.stderr.count("a run") < whole.stderr.count("a run") - 5
    assert not (tmp_path / "out" / ".msid-checkpoint").exists()
