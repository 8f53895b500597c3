"""Batches as tasks on a Dask cluster. Workers keep nothing that cannot be made again, so any of them may die."""

import contextlib
import functools
import itertools
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle
import numpy as np

from fdejax._core.errors import FdejaxError
from fdejax._core.version import __version__
from fdejax._jax.placement import devices
from fdejax._sweep.execution import machine
from fdejax._sweep.execution.runner import Job, Runner
from fdejax._sweep.execution.schedule import Points, Timed, Workers, timed

_RECOUNT_SECONDS = 1.0
_loading = threading.Lock()


def cluster_hardware(client: Any) -> machine.Hardware:
    """The devices of one worker. This waits until the cluster has one."""
    if not all(hasattr(client, method) for method in ("submit", "nthreads", "cancel")):
        raise FdejaxError(f"`client` must be a dask.distributed.Client, not {client!r:.60}.")
    if client.status != "running":
        raise FdejaxError(f"The Dask client is {client.status}. Connect a new one.")
    with explaining_loss(client):
        version, hardware = client.submit(_describe_worker, pure=False).result()
    if version != __version__:
        raise FdejaxError(f"The cluster's workers have fdejax {version}, and this process has {__version__}.")
    return hardware


@contextlib.contextmanager
def explaining_loss(client: Any) -> Iterator[None]:
    """Turn Dask's many errors for a lost worker or cluster into one that says what became of the sweep."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    advice = "With store=, what is finished is kept, and the same call goes on from there."
    try:
        yield
    except KilledWorker as error:
        raise FdejaxError(
            f"Each worker that took one of the batches died, perhaps for lack of memory: lower batch_size. {advice}"
        ) from error
    except Exception as error:
        is_lost = (
            isinstance(error, CancelledError | CommClosedError) or getattr(client, "status", "running") != "running"
        )
        if isinstance(error, FdejaxError) or not is_lost:
            raise
        raise FdejaxError(
            f"The Dask scheduler was lost, or cancelled the sweep. Connect a new client. {advice}"
        ) from error


class Cluster(Workers):
    """The workers of a Dask client."""

    task_seconds = 0.5

    def __init__(self, job: Job, client: Any) -> None:
        self._client = client
        try:
            payload = cloudpickle.dumps(job)
        except (pickle.PicklingError, TypeError) as error:
            raise FdejaxError(f"The function or the model cannot be sent to the cluster: {error}.") from error
        # Scattered data would be lost with the worker that holds it. A task's result is made again.
        self._job = client.submit(bytes, payload, key=f"fdejax-job-{uuid.uuid4().hex}")
        self._count, self._counted_at = 1, -np.inf
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()

    def count(self) -> int:
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._count, self._counted_at = max(1, sum(self._client.nthreads().values())), time.monotonic()
        return self._count

    def backend(self) -> str:
        return self._client.submit(_backend, self._job, pure=False).result()

    def submit(self, points: Points, into: list[np.ndarray] | None = None) -> Any:
        future = self._client.submit(_work, self._job, points(), key=f"fdejax-sweep-{uuid.uuid4().hex}")
        self._futures.add(future)
        return future

    def __exit__(self, kind: type[BaseException] | None, /, *_: object) -> None:
        for future in (*self._futures, self._job):
            future.release()


def _describe_worker() -> tuple[str, machine.Hardware]:
    return __version__, machine.hardware(devices())


def _backend(payload: bytes) -> str:
    return _next_runner(payload).backend()


def _work(payload: bytes, points: np.ndarray) -> Timed:
    return timed(_next_runner(payload), points)


def _next_runner(payload: bytes) -> Runner:
    with _loading:
        return next(_runners(payload))


@functools.lru_cache(maxsize=4)
def _runners(payload: bytes) -> Iterator[Runner]:
    job = pickle.loads(payload)
    runners = [Runner(job, device) for device in devices()]
    for runner in runners:
        runner.prepare()
    return itertools.cycle(runners)
