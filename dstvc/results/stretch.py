"""The time bases over a stretch of time, as the product of two narrow matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.bases.product import Bases

_RUN = 1024  # times
_IN_CACHE = 2**17  # numbers
_NARROW = 48  # anchors
_KEPT = 2  # tables of a run's squared weights: for a coefficient's head and for its tail


@dataclass(frozen=True)
class Run:
    """Some times in a row, with the anchors that they use, and those anchors' `weights` × times.

    Its methods take values at all anchors, as site × any × anchor.
    """

    times: slice
    used: Index
    weights: Matrix
    _kept: dict[object, tuple[Matrix, Matrix]] = field(default_factory=dict, repr=False)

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
        narrow = {id(one): one.take(self.used, axis=2) for pair in pairs for one in pair}
        # A coefficient that is constant along an axis is zero at that axis's anchors.
        live = np.any([one.any(axis=(0, 1)) for one in narrow.values()], axis=0)
        live[0] = True
        turn, squares = self._squares(live, pairs[0][0].dtype)
        turned = {
            key: (one.reshape(-1, len(turn)) @ turn).reshape(*one.shape[:2], -1)
            for key, one in narrow.items()
        }
        forms = np.array([turned[id(a)].swapaxes(1, 2) @ turned[id(b)] for a, b in pairs])
        count = forms.shape[-1]
        rows, columns = np.triu_indices(count)
        flat = forms.reshape(-1, count**2)
        flat = flat.take(rows * count + columns, 1) + flat.take(columns * count + rows, 1)
        return np.asarray(flat @ squares).reshape(*forms.shape[:2], -1)

    def _squares(self, live: Mask, dtype: np.dtype[Any]) -> tuple[Matrix, Matrix]:
        """Return the turn to orthogonal weights of the `live` anchors, and their products."""
        key = live.tobytes(), dtype
        if (found := self._kept.get(key)) is None:
            orthogonal, upper = np.linalg.qr(self.weights[live].T)
            weights, turn = (
                orthogonal.T.astype(dtype, "C"),
                np.zeros((len(live), len(upper)), dtype),
            )
            turn[live] = upper.T
            squares = np.concatenate([weights[i] * weights[i:] for i in range(len(weights))])
            squares[np.equal(*np.triu_indices(len(weights)))] /= 2
            if len(self._kept) >= _KEPT:
                self._kept.clear()
            found = self._kept[key] = turn, squares
        return found


@dataclass(frozen=True)
class Stretch:
    """F̂ is `weights @ anchors` at these times.

    What is linear in F̂ is worked out at the few anchors, as if they were times, and then spread.
    """

    bases: Bases
    times: Matrix
    weights: Matrix
    anchors: Matrix
    _shortfalls: dict[int, tuple[Vector, Vector]] = field(default_factory=dict, repr=False)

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

    def spread_variances(self, sites: Matrix, variances: Matrix) -> Matrix:
        """Return a field's variance at sites × times, if the entries of its Γ are independent."""
        if len(self.times) < min(len(sites), variances.shape[1]):
            return np.asarray(sites**2 @ (variances @ self.basis.T**2))
        by_site, result = sites**2 @ variances, np.empty((len(sites), len(self.times)))
        slots = np.flatnonzero(variances.any(axis=0))
        for run in self.runs:
            values = self.anchors[np.ix_(run.used, slots)].T @ run.weights
            np.matmul(by_site[:, slots], np.square(values, out=values), out=result[:, run.times])
        return result

    @cached_property
    def runs(self) -> list[Run]:
        found = []
        for start in range(0, len(self.times), _RUN):
            times = slice(start, start + _RUN)
            used = np.flatnonzero(self.weights[times].any(axis=0))
            found.append(Run(times, used, np.ascontiguousarray(self.weights[times].T[used])))
        return found

    def shortfall(self, axis: int) -> tuple[Vector, Vector]:
        """Return how far the times are from the data, on one axis."""
        if axis not in self._shortfalls:
            self._shortfalls[axis] = self.bases.time[axis].shortfall(self.times[:, [axis]])
        return self._shortfalls[axis]
