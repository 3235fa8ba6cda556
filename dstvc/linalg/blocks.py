"""The blocks of one Gram matrix that were last asked for.

Selection and each refit ask for many of the same blocks, or for parts of them.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

from dstvc.arrays import Index, Matrix

_MOST_BYTES = 2**29


class Blocks:
    """Each block has a `kind`, and ascending numbers for its rows and its columns."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[Hashable, bytes, bytes], tuple[Index, Index, Matrix]]
        self._kept, self._bytes, self._lock = OrderedDict(), 0, threading.Lock()

    def find(self, kind: Hashable, rows: Index, columns: Index) -> Matrix | None:
        key = kind, rows.tobytes(), columns.tobytes()
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key][2]
            alike = [one for other, one in self._kept.items() if other[0] == kind]
        for all_rows, all_columns, block in alike:
            first = _places(rows, all_rows)
            if first is not None and (second := _places(columns, all_columns)) is not None:
                self.keep(kind, rows, columns, part := block[first][:, second])
                return np.asarray(part)
        return None

    def keep(self, kind: Hashable, rows: Index, columns: Index, block: Matrix) -> None:
        with self._lock:
            key = kind, rows.tobytes(), columns.tobytes()
            self._bytes += block.nbytes * (key not in self._kept)
            self._kept[key] = rows, columns, block
            while self._bytes > _MOST_BYTES and self._kept:
                self._bytes -= self._kept.popitem(last=False)[1][2].nbytes

    def __reduce__(self) -> tuple[type["Blocks"], tuple[()]]:
        return Blocks, ()


def _places(some: Index, among: Index) -> Index | None:
    if len(some) > len(among) or some[0] < among[0] or some[-1] > among[-1]:
        return None
    places = np.minimum(np.searchsorted(among, some), len(among) - 1)
    return places if np.array_equal(among[places], some) else None
