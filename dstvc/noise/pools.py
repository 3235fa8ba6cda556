"""Columns of one covariate that are pooled, since their noise is alike.

A pool is an octave of the spatial rank with a band of the slots: the constant, or the slow, the
middling or the fast vectors of one time axis. A covariate times a vector that looks like it holds
a constant, and so draws other noise than the next vector does. That is most often so for the
broadest vectors and the slowest waves of a cycle, for which no others can therefore stand.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix
from dstvc.bases.moran import TIE
from dstvc.bases.product import Bases
from dstvc.thresholds import PHI_BANDS

LONE_ROWS = 3  # of Γ, that are each an octave by themselves
_ROWS, _SLOTS = 8, 2  # that stand for an octave, and for a band
# Where placebos repeat each other, n columns give φ only to √(2 / n). So more of them stand for an
# octave in a map, and for a band in a lone row.
_MAP_ROWS, _LONE_SLOTS = 32, 64


@dataclass(frozen=True)
class Pools:
    bases: Bases

    @cached_property
    def octave(self) -> Index:
        """The octave of each row of Γ: the lone ones, then four vectors, eight and so on."""
        rows = np.arange(self.bases.shape[0])
        keys = np.where(rows < LONE_ROWS, rows - LONE_ROWS, np.log2(1 + rows).astype(np.intp))
        return np.asarray(np.unique(keys, return_inverse=True)[1])

    @cached_property
    def axis(self) -> Index:
        """For each slot, 0 if it is the constant, and otherwise its axis from 1."""
        ranks = [1, *(basis.rank for basis in self.bases.time)]
        return np.repeat(np.arange(len(ranks)), ranks)

    @cached_property
    def band(self) -> Index:
        within = np.arange(len(self.axis)) - np.searchsorted(self.axis, self.axis)
        within = np.minimum(within, np.bincount(self.axis[self.used])[self.axis] - 1)
        keys = self.axis * 3 + np.searchsorted(PHI_BANDS, within, "right")
        return np.asarray(np.unique(keys, return_inverse=True)[1])

    @property
    def band_axis(self) -> Index:
        return self.axis[np.unique(self.band, return_index=True)[1]]

    @cached_property
    def rows(self) -> Index:
        """The rows of Γ that stand for all."""
        return _spread(self.octave, _ROWS)

    @cached_property
    def map_rows(self) -> Index:
        """The further rows that stand for all in the constant slot."""
        return np.setdiff1d(_spread(self.octave, _MAP_ROWS), self.rows)

    @cached_property
    def slots(self) -> Index:
        """The slots that stand for all."""
        cyclic = np.array([False, *(one.geometry != "flat" for one in self.bases.time)])[self.axis]
        slowest = self.band == self.band[np.searchsorted(self.axis, self.axis)]
        spread = self.used[_spread(self.band[self.used], _SLOTS)]
        return np.union1d(spread, self.used[(cyclic & slowest)[self.used]])

    @cached_property
    def lone_slots(self) -> Index:
        """The further slots on which the lone rows are scored, which the constant is not among."""
        return np.asarray(self.used[_spread(self.band[self.used], _LONE_SLOTS)][1:])

    @cached_property
    def used(self) -> Index:
        """The slots that a slope can have, which those beyond a positive spectrum are not."""
        idle = [(one.spectrum == "positive") & (one.eigenvalues <= TIE) for one in self.bases.time]
        return np.flatnonzero(~np.concatenate([[False], *idle]))

    def pooled(self, values: Matrix, rows: Index | None = None) -> Matrix:
        """Return the sums by octave × band of values at (…, `rows`, `slots`)."""
        octaves, bands = (
            np.equal.outer(np.unique(keys), keys) * 1.0
            for keys in (self.octave[self.rows if rows is None else rows], self.band[self.slots])
        )
        return np.asarray(octaves @ values @ bands.T)

    def spread(self, table: Matrix) -> Matrix:
        """Return a value for each entry of Γ, given one for each octave × band."""
        return np.asarray(table[np.ix_(self.octave, self.band)])


def _spread(keys: Index, most: int) -> Index:
    """Return at most so many positions of each key, evenly apart."""
    runs = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    parts = [part for run in runs for part in np.array_split(run, min(most, len(run)))]
    return np.array([part[(len(part) - 1) // 2] for part in parts])
