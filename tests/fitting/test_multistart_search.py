from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inference.small_problems import T, curve, exponential, noise, wave

import msid
from msid.estimators.problem import Effort, Settings
from msid.fitting import multistart
from msid.fitting.optima import Optima
from msid.fitting.sampling import draw
from msid.models.parameter import ParameterSpace
from msid.solver.status import Status


def altered(problem, change):
    """The same problem, with `change(values, settings, found)` applied to each run."""
    optimise = problem.optimise
    problem.optimise = lambda v, settings, warm=None: change(
        v, settings, optimise(v, settings, warm)
    )
    return problem


def test_the_best_of_many_optima_is_found_and_the_others_are_listed():
    assert msid.fit(wave()).params["w"] < 2
    fit = msid.fit(wave(starts=24), workers=1)
    assert fit.converged and fit.params["w"] == pytest.approx(3, abs=0.02)
    optima, starts = fit.optima, fit.starts
    assert optima["cost"].is_monotonic_increasing and optima["cost"][1] == pytest.approx(fit.rss)
    assert len(optima) > 2 and len(starts) == 24
    counts = starts["optimum"].value_counts().drop(0, errors="ignore").sort_index()
    assert counts.tolist() == optima["found"].tolist()
    assert counts[1] == np.sum(starts["cost"] < 1.01 * fit.rss) > 1


def test_mirror_images_are_distinct_optima():
    sign = msid.Parameter(1.0, search=(-3, 3))
    fit = msid.fit(curve(lambda t, p: p.a**2 * t, 4 * T + noise(), {"a": sign}), starts=9)
    assert len(fit.optima) == 2 and fit.optima["a"].sum() == pytest.approx(0, abs=1e-3)


def test_a_valley_is_one_optimum():
    fit = msid.fit(curve(lambda t, p: (p.a + p.b) * t, T + noise(), {"a": 1, "b": 1}), starts=9)
    assert fit.optima["found"].tolist() == [9]


def test_coarse_ends_that_scatter_along_a_valley_are_one_optimum():
    problem = curve(lambda t, p: (p.a + p.b) ** 2 * t, 4 * T, {"a": 1, "b": 1}, sigma=1)
    look = Settings(Effort.SEARCH)
    ends = [
        problem.optimise(np.array(v), look) for v in ([1.0, 1], [-1.0, -1], [5.0, -3], [3.0, -1])
    ]
    search = multistart.Search(problem, look, [multistart.Start(end.values, end) for end in ends])
    assert Optima(search, np.zeros(2)).table()["found"].tolist() == [3, 1]


def test_dropped_starts_are_owned_up_to(monkeypatch):
    monkeypatch.setattr(multistart, "ROUNDS", ((1, 0.25), (200, 0.0)))
    monkeypatch.setattr(multistart, "FEWEST", 2)
    fit = msid.fit(exponential(), starts=16, workers=1)
    dropped = np.sum(fit.starts["outcome"] == "dropped")
    assert dropped in (11, 12) and fit.optima["found"].sum() == 16 - dropped
    assert f"{16 - dropped} run to the end, {dropped} dropped" in fit.record.notes[-1]


def test_a_start_that_raises_loses_nothing_else():
    def fail(values, settings, found):
        if values[1] > 5:
            raise RuntimeError("lost")
        return found

    fit = msid.fit(altered(wave(), fail), starts=24, workers=1)
    assert fit.params["w"] == pytest.approx(3, abs=0.02)
    assert 5 < np.sum(fit.starts["outcome"] == "failed") < 15


def test_an_optimum_that_fails_its_grid_check_gives_way_to_the_next():
    def refuse(values, settings, found):
        spurious = settings.effort is Effort.FULL and abs(found.values[1] - 3) < 0.1
        return replace(found, status=Status.GRID) if spurious else found

    honest = msid.fit(wave(), starts=24, workers=1)
    fit = msid.fit(altered(wave(), refuse), starts=24, workers=1)
    assert fit.converged and fit.rss == pytest.approx(honest.optima["cost"][2], rel=1e-4)
    assert np.sum(fit.starts["outcome"] == "grid") == honest.optima["found"][1]


def test_a_run_resumes_where_it_was_cut_off(tmp_path):
    runs = []

    def counted(problem):
        runs.clear()
        return altered(
            problem, lambda v, settings, found: runs.append(settings.max_iterations) or found
        )

    def cut(stage, done, total):
        if done == 15:
            raise KeyboardInterrupt

    options = {"starts": 20, "workers": 1, "checkpoint": tmp_path / "kept"}
    whole = msid.fit(counted(wave()), starts=20, workers=1)
    needed = np.sum(np.array(runs) != 0)
    assert msid.fit(wave(), progress=cut, **options).interrupted
    (file,) = (tmp_path / "kept").iterdir()
    file.write_bytes(file.read_bytes()[:-40])
    resumed = msid.fit(counted(wave()), **options)
    assert np.sum(np.array(runs) != 0) == needed - 14
    pd.testing.assert_frame_equal(resumed.starts, whole.starts, check_exact=True)
    pd.testing.assert_series_equal(resumed.params, whole.params, check_exact=True)

    first = resumed.bootstrap(samples=5).estimates
    again = msid.fit(counted(wave()), **options)
    pd.testing.assert_frame_equal(again.bootstrap(samples=5).estimates, first, check_exact=True)
    assert not np.any(np.array(runs) != 0)


def test_a_checkpoint_of_another_model_is_not_used(tmp_path):
    for power in (1, 2):
        problem = curve(lambda t, p, power=power: p.a * t**power, T, {"a": 2})
        fit = msid.fit(problem, starts=3, checkpoint=tmp_path)
        assert fit.params["a"] == pytest.approx(np.sum(T ** (power + 1)) / np.sum(T ** (2 * power)))


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e9), st.integers(2, 40), st.integers(0, 99))
def test_draws_are_distinct_and_keep_to_their_ranges(start, room, count, seed):
    space = ParameterSpace.of(
        {
            "free": start,
            "below": msid.Parameter(start, lower=start - room),
            "on": msid.Parameter(start, upper=start),
            "box": msid.Parameter(start, start - room, start + room),
            "log": msid.Parameter(room, upper=2 * room, scale="log"),
            "range": msid.Parameter(start, search=(1, 2)),
            "fixed": msid.Parameter(start, fixed=True),
        }
    )
    points = draw(space, space.start, count, seed)
    assert points.shape == (count, 7) and (points[0] == space.start).all()
    for point in points:
        space.check(point)
    assert ((points[1:, 5] >= 1) & (points[1:, 5] <= 2)).all() and (points[:, 6] == start).all()
    assert len(np.unique(points[:, 4])) == count
    np.testing.assert_array_equal(draw(space, space.start, count + 9, seed)[:count], points)
