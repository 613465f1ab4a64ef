import io
import json
import zipfile
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from inference.small_problems import DESIGN, Y, decay, noise, parabola

import msid
from msid.fitting import storage
from msid.fitting.codec import Decoder, Encoder

SAMPLES = Path(__file__).parent / "saved"


def studied():
    """The fit of the samples: `studied().save(...)` makes one for a new format version."""
    problem = parabola(derived={"<b>top</b>": lambda p: -p.b / (2 * p.c)})
    problem.report = lambda fit: {"Chart": msid.Chart(fit.fitted, points=["y"]), "Text": "é"}
    fit = msid.fit(problem, starts=4, seed=7, workers=1)
    fit.profile()
    fit.contour(["a", "b"])
    fit.bootstrap("residual", samples=20)
    return fit


@pytest.fixture(scope="module")
def fit():
    return studied()


def assert_same(found, expected):
    if is_dataclass(expected):
        for field in fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(
            found, expected, check_exact=True, check_dtype=len(found) > 0, check_freq=False
        )
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(found, expected, check_exact=True)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(found, expected)
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        assert type(found) is type(expected)
        for one, other in zip(found, expected, strict=True):
            assert_same(one, other)
    elif hasattr(expected, "toarray"):
        assert_same(found.toarray(), expected.toarray())
    else:
        np.testing.assert_equal(found, expected)


def test_everything_comes_back(fit, tmp_path):
    loaded = msid.load(fit.save(tmp_path / "fit.msid"))
    assert_same(loaded.record, fit.record)
    assert loaded.summary() == fit.summary() and loaded.options["seed"] == 7
    for method in ("wald", "simultaneous", "hac", "profile", "bootstrap"):
        assert_same(loaded.conf_int(method=method), fit.conf_int(method=method))
    assert loaded.ellipsoid(["a", "b"]).plot(profile=True).lines
    assert loaded.save(tmp_path / "again").read_bytes() == (tmp_path / "fit.msid").read_bytes()
    for call in (lambda: loaded.predict([1]), lambda: loaded.profile("a", 0.5)):
        with pytest.raises(msid.InputError, match="no model"):
            call()


def test_many_dated_experiments_come_back(tmp_path):
    dates = np.tile(pd.date_range("2020-01-01", periods=5, freq="MS"), 100)
    table = pd.DataFrame({"g": np.repeat(range(100), 5), "t": dates, "y": noise(0, 500)})
    model = msid.Curve({"y": lambda t, p, z: p.a + p.b * t})
    parameters = {"a": msid.Parameter(0.0, per_experiment=True), "b": 1.0}
    fit = msid.fit(msid.LeastSquares(model, msid.Data(table, time="t", group="g"), parameters))
    assert_same(msid.load(fit.save(tmp_path / "fit.msid")).record, fit.record)


@pytest.mark.parametrize("version", range(1, storage.FORMAT_VERSION + 1))
def test_a_file_of_each_version_opens(version):
    fit, expected = msid.load(SAMPLES / f"version-{version}.msid"), sm.OLS(Y, DESIGN).fit()
    np.testing.assert_allclose(fit.cov, expected.cov_params(), rtol=1e-6)
    np.testing.assert_allclose(fit.conf_int(method="profile"), expected.conf_int(), rtol=1e-3)
    assert "<b>top</b>" in fit.summary() and fit.ellipsoid().contains(expected.params)


def test_a_file_that_is_cut_off_or_altered_gives_an_error_or_the_truth(fit, tmp_path):
    path = fit.save(tmp_path / "fit.msid")
    whole = path.read_bytes()
    for end in np.linspace(0, len(whole) - 1, 12, dtype=int):
        path.write_bytes(whole[:end])
        with pytest.raises(msid.InputError, match="cut off"):
            msid.load(path)
    for place in np.random.default_rng(0).integers(len(whole), size=25):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = msid.load(path)
        except msid.InputError:
            continue
        assert_same(loaded.record, fit.record)


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        contents = json.loads(members.pop("fit.json"))
        change(contents, members)
        for name, data in (members | {"fit.json": json.dumps(contents)}).items():
            new.writestr(name, data)
    return target


def pickled_array():
    buffer = io.BytesIO()
    np.save(buffer, np.array([1.0, 2.0, None]))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c, m: c.update(version=99), "newer msid, in format version 99"),
        (lambda c, m: c.update(format="other"), "not a saved fit"),
        (lambda c, m: c["fit"].pop("params"), "damaged"),
        (lambda c, m: c["fit"].update(title={"is": "Path", "fields": {}}), "damaged"),
        (lambda c, m: m.update({"arrays/1.npy": pickled_array()}), "damaged"),
    ],
)
def test_other_contents_are_refused(change, message, tmp_path):
    with pytest.raises(msid.InputError, match=message):
        msid.load(rewritten(SAMPLES / "version-1.msid", tmp_path / "other", change))


def test_foreign_and_missing_files_are_named(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=Y)
    for path in (__file__, tmp_path / "arrays.npz"):
        with pytest.raises(msid.InputError, match="not a saved fit"):
            msid.load(path)
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(msid.InputError, match="cannot be read"):
            msid.load(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    path = msid.fit(decay()).save(tmp_path / "fit.msid")
    before = path.read_bytes()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage.os, "fsync", full)
    with pytest.raises(msid.InputError, match="No space left"):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
keys = st.sampled_from(["is", "fields", "a", 1, ("a", 2)])


@given(
    st.recursive(
        leaves, lambda part: st.lists(part) | st.tuples(part) | st.dictionaries(keys, part)
    )
)
def test_plain_data_survive_strict_json(value):
    text = json.dumps(Encoder(None, None)(value), allow_nan=False)
    assert repr(Decoder(None, None)(json.loads(text))) == repr(value)
