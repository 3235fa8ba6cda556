"""Columns of one covariate that are pooled, since their noise is alike.

A pool is an octave of the spatial rank with a band of the slots: the constant, or the slow, the
middling or the fast vectors of one time axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix
from dstvc.bases.moran import TIE
from dstvc.bases.product import Bases
from dstvc.thresholds import PHI_BANDS

_ROWS, _SLOTS = 8, 2  # that stand for an octave, and for a band


@dataclass(frozen=True)
class Pools:
    bases: Bases

    @cached_property
    def octave(self) -> Index:
        """The octave of each row of Γ: the constant, two vectors, four, eight and so on."""
        return np.log2(1 + np.arange(self.bases.shape[0])).astype(np.intp)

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
    def slots(self) -> Index:
        return np.asarray(self.used[_spread(self.band[self.used], _SLOTS)])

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
