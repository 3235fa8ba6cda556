"""Threads for the driver's algebra.

Its matrices are too small for BLAS to share out well, and NumPy's and SciPy's thread pools spin
against each other. So BLAS gets one thread, and independent pieces of work run side by side.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_inside = threading.local()


def one_blas_thread() -> Any:
    """Return a context in which BLAS has one thread."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> Any:
    """Finding them takes 10 ms. NumPy's and SciPy's are loaded with this package."""
    return ThreadpoolController()


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the function of each item, in order. A nested call starts no more threads."""
    items = list(items)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(len(items), cores or 1, 8)
    if workers < 2 or vars(_inside):
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers, initializer=setattr, initargs=(_inside, "pool", True)) as pool:
        return list(pool.map(function, items))
