"""The commands, run in this process."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from report import sample_fits as fits
from scipy.optimize import curve_fit

import msid
from msid.cli import run
from msid.commands import folder

MODULE = """
from __future__ import annotations
from dataclasses import dataclass
import numpy as np
import msid

print("noise on stdout")

@dataclass
class Offset:
    value: float

def problem(data=None, offset=None, label="none"):
    model = msid.Curve({"y": lambda t, p, z: p.a * np.exp(-p.k * t) + p.c})
    c = 0.0 if offset is None else msid.Parameter(Offset(offset).value, fixed=True)
    table = msid.Data("decay.csv" if data is None else data, time="t")
    parameters = {"a": 1.0, "k": msid.Parameter(1.0, 0, 10), "c": c}
    return msid.LeastSquares(model, table, parameters, title=label)

ready = problem()

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""
KEYS = (
    "converged status iterations params stderr derived derived_stderr rss loglik metrics "
    "unidentified warnings"
)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "model.py").write_text(MODULE)
    fits.decay_table().to_csv("decay.csv", index=False)
    return tmp_path


@pytest.fixture
def result(capsys):
    def result(*arguments, status=0):
        assert run(["fit", *arguments, "--json"]) == status
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return result


def reference(table):
    values, _ = curve_fit(lambda t, a, k, c: a * np.exp(-k * t) + c, table.t, table.y)
    return pytest.approx(dict(zip("akc", values, strict=True)), rel=1e-4)


def test_json_is_all_that_is_printed_and_no_file_is_written(result, project):
    found = result("model.py")
    assert " ".join(found) == KEYS
    assert found["params"] == reference(fits.decay_table())
    assert sorted(path.name for path in project.iterdir()) == ["decay.csv", "model.py"]


def test_the_summary_goes_to_stdout_and_the_rest_to_stderr(capsys):
    assert run(["fit", "model", "--set", "label=[red]007[/]"]) == 0
    out, err = capsys.readouterr()
    assert out.split()[0] == "[red]007[/]"
    assert "noise" in err
    assert "iteration" in err
    assert "noise" not in out


def test_data_and_settings_reach_the_function(result):
    other = fits.decay_table(seed=3, rate=1.5)
    other.rename(columns={"y": "Signal"}).to_csv("other.csv", index=False)
    found = result("model.py:problem", "--data", "other.csv", "--column", "y=Signal", "--to", "4")
    assert found["params"] == reference(other[other.t <= 4])
    assert result("model.py", "--set", "offset=0.25")["params"]["c"] == 0.25
    assert result("model.py:ready")["converged"]


def test_a_module_may_choose_its_own_working_folder(result, project):
    (project / "code").mkdir()
    other = fits.decay_table(seed=5)
    other.to_csv(project / "code" / "decay.csv", index=False)
    moving = "import msid, os\nos.chdir(os.path.dirname(__file__))"
    (project / "code" / "moving.py").write_text(MODULE.replace("import msid", moving))
    assert result("code/moving.py")["params"] == reference(other)
    assert project.samefile(".")


def test_a_fit_that_does_not_converge_exits_with_1(result):
    found = result("model.py", "--start", "k=9", "--max-iterations", "0", "--profiles", status=1)
    assert not found["converged"]
    assert found["params"]["k"] == 9


def test_out_holds_everything_and_report_makes_the_page_again(result, project, capsys):
    further = "--profile k --contour a,k --bootstrap 20 --starts 4 --workers 1"
    found = result("model.py", "--out", "a/b", *further.split())
    out = project / "a" / "b"
    pictures = "fit residuals ellipses ellipsoid profiles contour iterations waterfall"
    tables = "fit.json fit.msid report.html summary.txt estimates.csv fitted.csv optima.csv"
    wanted = {*tables.split(), *(f"{name}.png" for name in pictures.split()), folder.WRITTEN}
    assert {path.name for path in out.iterdir()} == wanted
    assert json.loads((out / "fit.json").read_text()) == found
    saved = msid.load(out / "fit.msid")
    table = pd.read_csv(out / "estimates.csv", index_col=0)
    np.testing.assert_allclose(table[["lower", "upper"]], saved.conf_int())
    assert found["intervals"]["profile"]["k"]["lower"] == saved.record.profiles["k"].lower
    assert table["profile_lower"].notna().tolist() == [False, True, False]

    page = (out / "report.html").read_bytes()
    (out / "report.html").unlink()
    (project / "model.py").unlink()
    assert run(["report", "a/b/fit.msid"]) == 0
    assert (out / "report.html").read_bytes() == page


