"""The blocks of one Gram matrix that were last asked for.

Selection and each refit ask for many of the same blocks, for parts of them, or for more columns.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import numpy as np

from dstvc.arrays import Index, Matrix

_MOST_BYTES = 2**29

Pair: TypeAlias = tuple[Index, Index]


class Place(NamedTuple):
    """A block's `kind`, and ascending numbers for its rows and its columns."""

    kind: Hashable
    rows: Index
    columns: Index

    @property
    def key(self) -> Hashable:
        return self.kind, self.rows.tobytes(), self.columns.tobytes()


class Blocks:
    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, tuple[Place, Matrix]] = OrderedDict()
        self._single: set[Hashable] = set()
        self._bytes, self._lock = 0, threading.Lock()

    def of(
        self,
        pairs: list[Pair],
        place: Callable[[Index, Index], Place],
        compute: Callable[[list[Pair]], list[Matrix]],
        *,
        single: bool = False,
    ) -> list[Matrix]:
        """Return the block of each pair. One call is to `compute` all that is new.

        What a block takes from others is settled before that, so threads cannot change its digits.
        A block that was computed as `single` serves only such calls.
        """
        places = [place(*pair) for pair in pairs]
        keys, found, begun, new = [one.key for one in places], {}, {}, {}
        with self._lock:
            for key, one, (a, b) in zip(keys, places, pairs, strict=True):
                if key in self._kept and (single or key not in self._single):
                    self._kept.move_to_end(key)
                    found[key] = self._kept[key][1]
                elif key not in begun:
                    block, rows, columns = self._begun(one, single)
                    begun[key] = one, block, (rows, columns)
                    if columns.size:
                        new[key] = a[rows], b[columns]
        parts = dict(zip(new, compute(list(new.values())), strict=True))
        for key, (one, block, rest) in begun.items():
            if block is not None and key in parts:
                block[np.ix_(*rest)] = parts.pop(key)
            found[key] = self._keep(one, parts[key] if block is None else block, single)
        return [found[key] for key in keys]

    def _begun(self, place: Place, single: bool) -> tuple[Matrix | None, Index, Index]:
        """Return the most whole rows or columns that a kept block has, and where the rest lies."""
        rows, columns = np.arange(len(place.rows)), np.arange(len(place.columns))
        most, best = 0, None
        for key, (other, block) in self._kept.items():
            if not _may_overlap(place, other) or (not single and key in self._single):
                continue
            _, i, k = np.intersect1d(place.rows, other.rows, True, return_indices=True)
            _, j, m = np.intersect1d(place.columns, other.columns, True, return_indices=True)
            if (len(i) == len(rows) or len(j) == len(columns)) and len(i) * len(j) > most:
                most, best = len(i) * len(j), (i, j, block, np.ix_(k, m))
        if best is None:
            return None, rows, columns
        result, (i, j, block, there) = np.empty((len(rows), len(columns))), best
        result[np.ix_(i, j)] = block[there]
        if len(i) < len(rows):
            return result, np.delete(rows, i), columns
        return result, rows, np.delete(columns, j)

    def _keep(self, place: Place, block: Matrix, single: bool) -> Matrix:
        with self._lock:
            self._bytes += block.nbytes * (place.key not in self._kept)
            self._kept[place.key] = place, block
            (self._single.add if single else self._single.discard)(place.key)
            while self._bytes > _MOST_BYTES and self._kept:
                self._bytes -= self._kept.popitem(last=False)[1][1].nbytes
        return block

    def __reduce__(self) -> tuple[type["Blocks"], tuple[()]]:
        return Blocks, ()


def _may_overlap(one: Place, other: Place) -> bool:
    sides = (one.rows, other.rows), (one.columns, other.columns)
    return one.kind == other.kind and all(a[0] <= b[-1] and b[0] <= a[-1] for a, b in sides)
