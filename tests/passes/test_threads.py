"""BLAS has one thread wherever a fit works, and afterwards what it had before."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
import sklearn.cluster  # noqa: F401  (loads a real OpenMP)
from threadpoolctl import ThreadpoolController

import dstvc
from dstvc.data.panel import observations_of
from dstvc.graphs.graph import run_pass
from dstvc.runtime.progress import Progress
from dstvc.runtime.threads import each, one_blas_thread
from tests.passes.stores import at_stage
from tests.store.panels import MODEL, panel


@pytest.fixture(params=["blas", "openmp"])
def libraries(request, monkeypatch):
    """OpenBLAS has a limit for the process. OpenMP stands for MKL, with one for each thread."""
    found = ThreadpoolController().select(user_api=request.param)
    assert len(found)
    monkeypatch.setattr("dstvc.runtime.threads._libraries", lambda: found)
    with ThreadPoolExecutor(1) as owner:
        limit = owner.submit(found.limit, limits=3).result()
    yield found
    with ThreadPoolExecutor(1) as owner:
        owner.submit(limit.restore_original_limits).result()


def threads(libraries):
    return {library["num_threads"] for library in libraries.info()}


def raised_here(libraries):
    """Give this thread three, as it would have on a machine with three cores."""
    if threads(libraries) != {3} and libraries.info()[0]["user_api"] == "openmp":
        libraries.limit(limits=3)


def test_limits_that_overlap_hold_until_the_last_ends_and_then_lift(libraries):
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        limits = {a: one_blas_thread(), b: one_blas_thread()}
        for thread in a, b:
            thread.submit(raised_here, libraries).result()
        for thread in a, b:
            thread.submit(limits[thread].__enter__).result()
        for thread in a, b:
            assert thread.submit(threads, libraries).result() == {1}
            thread.submit(limits[thread].__exit__, None, None, None).result()
        assert [thread.submit(threads, libraries).result() for thread in (a, b)] == [{3}, {3}]


def test_two_fits_in_overlapping_threads_leave_the_limit_as_it_was(libraries):
    both = threading.Barrier(2, timeout=120)

    def fit(_):
        raised_here(libraries)
        both.wait()
        dstvc.fit(panel(), **MODEL, terms="S")
        both.wait()
        return threads(libraries)

    with at_stage("Surveying", both.wait), ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fit, range(2))) == [{3}, {3}]


def test_tasks_have_one_thread_and_leave_their_pool_as_it_was(libraries):
    schema = dstvc.accumulate(panel(), **MODEL, terms="LM")._design.coding.schema
    cube = observations_of(panel(), schema)
    with ThreadPoolExecutor(1) as pool, dask.config.set(scheduler=pool):
        pool.submit(raised_here, libraries).result()
        assert run_pass(cube, lambda *_: threads(libraries), None, min, Progress(False), "") == {1}
        assert pool.submit(threads, libraries).result() == {3}


def test_the_drivers_own_threads_have_one_each(libraries, monkeypatch):
    def start(thread, run=threading.Thread.run):
        raised_here(libraries)
        run(thread)

    monkeypatch.setattr(threading.Thread, "run", start)
    with one_blas_thread():
        assert each(lambda _: threads(libraries), range(4)) == [{1}] * 4


@pytest.fixture
def one_helper(monkeypatch):
    monkeypatch.setattr("dstvc.runtime.threads._helpers", lambda: 1)


def test_the_caller_and_the_same_helper_share_all_work_of_a_fit(one_helper):
    both = threading.Barrier(2, timeout=60)

    def meet(item):
        both.wait()
        return item, threading.current_thread()

    with one_blas_thread():
        found = [pair for _ in range(3) for pair in each(meet, range(4))]
    assert [item for item, _ in found] == [0, 1, 2, 3] * 3
    (helper,) = {thread for _, thread in found} - {threading.current_thread()}
    assert not helper.is_alive()


@pytest.mark.parametrize("late", [0, 1])
def test_the_first_items_error_is_raised_whichever_fails_first(one_helper, late):
    both, failed, ended = threading.Barrier(2, timeout=60), threading.Event(), []

    def fail(item):
        both.wait()
        if item == late:
            assert failed.wait(60)
        failed.set()
        ended.append(item)
        raise ValueError(f"item {item}")

    with one_blas_thread():
        with pytest.raises(ValueError, match="item 0"):
            each(fail, range(2))
        assert sorted(ended) == [0, 1]


def test_a_fit_inside_a_task_of_the_threaded_scheduler_finishes():
    fit = dask.delayed(lambda seed: dstvc.fit(panel(seed=seed).chunk(), **MODEL, terms="LM").nobs)
    found = dask.compute(*map(fit, range(3)), scheduler="threads", num_workers=1)
    assert found == tuple(panel(seed=seed).y.count() for seed in range(3))
