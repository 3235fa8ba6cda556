"""Threads for the driver's algebra.

Its matrices are too small for BLAS to share out well, and NumPy's and SciPy's thread pools spin
against each other. So BLAS gets one thread, and independent pieces of work run side by side.

OpenBLAS on its own threads has one limit for the process. MKL and OpenMP have one for each thread.
So every thread that works sets a limit, and restores what it found. Around all of those lies the
limit of a keeper thread, lest one thread restore a process's limit that another one has set.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = threading.local()


class _Keeper:
    """Holds the limit and the helpers from the first user's arrival until the last one has left.

    The two may be different threads, and threadpoolctl lets only the one that set a limit lift it.
    The helpers stay the same, because memory that one thread has freed is of no use to another.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._held = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> ThreadPoolExecutor:
        with self._lock:
            if not self._users:
                with ExitStack() as held:
                    thread, limit = held.enter_context(ThreadPoolExecutor(1)), ExitStack()
                    held.callback(lambda: thread.submit(limit.close).result())
                    thread.submit(lambda: limit.enter_context(_limit())).result()
                    pool = ThreadPoolExecutor(max(_helpers(), 1), initializer=_join_pool)
                    self._pool, self._held = held.enter_context(pool), held.pop_all()
            self._users += 1
            return self._pool

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._held.close()


_keeper = _Keeper()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Give BLAS one thread for this thread's work, whatever other threads begin or end."""
    with _keeper, _limit():
        yield


def _limit() -> Any:
    return _libraries().limit(limits=1)


@cache
def _libraries() -> Any:
    """Finding them takes 10 ms. NumPy's and SciPy's are loaded with this package."""
    return ThreadpoolController().select(user_api="blas")


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the function of each item, in order. A nested call runs in its own thread alone.

    The caller takes every item that no helper has begun.
    """
    items = list(items)
    if len(items) < 2 or _helpers() < 1 or vars(_inside):
        return [function(item) for item in items]
    with _keeper as pool, _limit():
        jobs = [pool.submit(copy_context().run, function, item) for item in items]
        try:
            _inside.pool = True
            for k, item in enumerate(items):
                if jobs[k].cancel():
                    jobs[k] = _done(function, item)
                    if jobs[k].exception():
                        break
            return [job.result() for job in jobs]
        finally:
            del _inside.pool
            wait([job for job in jobs if not job.cancel()])


def _done(function: Callable[[Item], Result], item: Item) -> Future[Result]:
    """Return the outcome. An error waits its turn, since an earlier item may have one too."""
    job: Future[Result] = Future()
    try:
        job.set_result(function(item))
    except Exception as error:
        job.set_exception(error)
    return job


def _helpers() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8) - 1


def _join_pool() -> None:
    _inside.pool = True
    _limit()  # a thread's own limit ends with it, and the keeper restores the process's
