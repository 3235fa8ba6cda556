"""The time bases over a stretch of time, as the product of two narrow matrices."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.product import Bases

_RUN = 1024  # times
_IN_CACHE = 2**17  # numbers


@dataclass(frozen=True)
class Stretch:
    """F̂ is `weights @ anchors` at these times.

    What is linear in F̂ is worked out at the few anchors, as if they were times, and then spread.
    """

    bases: Bases
    times: Matrix
    weights: Matrix
    anchors: Matrix

    @classmethod
    def of(cls, bases: Bases, times: Matrix) -> "Stretch":
        weights, back = bases.at_stretch(times)
        if len(times) <= weights.shape[1]:
            return cls(bases, times, np.eye(len(times)), weights @ back.T)
        return cls(bases, times, weights, np.ascontiguousarray(back.T))

    @cached_property
    def basis(self) -> Matrix:
        """F̂."""
        return np.asarray(self.weights @ self.anchors)

    @cached_property
    def squares(self) -> Matrix:
        """Those of F̂'s entries."""
        values = self.weights @ self.anchors
        return np.asarray(np.square(values, out=values))

    @cached_property
    def runs(self) -> list[tuple[slice, Index, Matrix]]:
        """Short runs of the times, with the anchors that they use, and those weights' transpose."""
        found = []
        for start in range(0, len(self.times), _RUN):
            run = slice(start, start + _RUN)
            used = np.flatnonzero(self.weights[run].any(axis=0))
            found.append((run, used, np.ascontiguousarray(self.weights[run].T[used])))
        return found

    def spread(self, values: Array) -> Iterator[tuple[tuple[slice, slice], Array]]:
        """Yield values of site × any × anchor at the times, in pieces that fit the cache."""
        for run, used, weights in self.runs:
            narrow, weights = values.take(used, axis=2), weights.astype(values.dtype, copy=False)
            step = max(1, _IN_CACHE // (values.shape[1] * weights.shape[1]))
            for first in range(0, len(values), step):
                some = narrow[first : first + step]
                spread = some.reshape(-1, len(used)) @ weights
                yield (slice(first, first + step), run), spread.reshape(*some.shape[:2], -1)

    @cached_property
    def shortfalls(self) -> list[tuple[Vector, Vector]]:
        """How far the times are from the data, on each axis."""
        return [basis.shortfall(self.times[:, [q]]) for q, basis in enumerate(self.bases.time)]
