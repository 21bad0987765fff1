"""Runs a batch of jobs on any executor, says how far it has come, and outlives a job that fails."""

import contextlib
import logging
import queue
import time
import traceback
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any, NamedTuple, TypeVar

from fogtrail.errors import InputError
from trials.studies.sweeps import checksums
from trials.studies.sweeps.workers import LocalWorkers, WorkerDied, cores

log = logging.getLogger(__name__)

J = TypeVar("J")
T = TypeVar("T")

_PROGRESS_EVERY_S = 5.0
_QUIET_S = 30.0
# What is with the executor at once, which may hold a copy of each job's files.
_MOST_JOBS, _MOST_BYTES = 512, 1 << 30
_CONNECT_S = 10


class Failure(NamedTuple):
    """Why a job has no result."""

    reason: str
    traceback: str = ""


def execute(
    work: Callable[[J], T],
    jobs: Sequence[J],
    executor: Executor | None = None,
    workers: int | None = None,
    *,
    noun: str = "runs",
    effort: Callable[[J], float] = lambda _: 1.0,
    job_bytes: int = 0,
) -> Generator[tuple[J, T | Failure], None, None]:
    """Gives each job with its result, as they end. Close the iterator to stop the rest.

    `work` and the jobs must pickle. Without an executor, `workers` processes run them, by default one on each core.
    """
    most_submitted = max(workers or cores(), min(_MOST_JOBS, _MOST_BYTES // max(1, job_bytes)))
    with contextlib.ExitStack() as stack:
        if executor is None:
            workers = max(1, min(workers or cores(), len(jobs)))
            executor = LocalWorkers(workers)
            stack.callback(executor.shutdown, cancel_futures=True)
            log.info("running %d %s, %d at a time", len(jobs), noun, workers)
        else:
            log.info("running %d %s on the given executor", len(jobs), noun)
        progress = _Progress([effort(job) for job in jobs], noun)
        waiting, deaths = deque(range(len(jobs))), Counter[int]()
        running: dict[Future[Any], int] = {}
        ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        stack.callback(lambda: [future.cancel() for future in running])
        while waiting or running:
            while waiting and len(running) < most_submitted:
                index = waiting.popleft()
                future = _submit(executor, work, jobs[index])
                running[future] = index
                future.add_done_callback(ended.put)
            try:
                future = ended.get(timeout=_QUIET_S)
            except queue.Empty:
                progress.say()
                continue
            index = running.pop(future)
            try:
                result = future.result()
            except WorkerDied as error:
                deaths[index] += 1
                if deaths[index] == 1:
                    waiting.append(index)
                    continue
                result = Failure(
                    f"it was killed twice, perhaps for want of memory: {error}. Try fewer --jobs."
                )
            except (Exception, CancelledError) as error:
                result = Failure(f"the executor gave no result ({type(error).__name__}: {error})")
            yield jobs[index], result
            progress.add(index)


def _submit(executor: Executor, work: Callable[[J], T], job: J) -> Future[Any]:
    try:
        return executor.submit(_attempt, work, job, checksums.of_fogtrail())
    except (BrokenExecutor, RuntimeError) as error:
        refused: Future[Any] = Future()
        refused.set_exception(error)
        return refused


def _attempt(work: Callable[[J], T], job: J, code: str) -> T | Failure:
    if code != checksums.of_fogtrail():
        return Failure("its worker has another version of fogtrail. Install the same one everywhere.")
    try:
        return work(job)
    except InputError as error:
        return Failure(str(error))
    except (Exception, SystemExit) as error:
        return Failure(f"{type(error).__name__}: {error}", traceback.format_exc())


class _Progress:
    def __init__(self, efforts: list[float], noun: str) -> None:
        self._efforts, self._noun, self._total = efforts, noun, sum(efforts)
        self._began = self._said_at = time.monotonic()
        self._count, self._done = 0, 0.0

    def add(self, index: int) -> None:
        self._count += 1
        self._done += self._efforts[index]
        if self._count in (1, len(self._efforts)) or time.monotonic() - self._said_at >= _PROGRESS_EVERY_S:
            self.say()

    def say(self) -> None:
        self._said_at = time.monotonic()
        text = f"{self._count:,} of {len(self._efforts):,} {self._noun} done"
        if 1 < self._count < len(self._efforts):
            left_s = (self._said_at - self._began) * (self._total - self._done) / self._done
            text += f", about {left_s:.0f} s left" if left_s < 120 else f", about {left_s / 60:.0f} min left"
        log.info("%s", text)


@contextlib.contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    """That of the Dask scheduler at `address`, if there is one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler", "needs Dask", "Run: pip install 'fogtrail[cluster]'") from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        fix = "Start one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786."
        raise InputError("--scheduler", f"no Dask scheduler answers at {address} ({error})", fix) from None
    with client:
        if not client.nthreads():
            log.warning("the scheduler has no workers yet; start some with `dask worker %s`", address)
        yield client.get_executor(pure=False)


@contextlib.contextmanager
def showing_progress(is_wanted: bool) -> Iterator[None]:
    """On standard error, for a script or notebook that has not set up logging."""
    logger, handler = logging.getLogger(__package__), logging.StreamHandler()
    level = logger.level
    if not logger.hasHandlers():
        logger.addHandler(handler)
    logger.setLevel(logging.INFO if is_wanted else logging.WARNING)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
