"""Sums of which few among very many are not zero."""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Index, Matrix

_PENDING = 2**20


@dataclass(frozen=True)
class Keyed:
    """Sums, a column of `values` for each of `keys`."""

    keys: Index
    values: Matrix

    @classmethod
    def merged(cls, parts: list["Keyed"]) -> "Keyed":
        """Return them for distinct keys, in order."""
        keys = np.concatenate([part.keys for part in parts])
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        values = np.hstack([part.values for part in parts]).take(order, axis=1)
        if len(starts) < len(keys):
            values = np.add.reduceat(values, starts, axis=1)
        return cls(keys[order[starts]], values)


class KeyedTally:
    """Keyed sums that are merged when they have grown."""

    def __init__(self, width: int) -> None:
        self._parts, self._count = [Keyed(np.empty(0, np.int64), np.empty((width, 0)))], 0

    def add(self, keys: Index, values: Matrix) -> None:
        self._parts.append(Keyed(keys, values))
        self._count += len(keys)
        if self._count > max(_PENDING, len(self._parts[0].keys)):
            self._parts, self._count = [self.sums()], 0

    def sums(self) -> Keyed:
        return Keyed.merged(self._parts)
