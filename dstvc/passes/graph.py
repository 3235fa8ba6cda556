"""The one place that runs passes: on an active client, or else on Dask's current scheduler."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import dask
import distributed
from dask.callbacks import Callback
from threadpoolctl import threadpool_limits

from dstvc.data.panel import Panel
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.passes.faults import find_unreadable
from dstvc.progress import Progress

_FAN_IN = 4
_MOST_IN_GRAPH = 6_000_000  # bytes

Result = TypeVar("Result")


def active_client() -> Any:
    """Return the client that `compute` would use, or None."""
    scheduler = dask.config.get("scheduler", None)
    if isinstance(scheduler, distributed.Client):
        return scheduler
    if scheduler not in (None, "dask.distributed", "distributed"):
        return None
    try:
        return distributed.get_client()
    except ValueError:
        return None


def share(value: Any) -> Any:
    """Return a handle on a value that many tasks need, so that the graph holds it once at most.

    A large value goes straight to every worker, so that losing one worker does not lose it.
    """
    client = active_client()
    if client is not None and len(pickle.dumps(value, protocol=5)) > _MOST_IN_GRAPH:
        value = client.scatter([value], broadcast=True, hash=False)[0]
        return dask.delayed(_same, name="shared", pure=False)(value)
    return dask.delayed(value, traverse=False, pure=False)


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
        with progress.bar(stage, len(groups)) as advance, threadpool_limits(1, "blas"):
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


def _locally(_: None, total: Any, groups: list[Any], advance: Callable[[], None] | None) -> Any:
    if advance is None:
        return total.compute()
    keys = {group.key for group in groups}
    with Callback(posttask=lambda key, *_: advance() if key in keys else None):
        return total.compute()


def _on_cluster(
    client: Any, total: Any, groups: list[Any], advance: Callable[[], None] | None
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


def _same(value: Any) -> Any:
    return value


def _done(_: Any) -> None:
    return None
