"""A worker keeps freed memory while it runs a task, and afterwards is as Dask started it."""

import multiprocessing
import platform
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress

import pytest

from dstvc.runtime.heap import scratch_room

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")

SIZE, ROUNDS = 2**20, 50


def faults_anew():
    """Return whether buffers fault their pages in each time, on a thread such as Zarr reads on."""

    def faults():
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        for _ in range(ROUNDS):
            b"x" * SIZE
        return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(faults).result() > ROUNDS * SIZE / resource.getpagesize() / 2


def around_two_tasks():
    found = [faults_anew()]
    with suppress(KeyError), scratch_room():
        with scratch_room():
            pass
        found.append(faults_anew())
        raise KeyError
    for timer in [one for one in threading.enumerate() if isinstance(one, threading.Timer)]:
        timer.join()
    return [*found, faults_anew()]


@pytest.mark.parametrize(("threshold", "in_a_task"), [("65536", False), ("0", True)])
def test_only_dasks_own_setting_is_lifted_and_only_for_a_while(threshold, in_a_task, monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", threshold)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(around_two_tasks).result() == [True, in_a_task, True]
