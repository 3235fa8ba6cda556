"""Keeping a local cluster's workers alive through Ctrl-C.

A terminal or a notebook interrupts its whole process group. That ends the worker processes of a
`LocalCluster`, and their nannies do not start them again.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import distributed

from dstvc.runtime.sharing import active_client

_handlers: list[Any] = []  # in a worker, the handlers to put back


@contextmanager
def workers_spared() -> Iterator[None]:
    """Have the active local cluster's worker processes ignore Ctrl-C for the time being."""
    client = active_client()
    cluster = getattr(client, "cluster", None)
    if not (isinstance(cluster, distributed.LocalCluster) and cluster.processes):
        yield
        return
    try:
        client.run(_ignore, on_error="ignore")
        yield
    finally:
        with suppress(OSError, RuntimeError):  # the client has been closed
            client.run(_restore, on_error="ignore")


def _ignore() -> None:
    if threading.current_thread() is threading.main_thread():
        _handlers.append(signal.signal(signal.SIGINT, signal.SIG_IGN))


def _restore() -> None:
    if _handlers:
        signal.signal(signal.SIGINT, _handlers.pop())
