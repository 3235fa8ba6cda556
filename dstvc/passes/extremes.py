"""The few lowest and highest distinct values of a variable, and how often each occurs."""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Array, Index, Mask, Vector

TAIL = 6  # on each side
_COMMON = 1024


@dataclass(frozen=True)
class Extremes:
    """Rising `values`. The counts are exact however the cells were split up."""

    values: Vector = field(default_factory=lambda: np.empty(0))
    counts: Vector = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, values: Vector, counts: Vector) -> "Extremes":
        values, position = np.unique(values[counts > 0].astype(float) + 0.0, return_inverse=True)
        return cls(_ends(values), _ends(np.bincount(position, counts[counts > 0], len(values))))

    def __add__(self, other: "Extremes") -> "Extremes":
        return self.of(np.append(self.values, other.values), np.append(self.counts, other.counts))

    def _reached_by(self, values: Array) -> bool:
        """Return whether any of these values could be among the extremes."""
        if len(self.values) < 2 * TAIL:
            return True
        low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
        return bool(low <= self.values[TAIL - 1] or high >= self.values[TAIL])

    def including(self, values: Array, mask: Mask) -> "Extremes":
        """Return the extremes with those of some more cells, of which few need sorting."""
        if not self._reached_by(values):
            return self
        if values.shape != mask.shape:
            lacking = tuple(i for i, size in enumerate(values.shape) if size != mask.shape[i])
            return self + self.of(values.ravel(), np.count_nonzero(mask, lacking).ravel())
        left = mask.copy()
        if len(self.values) == 2 * TAIL:
            low, high = self.values[TAIL - 1 : TAIL + 1].tolist()
            left &= (values <= low) | (values >= high)
        counts = self.counts.copy()
        for i in np.flatnonzero(counts > _COMMON):
            same = left & (values == float(self.values[i]))
            counts[i] += np.count_nonzero(same)
            left ^= same
        known, new = Extremes(self.values, counts), values[left]
        if len(new) > _COMMON:
            return known + Extremes(*map(_ends, np.unique(new, return_counts=True)))
        return known + Extremes(new, np.ones(len(new))) if len(new) else known


def holders(lowest: Vector, highest: Vector) -> Index:
    """Return which parts may hold extremes, given each one's lowest and highest value."""
    low, high = np.unique(lowest)[:TAIL][-1], np.unique(highest)[-TAIL:][0]
    return np.flatnonzero((lowest <= low) | (highest >= high))


def _ends(values: Vector) -> Vector:
    return values if len(values) <= 2 * TAIL else np.append(values[:TAIL], values[-TAIL:])
