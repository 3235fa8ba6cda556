"""One attempt at a pass, on a scheduler in this process or on a cluster."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask
import distributed
from dask.callbacks import Callback
from dask.task_spec import Task, TaskRef

from dstvc.graphs.faults import may_pass
from dstvc.graphs.tree import Tree
from dstvc.runtime.cluster import as_finished, submitted

_RETRIES = 3  # of a task, at once


@dataclass
class Attempt:
    """`done` is called with each finished group. `suspects` are tiles that may have failed."""

    tree: Tree
    done: Callable[[range], None]
    suspects: list[int] = field(default_factory=list)

    def locally(self) -> Any:
        total, tasks = self.tree.build()
        nodes, groups = {task.key: node for node, task in tasks.items()}, set(self.tree.groups)

        def posttask(key: Hashable, result: Any, *_: Any) -> None:
            if (node := nodes.get(key)) is not None:
                self.tree.keep(node, result)
                if node in groups:
                    self.done(node)

        def finish(_: Any, state: dict[str, Any], failed: bool) -> None:
            for key in state.get("running", ()) if failed else ():
                while key not in nodes and state["dependents"].get(key):
                    key = next(iter(state["dependents"][key]))
                if key in nodes:
                    self.suspects.append(nodes[key].start)

        # Registered callbacks are global, and the fits of other threads would take them.
        ours = _add_retries, None, None, posttask, finish
        return total.compute(callbacks=[*Callback.active, ours])

    def on_cluster(self, client: Any) -> Any:
        total, tasks = self.tree.build()
        # Futures on the groups themselves would keep all of their results in memory.
        marks = [dask.delayed(_mark, pure=False)(tasks[group]) for group in self.tree.groups]
        with submitted(client, [total, *marks], _RETRIES) as futures:
            groups = {f.key: group for f, group in zip(futures[1:], self.tree.groups, strict=True)}
            for future in as_finished(client, futures):
                if (group := groups.get(future.key)) is None:
                    continue
                if future.status in ("error", "cancelled"):
                    self.suspects += group
                    future.result()
                self.done(group)
            # By way of the scheduler, a large result is copied twice as often.
            near = isinstance(client.cluster, distributed.LocalCluster)
            return client.gather(futures[0], direct=near or None)


def _add_retries(graph: dict[Hashable, Any]) -> None:
    """Dask's local schedulers have no retries, but let a callback change their graph."""
    for key, task in graph.items():
        if isinstance(task, Task):
            needs = list(task.dependencies)
            graph[key] = Task(key, partial(_retried, task, needs), *map(TaskRef, needs))


def _retried(task: Any, needs: list[Hashable], *values: Any) -> Any:
    given = dict(zip(needs, values, strict=True))
    for _ in range(_RETRIES):
        try:
            return task(given)
        except Exception as error:
            if not may_pass(error):
                raise
    return task(given)


def _mark(_: Any) -> None:
    return None
