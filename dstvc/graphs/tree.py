"""The merges of a pass, in a fixed order, so that no scheduler changes a result's last bit."""

from collections.abc import Callable
from typing import Any

import dask

_FAN_IN = 4


class Tree:
    """Tiles under a tree of merges. It can keep finished branches for another attempt.

    A node is the range of the tiles that it covers. A `group` is a node just above the tiles.
    """

    def __init__(self, tiles: list[Any], merge: Callable[[list[Any]], Any]) -> None:
        self._tiles, self._merge = tiles, dask.delayed(merge, pure=False)
        self.groups = _split(range(len(tiles)), _FAN_IN)
        self._kept: dict[range, Any] = {}

    @property
    def finished(self) -> int:
        """The number of tiles that need not be read again."""
        return sum(map(len, self._kept))

    def build(self) -> tuple[Any, dict[range, Any]]:
        """Return the delayed total, and the task of each node that is still to be computed."""
        tasks: dict[range, Any] = {}
        return self._task(range(len(self._tiles)), tasks), tasks

    def keep(self, node: range, result: Any) -> None:
        """Keep a node's result in place of its children's, as the scheduler itself does."""
        for child in _children(node):
            self._kept.pop(child, None)
        self._kept[node] = result

    def _task(self, node: range, tasks: dict[range, Any]) -> Any:
        if node in self._kept:
            return dask.delayed(_Finished(self._kept[node]), pure=False)()
        below = [self._task(child, tasks) for child in _children(node)]
        tasks[node] = self._merge(below) if below else self._tiles[node.start]
        return tasks[node]


class _Finished:
    """Holds a result where Dask will not look into it."""

    def __init__(self, result: Any) -> None:
        self._result = result

    def __call__(self) -> Any:
        return self._result


def _children(node: range) -> list[range]:
    size = 1
    while size * _FAN_IN < len(node):
        size *= _FAN_IN
    return _split(node, size) if len(node) > 1 else []


def _split(node: range, size: int) -> list[range]:
    return [node[start : start + size] for start in range(0, len(node), size)]
