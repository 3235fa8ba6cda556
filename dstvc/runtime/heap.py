"""Freed memory that a Dask worker keeps at hand while it runs our tasks.

Dask starts its workers with glibc set to return freed memory at once. Every chunk that is read and
every temporary array then faults its pages in anew, which costs more than all the arithmetic of a
pass. So that setting is lifted from a task's start until a while after the last one has ended,
which covers the reads in between. Any other setting is the user's own, and stays.
"""

import ctypes
import multiprocessing
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as in malloc.h
_DASKS = {_TRIM_THRESHOLD: 2**16, _MMAP_THRESHOLD: 2**17}
_ROOMY = {_TRIM_THRESHOLD: 2**26, _MMAP_THRESHOLD: 2**25}  # as far as glibc raises them by itself
_LINGER = 2.0  # seconds

_lock, _tasks = threading.Lock(), 0
_ending: threading.Timer | None = None


@contextmanager
def scratch_room() -> Iterator[None]:
    """Keep freed memory at hand. It can also decorate."""
    if not _is_set_by_dask():
        yield
        return
    _count(1)
    try:
        yield
    finally:
        _count(-1)


def _is_set_by_dask() -> bool:
    # Dask leaves the variable in the parent too, but glibc reads it only as a process starts.
    return (
        os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASKS[_TRIM_THRESHOLD])
        and "MALLOC_MMAP_THRESHOLD_" not in os.environ
        and isinstance(
            multiprocessing.current_process(), multiprocessing.get_context("spawn").Process
        )
        and platform.libc_ver()[0] == "glibc"
    )


def _count(change: int) -> None:
    global _tasks, _ending
    with _lock:
        if _ending is not None:
            _ending.cancel()
        elif not _tasks:
            _set(_ROOMY)
        _tasks, _ending = _tasks + change, None
        if not _tasks:
            _ending = threading.Timer(_LINGER, _end)
            _ending.daemon = True
            _ending.start()


def _end() -> None:
    global _ending
    with _lock:
        if _ending is threading.current_thread():
            _ending = None
            _set(_DASKS).malloc_trim(0)


def _set(settings: dict[int, int]) -> ctypes.CDLL:
    library = ctypes.CDLL(None)
    for setting in settings.items():
        library.mallopt(*setting)
    return library
