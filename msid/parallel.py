"""Many independent tasks on one shared object: here, in joblib's processes, or on a Dask cluster.

This process is itself one of the local workers. It starts on the tasks at once, and helpers join
in when they have started up, so that their imports never make a short job slower. Whatever a helper
drops, by dying or by raising an error, is done here.
"""

from __future__ import annotations

import atexit
import os
import queue
import signal
import sys
import sysconfig
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from numbers import Integral
from typing import Any

from msid.errors import InputError

START_UP = 1.5
"""Seconds of work that justify new processes, unless the user asked for them."""
BATCH = 0.1
"""Seconds of work that are sent to a helper at a time."""
MOST_WORKERS = 8
"""By default; each needs memory of its own."""
PATIENCE = 5
"""Seconds to wait for a Dask scheduler; its first worker may take six times as long."""
THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA")

Task = Callable[[Any, Any], Any]
_helpers: list[Any] = []
_loaded = threading.local()
_packing = threading.Lock()
"""Held while cloudpickle's registry, which all threads share, has the user's modules in it."""


def checked_workers(workers: Any) -> int | None:
    if workers is None:
        return None
    if isinstance(workers, bool) or not isinstance(workers, Integral) or int(workers) < 1:
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}.")
    return int(workers)


class Pool:
    """`workers=None` uses all cores where that pays. `scheduler` is a Dask address or Client."""

    def __init__(self, shared: Any, workers: int | None = None, scheduler: Any = None) -> None:
        self.shared, self.workers, self.scheduler = shared, checked_workers(workers), scheduler
        self._token, self.worked = uuid.uuid4().hex, 0.0
        self._payload: bytes | None = None

    def map(self, function: Task, items: Sequence[Any], seconds: float = 0.0) -> list[Any]:
        """`function(shared, item)` for each item; `seconds` is a guess at the time of one."""
        results: dict[int, Any] = {}
        self.run(function, dict(enumerate(items)), results.__setitem__, seconds)
        return [results[i] for i in range(len(items))]

    def run(
        self,
        function: Task,
        items: Mapping[int, Any],
        done: Callable[[int, Any], None],
        seconds: float = 0.0,
    ) -> None:
        """Call `done(key, result)` in this thread for each item, in no particular order."""
        from threadpoolctl import threadpool_limits

        job = _Job(function, items, seconds)
        with ExitStack() as stack:
            stack.callback(job.close)
            if self.scheduler is not None and items:
                self._on_cluster(job, stack.enter_context(cluster(self.scheduler)), done)
                return
            stack.enter_context(threadpool_limits(1))  # as in the helpers, to round alike
            self._locally(job, done)

    def _locally(self, job: _Job, done: Callable[[int, Any], None]) -> None:
        from multiprocessing import parent_process

        # In somebody else's worker process, the other cores are taken.
        recruited = self.workers == 1 or (self.workers is None and parent_process() is not None)
        while job.left:
            ahead = job.seconds * (len(job.pending) - 1)
            if not recruited and len(job.pending) > 1:
                pays = ahead > (BATCH if _helpers else max(START_UP - self.worked, START_UP / 2))
                if self.workers or pays:
                    recruited = True
                    self._recruit(job)
            self._work_here(job, job.take(1))
            job.collect(done)

    def _work_here(self, job: _Job, keys: list[int]) -> None:
        """These items, and one that raised an error elsewhere."""
        for key in keys + ([job.returned.popleft()] if job.returned else []):
            began = time.perf_counter()
            result = job.function(self.shared, job.items[key])
            job.finished.put(({key: result}, time.perf_counter() - began))
            self.worked += time.perf_counter() - began

    def _recruit(self, job: _Job) -> None:
        from joblib import cpu_count

        job.workers = min(self.workers or min(cpu_count(), MOST_WORKERS), len(job.pending))
        with suppress(Exception):  # no pickle, or no right to start processes: work alone
            self._payload = self._payload or _pickled(self.shared)
            while len(_helpers) < job.workers - 1:
                _helpers.append(_new_helper())
            for helper in _helpers[: job.workers - 1]:
                threading.Thread(target=self._feed, args=(job, helper), daemon=True).start()

    def _feed(self, job: _Job, helper: Any) -> None:
        def call(*arguments: Any) -> Any:
            try:
                return helper.submit(_work, self._token, *arguments).result()
            except _Unloaded:
                return helper.submit(_work, self._token, *arguments, self._payload).result()
            except RuntimeError:  # among them, a dead process
                with suppress(ValueError):
                    _helpers.remove(helper)
                raise

        with suppress(Exception):
            call(None, {})
            # A second lane keeps the helper busy while a result travels.
            threading.Thread(target=job.serve, args=(call, 4 * job.workers), daemon=True).start()
            job.serve(call, 0)

    def _on_cluster(self, job: _Job, client: Any, done: Callable[[int, Any], None]) -> None:
        self._payload = self._payload or _pickled(self.shared)
        payload = client.scatter(self._payload, hash=False)

        def call(*arguments: Any) -> Any:
            packed = _pickled(arguments)  # Dask would search plain arguments for its own keys
            return client.submit(_work_packed, self._token, packed, payload, pure=False).result()

        job.workers = min(sum(client.nthreads().values()), self.workers or sys.maxsize)
        for _ in range(min(job.workers, len(job.items))):
            threading.Thread(target=job.serve, args=(call, 0), daemon=True).start()
        while job.left:
            self._work_here(job, [])
            job.collect(done, wait=True)
            if job.failure is not None:
                raise InputError(
                    f"The Dask cluster could not do the work: {job.failure!r}. Its workers need "
                    "the same versions of Python and of msid as this process."
                )


