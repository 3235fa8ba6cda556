"""The time bases over a stretch of time, as the product of two narrow matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.product import Bases

_RUN = 1024  # times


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

    @cached_property
    def shortfalls(self) -> list[tuple[Vector, Vector]]:
        """How far the times are from the data, on each axis."""
        return [basis.shortfall(self.times[:, [q]]) for q, basis in enumerate(self.bases.time)]
