import importlib.util
import os
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import pandas as pd
import pytest
from inference.small_problems import wave

import msid
from msid import parallel
from msid.estimators.problem import Settings
from msid.inference.refits import attempt
from msid.parallel import Pool


def shared_with_a_helper(pool, function, tmp_path):
    """Two items. This process waits within the first until a helper has taken the second."""
    mark, parent = tmp_path / f"taken {time.time_ns()}", os.getpid()

    def task(shared, item):
        deadline = time.monotonic() + 120
        if os.getpid() != parent:
            mark.touch()
        while not mark.exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return os.getpid() != parent, function(shared, os.getpid() != parent)

    return pool.map(task, [0, 1])


def test_a_module_loaded_by_path_reaches_a_helper(tmp_path, monkeypatch):
    (tmp_path / "own_model.py").write_text("RATE = 3\ndef rhs(x):\n    return RATE * x\n")
    spec = importlib.util.spec_from_file_location("own_model", tmp_path / "own_model.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "own_model", module)
    spec.loader.exec_module(module)
    found = shared_with_a_helper(Pool(module.rhs, workers=2), lambda rhs, _: rhs(2), tmp_path)
    assert sorted(found) == [(False, 6), (True, 6)]


def test_threads_that_pack_at_once_all_send_a_users_module_by_value():
    class Slow:
        def __init__(self, seconds):
            self.seconds = seconds

        def __reduce__(self):
            time.sleep(self.seconds)  # the first thread ends while the second is still packing
            by_value.append(wave.__module__ in cloudpickle.list_registry_pickle_by_value())
            return int, ()

    by_value = []
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(parallel._pickled, [Slow(0.1), Slow(0.2)]))
    assert by_value == [True, True]
    assert wave.__module__ not in cloudpickle.list_registry_pickle_by_value()


def test_a_helper_that_dies_loses_nothing(tmp_path):
    pool = Pool(5, workers=2)
    found = shared_with_a_helper(pool, lambda n, away: os._exit(1) if away else n, tmp_path)
    assert found == [(False, 5), (False, 5)]


def test_an_error_in_a_helper_is_not_taken_for_a_failed_start(tmp_path):
    def run(problem, away):
        values = None if away else problem.space.start
        return attempt(problem, values, Settings(), None).converged

    assert shared_with_a_helper(Pool(wave(), workers=2), run, tmp_path) == [(False, True)] * 2


def test_what_cannot_be_pickled_is_done_here():
    assert Pool(threading.Lock(), workers=2).map(lambda _, k: k * k, range(4)) == [0, 1, 4, 9]


def test_short_work_starts_no_process(monkeypatch):
    monkeypatch.setattr(parallel, "_helpers", [])
    assert Pool(1).map(lambda one, k: one + k, range(50)) == list(range(1, 51))
    assert parallel._helpers == []


def results(**how):
    fit = msid.fit(wave(), starts=16, seed=3, **how)
    return fit.starts, fit.optima, fit.profile("w").path, fit.bootstrap(samples=16).estimates


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_the_number_of_workers_changes_nothing(tmp_path):
    found = shared_with_a_helper(Pool(wave(), workers=2), lambda p, _: msid.fit(p).rss, tmp_path)
    assert found[0][1] == found[1][1] and found[0][0] != found[1][0]
    assert_same(results(workers=2), results(workers=1))


def test_a_dask_cluster_changes_nothing():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        address = cluster.scheduler_address
        assert os.getpid() not in Pool(None, scheduler=address).map(lambda *_: os.getpid(), [0, 1])
        assert_same(results(scheduler=address), results(workers=1))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "PATIENCE", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(msid.InputError, match="scheduler .* cannot be used"):
            msid.fit(wave(), scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
