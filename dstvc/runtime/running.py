"""What holds for the length of a fit."""

from collections.abc import Callable
from contextlib import ExitStack
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from dstvc.runtime.cluster import await_worker, check_installed
from dstvc.runtime.interrupts import workers_spared
from dstvc.runtime.sharing import active_client
from dstvc.runtime.threads import one_blas_thread

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_running = ContextVar("running", default=False)


class running:
    """Check the cluster, spare its workers from Ctrl-C, and limit BLAS. Nested, do nothing."""

    def __enter__(self) -> None:
        with ExitStack() as held:
            if not _running.get():
                held.callback(_running.reset, _running.set(True))
                if (client := active_client()) is not None:
                    await_worker(client)
                    check_installed(client)
                held.enter_context(workers_spared())
                held.enter_context(one_blas_thread())
            self._held = held.pop_all()

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def __call__(self, function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        """Decorate. Under contextlib's decorator, warnings would point at contextlib."""

        @wraps(function)
        def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            with running():
                return function(*arguments, **options)

        return run
