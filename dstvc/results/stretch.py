"""The time bases over a stretch of time, as the product of two narrow matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.product import Bases

_RUN = 1024  # times
_IN_CACHE = 2**17  # numbers
_NARROW = 48  # anchors


@dataclass(frozen=True)
class Run:
    """Some times in a row, with the anchors that they use, and those anchors' `weights` × times.

    Its methods take values at all anchors, as site × any × anchor.
    """

    times: slice
    used: Index
    weights: Matrix

    def spread(self, values: Array) -> Iterator[tuple[slice, Array]]:
        """Yield the values at the times, for as many sites at once as fit the cache."""
        narrow, weights = values.take(self.used, axis=2), self.weights.astype(values.dtype)
        step = max(1, _IN_CACHE // (values.shape[1] * weights.shape[1]))
        for first in range(0, len(values), step):
            some = narrow[first : first + step]
            spread = some.reshape(-1, len(self.used)) @ weights
            yield slice(first, first + step), spread.reshape(*some.shape[:2], -1)

    def is_narrow(self, sites: int) -> bool:
        """Return whether `products` cost less than it does to spread their factors."""
        return len(self.used) <= min(_NARROW, 2 * sites, self.weights.shape[1] // 4)

    def products(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """Return the sums of each pair's products at the times, as pair × site × time.

        They are quadratic forms in the weights, which are made orthogonal to keep float32's digits.
        """
        dtype, count = pairs[0][0].dtype, len(self.used)
        weights, turn = (part.astype(dtype) for part in self._orthogonal)
        turned = [[one.take(self.used, axis=2) @ turn for one in pair] for pair in pairs]
        forms = np.array([left.swapaxes(1, 2) @ right for left, right in turned])
        rows, columns = np.triu_indices(count)
        forms = forms[..., rows, columns] + forms[..., columns, rows] * (rows != columns)
        squares = np.concatenate([weights[i] * weights[i:] for i in range(count)])
        return np.asarray(forms.reshape(-1, len(rows)) @ squares).reshape(*forms.shape[:2], -1)

    @cached_property
    def _orthogonal(self) -> tuple[Matrix, Matrix]:
        orthogonal, upper = np.linalg.qr(self.weights.T)
        return np.ascontiguousarray(orthogonal.T), upper.T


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
    def runs(self) -> list[Run]:
        found = []
        for start in range(0, len(self.times), _RUN):
            times = slice(start, start + _RUN)
            used = np.flatnonzero(self.weights[times].any(axis=0))
            found.append(Run(times, used, np.ascontiguousarray(self.weights[times].T[used])))
        return found

    @cached_property
    def shortfalls(self) -> list[tuple[Vector, Vector]]:
        """How far the times are from the data, on each axis."""
        return [basis.shortfall(self.times[:, [q]]) for q, basis in enumerate(self.bases.time)]