def test_a_second_run_removes_only_its_own_stale_files(project):
    folder.write(fits.hostile(), project, 0.95)
    assert sorted(path.name for path in project.glob("exhibit*")) == [
        "exhibit-con.txt",
        "exhibit-frac-a-red-x1b.csv",
        "exhibit-script-img-src-x-onerror-document-title-1.csv",
        "exhibit-script-img-src-x-onerror-document-title-1.png",
    ]
    assert all(name[0] != "=" for name in pd.read_csv("fitted.csv").columns)
    (project / "exhibit-con.txt").write_text("edited by the user")
    folder.write(fits.failed(), project, 0.95)
    assert [path.name for path in project.glob("exhibit*")] == ["exhibit-con.txt"]
    assert not list(project.glob("*.png"))
    assert (project / "decay.csv").exists()


def test_ctrl_c_during_the_profiles_keeps_the_fit(result, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(msid.Fit, "profile", interrupt)
    assert result("model.py", "--profiles")["params"] == reference(fits.decay_table())


def test_ctrl_c_in_the_problems_own_report_keeps_the_fit(result, project):
    slow = "def slow(fit):\n    raise KeyboardInterrupt\n\nready ="
    source = MODULE.replace("title=label", "report=slow").replace("ready =", slow)
    (project / "model.py").write_text(source)
    assert result("model.py")["converged"]


def assert_refused(arguments, message, capsys):
    assert run(arguments) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert message in " ".join(err.split())
    assert "Traceback" not in err
    assert "iteration" not in err.partition("Error")[0]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def problem(:\n", "broken.py, line 1: SyntaxError"),
        ("x = 1\nimport no_such_module\n", "line 2: ModuleNotFoundError"),
        ("def problem(data=None):\n    return 1 / 0\n", "line 2: ZeroDivisionError"),
        ("def problem(data=None):\n    raise KeyError('[/b]\x1b')\n", "[/b]\\x1b"),
        ("def problem(data=None):\n    problem()\n", "RecursionError"),
        ("import sys\nsys.exit(0)\n", "it exits"),
        ("def problems(): ...\n", "Did you mean 'problems'"),
        ("def problem(data=None): ...\n", "returned nothing"),
        ("def problem(data=None): return {}\n", "of type dict"),
        ("def problem(data): ...\n", "--data FILE"),
        ("def problem(data=None, *, size): ...\n", "--set size=VALUE"),
        ("x = 1\0", "not Python source"),
        (MODULE.replace("np.exp", "__import__('math').exp"), "casadi.exp"),
        (MODULE.replace('"y"', '"z"'), "'z'"),
    ],
)
def test_a_mistake_in_the_module_gets_one_message(source, message, project, capsys):
    (project / "broken.py").write_text(source)
    assert_refused(["fit", "broken.py", "--json", "--out", "out"], message, capsys)
    assert not (project / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.py", "no file 'absent.py'"),
        ("fit dollar-pound", "Did you mean 'dollar_pound'"),
        ("fit decay.csv", "--data"),
        ("fit model.py:other", "no function 'other'"),
        ("fit model.py:ready --data decay.csv", "cannot take --data"),
        ("fit model.py --data absent.csv", "absent.csv"),
        ("fit model.py --set ofset=1", "Did you mean 'offset'"),
        ("fit model.py --set offset", "NAME=VALUE"),
        ("fit model.py --start k=nan", "finite number"),
        ("fit model.py --start k=11", "bounds"),
        ("fit model.py --start K=1", "Did you mean 'k'"),
        ("fit model.py --starts 0", "at least 1"),
        ("fit model.py --starts many", "--starts"),
        ("fit model.py --nodes 2.5", "whole number"),
        ("fit model.py --control fast", "adaptive"),
        ("fit model.py --level 95", "between 0 and 1"),
        ("fit model.py --profile q", "no parameter 'q'"),
        ("fit model.py --profile c --set offset=1", "fixed"),
        ("fit model.py --contour a", "two different"),
        ("fit model.py --bootstrap 9 --bootstrap-kind blocks", "Did you mean 'block'"),
        ("fit model.py --out decay.csv", "is a file"),
        ("fit model.py --out decay.csv/below", "cannot be written"),
        ("report absent.msid", "absent.msid"),
        ("report decay.csv", "decay.csv"),
    ],
)
def test_bad_arguments_are_refused_before_the_fit(arguments, message, capsys):
    assert_refused(arguments.split(), message, capsys)
