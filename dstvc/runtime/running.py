"""What holds for the length of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dstvc.runtime.cluster import await_worker, check_installed
from dstvc.runtime.interrupts import workers_spared
from dstvc.runtime.sharing import active_client
from dstvc.runtime.threads import one_blas_thread

_running = ContextVar("running", default=False)


@contextmanager
def running() -> Iterator[None]:
    """Check the cluster, spare its workers from Ctrl-C, and limit BLAS. Nested, do nothing."""
    if _running.get():
        yield
        return
    token = _running.set(True)
    try:
        if (client := active_client()) is not None:
            await_worker(client)
            check_installed(client)
        with workers_spared(), one_blas_thread():
            yield
    finally:
        _running.reset(token)
