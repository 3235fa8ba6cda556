"""The one place that runs passes: on an active client, or else on Dask's current scheduler."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import dask
import distributed

from dstvc.data.batches import Batches
from dstvc.data.cube import Cube
from dstvc.data.panel import Panel
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.graphs.attempts import Attempt
from dstvc.graphs.checksums import Checksums, check_unchanged, checksummer, merge_checksums
from dstvc.graphs.faults import NO_READ, await_readable, may_pass
from dstvc.graphs.tree import Tree
from dstvc.plan import plan
from dstvc.runtime.cluster import VERSION, check_installed, check_version
from dstvc.runtime.progress import Progress
from dstvc.runtime.running import running
from dstvc.runtime.sharing import active_client, kept_on_cluster, share
from dstvc.runtime.threads import one_blas_thread

__all__ = ["run_pass", "share"]

logger = logging.getLogger("dstvc")

_ATTEMPTS = 4  # in a row that finish no further tile

Result = TypeVar("Result")


@dataclass
class _History:
    """What a panel's passes leave for the next: the first one's checksums, and sent values."""

    checksums: Checksums | None = None
    sent: list[Any] = field(default_factory=list)


_histories: WeakKeyDictionary[Panel, _History] = WeakKeyDictionary()


def run_pass(
    panel: Panel,
    function: Callable[[Tile, Any], Result],
    argument: Any,
    merge: Callable[[list[Result]], Result],
    progress: Progress,
    stage: str,
) -> Result:
    """Return `function(tile, argument)` of all tiles, merged in a fixed order.

    Failed reads are tried again, so neither function may change what it is given. It is an error
    if the data is not what the first pass over this `panel` read.
    """
    history = _histories.setdefault(panel, _History())
    with running():
        with kept_on_cluster() as sent:
            task = partial(_on_tile, VERSION, checksummer(panel), function)
            tasks, runs = _tasks(panel, task, partial(_on_parts, merge), share(argument))
        history.sent = sent
        tree = Tree(tasks, partial(_on_parts, merge))
        with progress.bar(stage, len(tree.groups)) as advance:
            found: tuple[Result, Checksums] = _completed(panel, tree, runs, advance)
    result, checksums = found
    history.checksums = history.checksums or checksums
    check_unchanged(panel, history.checksums, checksums)
    return result


def _tasks(
    panel: Panel, task: Callable[..., Any], merge: Callable[[list[Any]], Any], shared: Any
) -> tuple[list[Any], list[range]]:
    """Return the tasks that read the tiles, and the run of tiles that each reads."""
    if isinstance(panel, Cube):
        batches = panel.batches()
        tiles = range(prod(batches.shape))
        if (size := -(-len(tiles) // plan().pass_tasks)) > 1 and batches.separable:
            runs = [tiles[start : start + size] for start in tiles[::size]]
            read, given = dask.delayed(Batches.summarise, pure=False), share(batches)
            functions = share(task), share(merge)
            return [read(given, *functions, run, shared) for run in runs], runs
        tasks = panel.tasks(task, shared, now=True)
    else:
        tasks = panel.tasks(task, shared)
    return tasks, [range(number, number + 1) for number in range(len(tasks))]


def _completed(
    panel: Panel, tree: Tree, runs: list[range], advance: Callable[[], object] | None
) -> Any:
    client, idle, counted = active_client(), 0, set()

    def done(group: range) -> None:
        if advance is not None and group not in counted:
            counted.add(group)
            advance()

    while True:
        attempt, before = Attempt(tree, done), tree.finished
        try:
            return attempt.locally() if client is None else attempt.on_cluster(client)
        except Exception as error:
            if not may_pass(error):
                raise
            if client is not None:
                check_installed(client)  # workers may have joined since the fit began
            if isinstance(error, distributed.KilledWorker):
                error.add_note("A worker dies if it runs out of memory, or cannot import dstvc.")
                raise
            idle = 1 if tree.finished > before else idle + 1
            last = idle == _ATTEMPTS
            suspects = [tile for number in attempt.suspects for tile in runs[number]]
            await_readable(panel, None if last else suspects, error)
            if last:
                error.add_note(f"dstvc tried {_ATTEMPTS} times to read the data.")
                raise
            logger.info("Reading again after %s: %s", type(error).__name__, error)


def _on_tile(
    version: str,
    checksums_of: Callable[[Tile], Checksums],
    function: Callable[[Tile, Any], Result],
    tile: Tile,
    argument: Any,
) -> tuple[Result, Checksums]:
    check_version(version)
    with _working():
        checksums = checksums_of(tile)
        return function(tile, argument), checksums


def _on_parts(
    merge: Callable[[list[Result]], Result], parts: list[tuple[Result, Checksums]]
) -> tuple[Result, Checksums]:
    with _working():
        return merge([part[0] for part in parts]), merge_checksums([part[1] for part in parts])


@contextmanager
def _working() -> Iterator[None]:
    """Limit BLAS in a task's own thread, and mark the errors that reading again cannot cure."""
    try:
        with one_blas_thread():
            yield
    except InputError:
        raise
    except Exception as error:
        error.add_note(NO_READ)
        raise
