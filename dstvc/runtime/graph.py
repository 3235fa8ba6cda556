"""The one place that runs passes: on an active client, or else on Dask's current scheduler."""

from collections.abc import Callable
from typing import Any, TypeVar

import dask
import distributed
from dask.callbacks import Callback

from dstvc.data.panel import Panel
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.runtime.faults import find_unreadable
from dstvc.runtime.interrupts import workers_spared
from dstvc.runtime.progress import Progress
from dstvc.runtime.sharing import active_client, share
from dstvc.runtime.threads import one_blas_thread

__all__ = ["run_pass", "share"]

_FAN_IN = 4

Result = TypeVar("Result")


def run_pass(
    panel: Panel,
    function: Callable[[Tile, Any], Result],
    argument: Any,
    merge: Callable[[list[Result]], Result],
    progress: Progress,
    stage: str,
) -> Result:
    """Return `function(tile, argument)` of all tiles, merged in a fixed order."""
    parts = panel.tasks(function, share(argument))
    groups = parts = _merged(parts, merge)
    while len(parts) > 1:
        parts = _merged(parts, merge)
    client = active_client()
    try:
        with (
            workers_spared(),
            one_blas_thread(),
            progress.bar(stage, len(groups)) as advance,
        ):
            run = _locally if client is None else _on_cluster
            result: Result = run(client, parts[0], groups, advance)
    except InputError:
        raise
    except Exception as error:
        if (fault := find_unreadable(panel, error)) is not None:
            raise fault from error
        raise
    return result


def _merged(parts: list[Any], merge: Callable[..., Any]) -> list[Any]:
    task = dask.delayed(merge, pure=False)
    groups = [parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN)]
    return [task(group) if len(group) > 1 else group[0] for group in groups]


def _locally(_: None, total: Any, groups: list[Any], advance: Callable[[], object] | None) -> Any:
    if advance is None:
        return total.compute()
    keys = {group.key for group in groups}
    with Callback(posttask=lambda key, *_: advance() if key in keys else None):
        return total.compute()


def _on_cluster(
    client: Any, total: Any, groups: list[Any], advance: Callable[[], object] | None
) -> Any:
    # Futures on the groups themselves would keep all of their results in memory.
    marks = [] if advance is None else [dask.delayed(_done, pure=False)(g) for g in groups]
    futures = client.compute([total, *marks])
    try:
        for future in distributed.as_completed(futures[1:]):
            future.result()
            if advance is not None:
                advance()
        return futures[0].result()
    except BaseException:
        client.cancel(futures)
        raise


def _done(_: Any) -> None:
    return None
