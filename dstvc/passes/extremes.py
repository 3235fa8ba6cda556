"""The few lowest and highest distinct values of a variable, and how often each occurs."""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Array, Mask, Vector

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

    def including(self, values: Array, mask: Mask) -> "Extremes":
        """Return the extremes with those of some more cells, of which few need sorting."""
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
        known = Extremes(self.values, counts)
        if not left.any():
            return known
        return known + Extremes(*map(_ends, np.unique(values[left], return_counts=True)))


def _ends(values: Vector) -> Vector:
    return values if len(values) <= 2 * TAIL else np.append(values[:TAIL], values[-TAIL:])
