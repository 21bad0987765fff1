"""The default executor: a process on each core of this machine.

Unlike those of `multiprocessing`, these do not import the caller's script, so it needs no `__main__` guard and
may be a notebook. One that is killed takes only its own run with it.
"""

import contextlib
import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import IO, Any, ParamSpec, TypeVar

import psutil

P = ParamSpec("P")
T = TypeVar("T")

# How long a live run is given to stop its nodes and close its trial.
_STOPPING_S = 60


class WorkerDied(Exception):
    """The process ended before it gave its result."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class LocalWorkers(Executor):
    """An executor whose processes start as they are needed, and end with it or with its parent."""

    def __init__(self, count: int) -> None:
        self._threads = ThreadPoolExecutor(count)
        self._idle: list[subprocess.Popen[bytes]] = []
        self._all: list[subprocess.Popen[bytes]] = []
        self._lock, self._is_closed = threading.Lock(), False

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        return self._threads.submit(self._call, (fn, args, kwargs))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, the work in hand is stopped too."""
        self._threads.shutdown(not cancel_futures, cancel_futures=cancel_futures)
        with self._lock:
            self._is_closed = True
        for process in self._all:
            _close(process.stdin)
        self._threads.shutdown()
        for process in self._all:
            process.wait()
            _close(process.stdout)

    def _call(self, call: tuple[Any, ...]) -> Any:
        request, process = pickle.dumps(call), self._take()
        assert process.stdin and process.stdout
        try:
            process.stdin.write(request)
            process.stdin.flush()
            error, result = pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            _close(process.stdin)
            raise WorkerDied(f"its process ended with status {process.wait()}") from None
        with self._lock:
            self._idle.append(process)
        if error:
            raise error
        return result

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._is_closed:
                raise WorkerDied("the workers were stopped")
            if self._idle:
                return self._idle.pop()
            # In a session of its own, since Ctrl-C is for the parent.
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                start_new_session=True,
            )
            self._all.append(process)
            return process


def _close(pipe: IO[bytes] | None) -> None:
    with contextlib.suppress(OSError):
        if pipe:
            pipe.close()


def _serve() -> None:
    # A policy's own printing and reading must not touch the pipes.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    calls: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, calls), daemon=True).start()
    # A simulation makes little garbage that needs the collector, and a great deal for it to look through.
    gc.disable()
    while True:
        function, args, kwargs = calls.get()
        try:
            reply = pickle.dumps((None, function(*args, **kwargs)))
        except Exception as error:
            reply = pickle.dumps((error, None))
        replies.write(reply)
        replies.flush()
        sys.stdout.flush()
        gc.collect()


def _listen(requests: IO[bytes], calls: "queue.SimpleQueue[Any]") -> None:
    try:
        with contextlib.suppress(EOFError):
            while True:
                calls.put(pickle.load(requests))
    finally:
        with contextlib.suppress(psutil.Error):
            for child in (children := psutil.Process().children()):
                child.terminate()
            psutil.wait_procs(children, _STOPPING_S)
        os._exit(0)


if __name__ == "__main__":
    _serve()