class _Job:
    """The items of one `Pool.run`, which this thread and one or two lanes a helper take from."""

    def __init__(self, function: Task, items: Mapping[int, Any], seconds: float) -> None:
        self.function, self.items, self.seconds = function, items, seconds
        self.pending, self.left, self.workers = deque(items), len(items), 1
        self.finished: queue.SimpleQueue = queue.SimpleQueue()
        self.returned: deque[int] = deque()
        self.failure: BaseException | None = None
        self._closed, self._timed = False, 0

    def take(self, count: int) -> list[int]:
        keys: list[int] = []
        with suppress(IndexError):
            while len(keys) < count and not self._closed:
                keys.append(self.pending.popleft())
        return keys

    def serve(self, call: Callable[..., Any], reserve: int) -> None:
        """Send batches to a helper while more than `reserve` items wait."""
        while len(self.pending) > reserve and not self._closed:
            size = min(BATCH / (self.seconds or BATCH), len(self.pending) / (4 * self.workers))
            keys = self.take(max(int(size), 1))
            try:
                results, seconds = call(self.function, {key: self.items[key] for key in keys})
            except BaseException as error:
                self.failure = error
                self.pending.extend(keys)
                return
            self.finished.put((results, seconds))
            self.returned.extend(key for key in keys if key not in results)

    def collect(self, done: Callable[[int, Any], None], wait: bool = False) -> None:
        with suppress(queue.Empty):
            while self.left:
                idle = (wait or not self.pending) and not self.returned
                results, seconds = self.finished.get(idle, timeout=0.05)
                for key, result in results.items():
                    # The first item may have paid for compiling, so the second replaces its time.
                    weight = 1 / max(self._timed, 1)
                    self.seconds += weight * (seconds / len(results) - self.seconds)
                    self.left, self._timed = self.left - 1, self._timed + 1
                    done(key, result)

    def close(self) -> None:
        """After an interruption, end the helpers that may still be at work."""
        self._closed = True
        if self.left and self.workers > 1:
            end_helpers()


@atexit.register
def end_helpers() -> None:
    """Otherwise they wait two minutes for more work, or until this process ends."""
    while _helpers:
        _helpers.pop().shutdown(wait=False, kill_workers=True)


@contextmanager
def cluster(scheduler: Any) -> Iterator[Any]:
    """A Dask client with at least one worker. One that the user made stays open."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'dask[distributed]'.") from None
    if not isinstance(scheduler, str | Client) and not hasattr(scheduler, "scheduler_address"):
        raise InputError(f"scheduler must be a Dask address, Client or cluster: {scheduler!r}.")
    with ExitStack() as stack:
        try:
            client = scheduler
            if not isinstance(scheduler, Client):
                client = stack.enter_context(
                    Client(scheduler, timeout=PATIENCE, set_as_default=False)
                )
            client.wait_for_workers(1, timeout=6 * PATIENCE)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"The Dask scheduler {scheduler!r} cannot be used: {error}") from None
        yield client


def in_helper() -> bool:
    """Where an error may be the helper's own fault, and so must not be taken for a result."""
    return hasattr(_loaded, "token")


def _pickled(shared: Any) -> bytes:
    """Users' own modules go by value, since a helper may be unable to import them."""
    import cloudpickle

    installed = (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"))
    own = []
    for name, module in list(sys.modules.items()):
        members = getattr(module, "__dict__", {})
        path = members.get("__file__")
        if not isinstance(path, str) or not path.endswith(".py"):
            continue
        library = path.startswith(installed) or "-packages" in path
        if not library and name.partition(".")[0] != "msid" and members.get("__name__") == name:
            own.append(module)
    with _packing, ExitStack() as stack:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in own:
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(shared)


def _new_helper() -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    environment = {f"{library}_NUM_THREADS": "1" for library in THREADS}
    helper = ProcessPoolExecutor(
        1, timeout=120, initializer=_settle, initargs=(os.getpid(),), env=environment
    )
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            # The child inherits this, so that Ctrl-C during its imports prints no traceback.
            stack.callback(
                signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN)
            )
        helper.submit(int)
    return helper


def _settle(parent: int) -> None:
    """A helper leaves Ctrl-C to its parent, and does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent or os.name == "nt":
            time.sleep(0.5)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Unloaded(Exception):
    """The helper has yet to be sent the shared object."""


def _work(
    token: str, function: Task, batch: Mapping[int, Any], payload: bytes | None = None
) -> tuple[dict[int, Any], float]:
    """Each thread keeps a copy of its own, since CasADi's functions are not thread-safe."""
    import pickle

    if getattr(_loaded, "token", None) != token:
        if payload is None:
            raise _Unloaded
        _loaded.shared, _loaded.token = pickle.loads(payload), token
    began, results = time.perf_counter(), {}
    for key, item in batch.items():
        with suppress(Exception):  # the caller tries it again, and has the last word
            results[key] = function(_loaded.shared, item)
    return results, time.perf_counter() - began


def _work_packed(token: str, packed: bytes, payload: bytes) -> tuple[dict[int, Any], float]:
    import pickle

    function, batch = pickle.loads(packed)
    return _work(token, function, batch, payload)
