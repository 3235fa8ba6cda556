"""U'WZ, from Σ w u x_p for each of the groups' effects at each cell of the mesh that it touches."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from threading import Lock

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.linalg.entries import Columns

_DOUBLE = 2**14  # effects, beyond which columns are kept in float32
_FIELDS = 2**23  # numbers in a batch of fields
_KEPT = 2**28  # numbers in the columns that are kept


@dataclass(frozen=True)
class Coupling:
    """Entries lie at a `site` and a `time` of the frame, and are sorted by effect.

    `starts` has where each effect's entries begin, and `values` is covariate × entry.
    """

    frame: Frame
    starts: Index
    site: Index
    time: Index
    values: Matrix
    _columns: dict[tuple[int, int, int], Vector] = field(default_factory=dict)
    _lock: Lock = field(default_factory=Lock)

    @cached_property
    def used(self) -> Index:
        """The effects with any entry."""
        return np.flatnonzero(np.diff(self.starts))

    def columns(self, columns: Columns) -> list[Vector]:
        """Return some columns, each over the `used` effects. They are kept, as they have no θ."""
        pairs = zip(columns.rows.tolist(), columns.slots.tolist(), strict=True)
        keys = [(columns.covariate, row, slot) for row, slot in pairs]
        with self._lock:
            if (len(self._columns) + len(keys)) * len(self.used) > _KEPT:
                self._columns.clear()
            missing = np.array([key[1:] for key in keys if key not in self._columns], np.intp)
            if missing.size:
                self._add(columns.covariate, *missing.T)
            return [self._columns[key] for key in keys]

    def maps(self, active: Array) -> tuple[Callable[[Array], Matrix], Callable[[Matrix], Array]]:
        """Return the map from stacks of Γ to U'WZ Γ as effect × batch, and its transpose.

        They read and write the `active` entries, and maybe others.
        """
        frame, matrices = self._on_cells
        parts = []
        for p, entries in enumerate(active):
            if entries.any():
                rows = 1 + int(np.flatnonzero(entries.any(axis=1)).max())
                slots = np.flatnonzero(entries.any(axis=0))
                parts.append((p, rows, slots, frame.part(rows, slots)))
        shape = (len(frame.sites), len(frame.times)) if frame.cells is None else (-1,)

        # A batch reads the entries once, and its values at a cell lie side by side.
        step = int(np.clip(_FIELDS // matrices[0].shape[1], 1, 16))

        def forward(stacks: Array) -> Matrix:
            result = np.zeros((len(self.starts) - 1, len(stacks)))
            for start, (p, rows, slots, part) in product(range(0, len(stacks), step), parts):
                fields = part.field(stacks[start : start + step, p, :rows][..., slots])
                result[:, start : start + step] += matrices[p] @ fields.reshape(len(fields), -1).T
            return result

        def backward(values: Matrix) -> Array:
            result = np.zeros((values.shape[1], *active.shape))
            for start, (p, rows, slots, part) in product(range(0, len(result), step), parts):
                sums = np.ascontiguousarray((matrices[p].T @ values[:, start : start + step]).T)
                found = part.project(sums.reshape(len(sums), *shape))
                result[start : start + step, p, :rows][..., slots] = found
            return result

        return forward, backward

    @cached_property
    def _on_cells(self) -> tuple[Frame, list[csr_array]]:
        """The frame, and for each covariate the matrix from its cells to the effects."""
        frame, times = self.frame, len(self.frame.times)
        cell, count = self.site.astype(np.int64) * times + self.time, len(frame.sites) * times
        if frame.cells is not None:
            cells, cell = np.unique(cell, return_inverse=True)
            frame, count = Frame(frame.sites, frame.times, np.divmod(cells, times)), len(cells)
        places = cell.astype(np.int32), self.starts.astype(np.int32)
        return frame, [csr_array((v, *places), (len(self.starts) - 1, count)) for v in self.values]

    def _add(self, covariate: int, rows: Index, slots: Index) -> None:
        """Compute columns: those that share a slot, or the constant row, in one product."""
        frame, dtype = self.frame, float if len(self.used) <= _DOUBLE else np.float32
        starts = np.append(self.starts[self.used], self.starts[-1])

        def add(chosen: Array, weight: Vector, node: Index, basis: Matrix) -> None:
            values = (self.values[covariate] * weight).astype(dtype)
            matrix = csr_array((values, node.copy(), starts.copy()), (len(self.used), len(basis)))
            if basis.shape[1] > 32:
                matrix.sum_duplicates()
            found = np.ascontiguousarray((matrix @ np.ascontiguousarray(basis, dtype)).T)
            for row, slot, column in zip(rows[chosen], slots[chosen], found, strict=True):
                self._columns[covariate, row, slot] = column

        if (timed := rows == 0).any():
            add(timed, frame.sites[:, 0][self.site], self.time, frame.times[:, slots[timed]])
        for slot in np.unique(slots[~timed]):
            chosen = (slots == slot) & ~timed
            add(chosen, frame.times[:, slot][self.time], self.site, frame.sites[:, rows[chosen]])
