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
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = threading.local()


class _Keeper:
    """Holds the limit from the first user's arrival until the last one has left.

    The two may be different threads, and threadpoolctl lets only the one that set a limit lift it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._held = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                with ExitStack() as held:
                    thread, limit = held.enter_context(ThreadPoolExecutor(1)), ExitStack()
                    held.callback(lambda: thread.submit(limit.close).result())
                    thread.submit(lambda: limit.enter_context(_limit())).result()
                    self._held = held.pop_all()
            self._users += 1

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
    """Return the function of each item, in order. A nested call starts no more threads."""
    items = list(items)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(len(items), cores or 1, 8)
    if workers < 2 or vars(_inside):
        return [function(item) for item in items]
    with _keeper, ThreadPoolExecutor(workers, initializer=_join_pool) as pool:
        jobs = [pool.submit(copy_context().run, function, item) for item in items]
        try:
            return [job.result() for job in jobs]
        finally:
            pool.shutdown(cancel_futures=True)


def _join_pool() -> None:
    _inside.pool = True
    _limit()  # a thread's own limit ends with it, and the keeper restores the process's
