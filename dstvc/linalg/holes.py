"""Holes in a mesh: sites that all lack the same times, as a region does that starts late."""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Index, Mask, Matrix, Vector
from dstvc.bases.frame import Frame

_MOST_HOLES = 8
_LEAST_SHARE = 0.01  # of the mesh, that a further hole has to add
_LASTING = 8  # times, which passing clouds seldom share


@dataclass(frozen=True)
class Side:
    """A basis at the nodes of one side, which of them lie `inside` the hole, and their weights."""

    basis: Matrix
    inside: Mask
    weights: Vector
    _found: dict[bytes, tuple[Vector, Matrix]] = field(default_factory=dict)

    def leaks(self, vectors: Index) -> tuple[Vector, Matrix]:
        """Return orthonormal sums of some vectors, after the share of each that lies outside."""
        if (key := vectors.tobytes()) not in self._found:
            shares = self.weights[~self.inside, None] / self.weights.sum()
            rooted = np.sqrt(shares) * self.basis[np.ix_(~self.inside, vectors)]
            self._found[key] = np.linalg.eigh(rooted.T @ rooted)
        return self._found[key]


@dataclass(frozen=True)
class Hole:
    sites: Side
    times: Side


def holes_in(frame: Frame, weights: Matrix) -> list[Hole]:
    """Return the large ones, which may overlap. `weights` is sites × times."""
    empty = weights == 0
    new = empty.astype(np.float32)
    found: list[Hole] = []
    while len(found) < _MOST_HOLES and new.mean() > _LEAST_SHARE:
        tries = (find(new, np.float32(1) - empty) for find in (_rectangle, _around_a_time))
        large = (one for one in tries if new[np.ix_(*one)].sum() >= _LEAST_SHARE * new.size)
        if (rectangle := next(large, None)) is None:
            break
        sites, times = rectangle
        new[np.ix_(sites, times)] = 0
        by_site, by_time = weights @ ~times, ~sites @ weights
        found.append(Hole(Side(frame.sites, sites, by_site), Side(frame.times, times, by_time)))
    return found


def _rectangle(wanted: Matrix, barred: Matrix) -> tuple[Mask, Mask]:
    """Return rows and columns that hold many of the wanted cells, and no barred one.

    The leading singular vector gives a start. Barred cells then cost more and more.
    """
    columns = wanted.sum(axis=0)
    for _ in range(8):
        columns = wanted @ (columns / columns.max()) @ wanted
    columns = columns >= (columns.max() + columns.min()) / 2
    for price in 1, 1, 4, 16, 256, wanted.size:
        rows = wanted @ columns > price * (barred @ columns)
        columns = rows @ wanted > price * (rows @ barred)
    # A field must not have to fade where one hole goes on into the next.
    columns = rows @ barred == 0
    return barred @ columns == 0, columns


def _around_a_time(wanted: Matrix, barred: Matrix) -> tuple[Mask, Mask]:
    """Return the same from the column that wants most, and those most like it.

    That finds a part of a hole that travels, in which no large rectangle stands out.
    """
    order = np.argsort(-(wanted[:, wanted.sum(axis=0).argmax()] @ wanted), kind="stable")
    inside = np.logical_and.accumulate(barred[:, order] == 0, axis=1)
    areas = np.sum(inside * np.cumsum(wanted[:, order], axis=1), axis=0)
    if (last := areas.argmax()) + 1 < _LASTING:
        return np.zeros(len(wanted), bool), np.zeros(len(order), bool)
    return inside[:, last], inside[:, last] @ barred == 0
