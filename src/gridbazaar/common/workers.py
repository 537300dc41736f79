"""A pool of local processes.

The pool works from a notebook or a script with no `__main__` guard, a worker that dies fails only
the call that it was running, and leaving the `with` block ends every worker.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import loky  # type: ignore[import-untyped, unused-ignore]

from gridbazaar.common.errors import GridbazaarError, InputError

Value = TypeVar("Value")

# The workers already use every core, so their libraries should start no threads.
_THREAD_COUNTS = ("OMP", "OPENBLAS", "MKL", "NUMBA")


class WorkerDiedError(GridbazaarError):
    """A worker process ended in the middle of a call."""


class LocalPool(Executor):
    """Workers start when they are first needed; by default there is at most one per core.

    A process pool gives up all its calls when one worker dies. So each worker here is a pool of
    its own, fed by a thread that replaces it if need be.
    """

    def __init__(self, workers: int | None = None) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"the number of workers must be at least 1, not {workers}")
        self._feeders = ThreadPoolExecutor(workers or loky.cpu_count())
        self._workers: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, fn: Callable[..., Value], /, *args: Any, **kwargs: Any) -> Future[Value]:
        return self._feeders.submit(self._call, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Calls that are still running are ended, unless `wait` asks to let them finish."""
        try:
            self._feeders.shutdown(wait, cancel_futures=cancel_futures or not wait)
        finally:
            with self._lock:
                self._closed, workers = True, list(self._workers.values())
                self._workers.clear()
            for worker in workers:
                worker.shutdown(kill_workers=True)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.shutdown(wait=failure is None)

    def _call(self, fn: Callable[..., Value], args: Any, kwargs: Any) -> Value:
        feeder = threading.get_ident()
        try:
            with self._lock:
                if self._closed:
                    raise WorkerDiedError("the pool was shut down")
                if feeder not in self._workers:
                    self._workers[feeder] = _start_worker()
                call: Future[Value] = self._workers[feeder].submit(fn, *args, **kwargs)
            return call.result()
        except BrokenExecutor as error:
            with self._lock:
                self._workers.pop(feeder, None)
            raise WorkerDiedError("its process crashed, or ran out of memory") from error


def _start_worker() -> Any:
    threads = {f"{library}_NUM_THREADS": "1" for library in _THREAD_COUNTS}
    return loky.ProcessPoolExecutor(1, initializer=_prepare, initargs=(os.getpid(),), env=threads)


def _prepare(parent: int) -> None:
    """Ctrl-C is the parent's to handle, and a parent that is killed takes its workers with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
