"""Holes in a mesh: sites that all lack the same times, as a region does that starts late."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Index, Mask, Matrix, Vector
from dstvc.bases.frame import Frame

_MOST_HOLES = 8
_LEAST_SHARE = 0.01  # of the mesh, that a further hole has to add
_FADING = 1.25  # times its own length, for which most of a hole's sites are empty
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
    """It `fades` if most of its sites lack many further times, as beside a slanting edge."""

    sites: Side
    times: Side
    fades: bool


def holes_in(frame: Frame, weights: Matrix) -> list[Hole]:
    """Return the large ones, which may overlap. `weights` is sites × times."""
    found = _holes(frame, weights, _rectangle)
    # A hole that travels has no rectangle that stands out. Small ones are otherwise not worthwhile.
    if not has_moving_edge(found) and has_moving_edge(parts := _holes(frame, weights, _at_a_time)):
        return parts
    return found


def _holes(
    frame: Frame, weights: Matrix, find: Callable[[Matrix, Matrix], tuple[Mask, Mask]]
) -> list[Hole]:
    empty = weights == 0
    new = empty.astype(np.float32)
    found: list[Hole] = []
    while len(found) < _MOST_HOLES and new.mean() > _LEAST_SHARE:
        sites, times = find(new, np.float32(1) - empty)
        if new[np.ix_(sites, times)].sum() < _LEAST_SHARE * new.size:
            break
        new[np.ix_(sites, times)] = 0
        by_site, by_time = weights @ ~times, ~sites @ weights
        sides = Side(frame.sites, sites, by_site), Side(frame.times, times, by_time)
        nearly = empty[sites].mean(axis=0) > (1 + empty.mean()) / 2
        found.append(Hole(*sides, bool(nearly.sum() > _FADING * times.sum())))
    return found


def has_moving_edge(holes: list[Hole]) -> bool:
    """Return whether they are the steps along such an edge. Two are better taken as they are."""
    return len(holes) > 2 and sum(hole.fades for hole in holes) > 1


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


def _at_a_time(wanted: Matrix, barred: Matrix) -> tuple[Mask, Mask]:
    """Return the same from the column that wants most, and those most like it."""
    order = np.argsort(-(wanted[:, wanted.sum(axis=0).argmax()] @ wanted), kind="stable")
    inside = np.logical_and.accumulate(barred[:, order] == 0, axis=1)
    areas = np.sum(inside * np.cumsum(wanted[:, order], axis=1), axis=0)
    if (last := areas.argmax()) + 1 < _LASTING:
        return np.zeros(len(wanted), bool), np.zeros(len(order), bool)
    return inside[:, last], inside[:, last] @ barred == 0
