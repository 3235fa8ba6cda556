"""Work on a cluster: whether it has this package and a free worker, and waiting for its tasks."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from importlib.metadata import version
from pkgutil import resolve_name
from queue import Empty, SimpleQueue
from typing import Any

import distributed

from dstvc.errors import InputError, listed, warn
from dstvc.plan import plan

logger = logging.getLogger("dstvc")

VERSION = version("dstvc")

_PRIORITY = 1  # inside a task: finish the fits that have begun before others begin


def await_worker(client: Any) -> None:
    """Wait until there is a worker to check, for one of our tasks would kill a bare one.

    The wait is for a task, since only tasks make an adaptive cluster grow.
    """
    if not client.nthreads():
        list(as_finished(client, [client.submit(int, pure=False)]))


def check_installed(client: Any) -> None:
    """Refuse a cluster on which a process lacks this package, or has another version of it."""
    # A function of ours could not even be unpickled there.
    question = resolve_name, "dstvc:__version__"
    answers = client.run(*question, on_error="return")
    try:
        scheduler = client.run_on_scheduler(*question)
    except Exception as error:
        scheduler = error
    faults: dict[str, list[str]] = {}
    for address, answer in answers.items():
        if (fault := _fault(answer)) is not None:
            faults.setdefault(fault, []).append(address)
    found = [
        f"On the worker{'s' * (len(places) > 1)} {listed(sorted(places), 3)}, {fault}."
        for fault, places in faults.items()
    ]
    if (fault := _fault(scheduler)) is not None:
        found.append(f"On the scheduler, {fault}.")
    if found:
        raise _unfit(" ".join(found), VERSION)


def check_version(wanted: str) -> None:
    """In a task, refuse to work for another version. Its worker may have joined late."""
    if wanted != VERSION:
        raise _unfit(f"On a worker, dstvc has the version {VERSION}.", wanted)


def _fault(answer: object) -> str | None:
    if isinstance(answer, str):
        return None if answer == VERSION else f"dstvc has the version {answer}"
    if isinstance(answer, OSError):  # the process has gone, which Dask deals with
        return None
    return f"dstvc cannot be imported ({type(answer).__name__}: {answer})"


def _unfit(found: str, wanted: str) -> InputError:
    return InputError(
        f"{found} Install dstvc {wanted}, which this process has, with its dependencies on the "
        "scheduler and every worker, and restart them."
    )


@contextmanager
def submitted(client: Any, tasks: list[Any], retries: int = 0) -> Iterator[list[Any]]:
    """Yield the futures of delayed tasks, to wait for. An error cancels them all.

    Futures that are only released may outlast the next submission, and its tasks of the same
    keys would then take over their failure without being run.
    """
    nested = _in_task()
    futures = client.compute(tasks, retries=retries, priority=_PRIORITY * nested)
    try:
        # This gives up the task's thread while it waits, for the others may need it.
        with distributed.worker_client() if nested else nullcontext():
            yield futures
    except BaseException:
        client.cancel(futures)
        raise


def _in_task() -> bool:
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def as_finished(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Yield the futures as they end, and say so if the cluster cannot work on them."""
    news: SimpleQueue[Any] = SimpleQueue()
    watch, left = _Watch(client), len(futures)
    for future in futures:
        future.add_done_callback(news.put)
    while left:
        with suppress(Empty):
            yield news.get(timeout=plan().worker_wait)
            left -= 1
            continue
        watch.look()


class _Watch:
    """Says once why a pass stands still, if two looks in a row find no worker that could run."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._last: str | None = None
        self._told: set[str] = set()

    def look(self) -> None:
        workers = self._client.scheduler_info(n_workers=-1).get("workers", {})
        states = {worker["status"] for worker in workers.values()}
        state = "absent" if not states else "paused" if states == {"paused"} else None
        if state is not None and state == self._last and state not in self._told:
            self._told.add(state)
            if state == "absent":  # no fault: a batch queue may take long to start them
                logger.warning(
                    "The cluster has no workers, and dstvc waits for one to join. If they join "
                    "and die, see in their logs whether they can import dstvc."
                )
            else:
                limit = min(worker["memory_limit"] or 0 for worker in workers.values())
                warn(
                    f"Every worker is paused for want of memory, with a limit of {limit / 1e9:.2g} "
                    "GB, and dstvc waits for one to resume. Give each worker thread 2 GB, release "
                    "persisted data, or add workers."
                )
        self._last = state
