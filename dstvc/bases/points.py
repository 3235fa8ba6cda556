"""Sets of points: their distinct members, even samples and cluster centres.

Nothing here is random. Results depend on the set alone, and not on its order or its unit.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from dstvc.arrays import Index, Matrix, Vector

MOST_POINTS = 2**20
# Each coordinate of a site that is missing or not needed: zero, but not the origin itself.
NOWHERE = np.float64(1e-300)
_LATTICE = 2**24
_FEW_RUNS = 8


def distinct(points: Matrix) -> tuple[Matrix, Index]:
    """Return the distinct rows in lexical order, and each row's position among them."""
    if points.size == 0:
        return points[:1], np.zeros(len(points), np.intp)
    # Sorted runs, as a union of sets has them, are merged sooner than they are hashed.
    if np.count_nonzero(points[1:, 0] <= points[:-1, 0]) < _FEW_RUNS:
        order = np.argsort(points[:, 0], kind="stable")
        if (np.diff((rising := points.take(order, axis=0))[:, 0]) > 0).all():
            return rising, _members(order, len(order))
    # Hashing finds the few distinct rows of a long table far sooner than a sort would.
    codes, found = pd.factorize(points[:, 0], use_na_sentinel=False)
    member = _members(codes, len(found))
    for column in points.T[1:]:
        if not np.array_equal(column[member][codes], column):
            others, values = pd.factorize(column, use_na_sentinel=False)
            codes, found = pd.factorize(codes * len(values) + others)
            member = _members(codes, len(found))
    points = points[member]
    order = np.argsort(points[:, 0])
    if not (np.diff(points[order, 0]) > 0).all():
        order = np.lexsort(points.T[::-1])
    return points[order], _members(order, len(order))[codes]


def _members(codes: Index, count: int) -> Index:
    """Return a position at which each code occurs."""
    positions = np.empty(count, np.intp)
    positions[codes] = np.arange(len(codes))
    return positions


def renumbered(codes: Index) -> tuple[Index, Index]:
    """Return the codes that occur, in order, and each entry's position among them."""
    if not codes.size or codes.max() > 8 * codes.size:
        return np.unique(codes, return_inverse=True)
    present = np.bincount(codes) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[codes]


@dataclass(frozen=True)
class Cloud:
    """Distinct points, with the number of observations at each, or their weight.

    Past `most`, by default `MOST_POINTS`, it keeps those whose hash is smallest: a sample that
    does not depend on how the points were split up.
    """

    points: Matrix
    counts: Vector

    @classmethod
    def of(cls, points: Matrix, counts: Vector, most: int | None = None) -> "Cloud":
        if not (seen := counts > 0).all():
            points, counts = points.compress(seen, axis=0), counts[seen]
        points, position = distinct(points + 0.0)
        counts = np.bincount(position, counts, len(points))
        if len(points) > (most := most or MOST_POINTS):
            keep = np.sort(np.argpartition(_hash(points), most)[:most])
            points, counts = points[keep], counts[keep]
        return cls(points, counts)

    @classmethod
    def union(cls, clouds: list["Cloud"], most: int | None = None) -> "Cloud":
        return cls.of(
            np.concatenate([cloud.points for cloud in clouds]),
            np.concatenate([cloud.counts for cloud in clouds]),
            most,
        )

    def __len__(self) -> int:
        return len(self.points)


def _hash(points: Matrix) -> Vector:
    mixed = np.zeros(len(points), np.uint64)
    for column in np.ascontiguousarray(points.T).view(np.uint64):
        for _ in range(2):
            mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
    return mixed


def on_lattice(points: Matrix) -> Matrix:
    """Return whole-number coordinates, in which a change of unit breaks no tie differently."""
    shifted = points - [column.min() for column in points.T]  # far sooner than along the axis
    return np.asarray(np.rint(shifted * ((_LATTICE - 2) / (shifted.max() or 1))))


def curve_order(points: Matrix) -> Index:
    """Return the order along a Z-shaped curve, which keeps neighbours together."""
    if points.size == 0:
        return np.arange(len(points))
    cells = on_lattice(points).astype(np.int64).T
    bits, code = min(24, 62 // len(cells)), np.zeros(len(points), np.int64)
    # Each number of twelve bits, with room between them for those of the other coordinates.
    places = np.arange(min(bits, 12))
    spread = (np.arange(2**12)[:, None] >> places & 1) @ (1 << len(cells) * places)
    for cell in cells >> (24 - bits):
        code = code << 1 | spread[cell & 2**12 - 1] | spread[cell >> 12] << len(cells) * len(places)
    order = np.argsort(code)
    return order if np.diff(code[order]).all() else np.argsort(code, kind="stable")


def boxes(points: Matrix, most: int) -> Iterator[Index]:
    """Yield the positions of at most `most` neighbours at a time, by halving the widest side."""
    waiting = [(np.arange(len(points)), np.ascontiguousarray(points.T))]
    while waiting:
        rows, sides = waiting.pop()
        if len(rows) <= most:
            yield rows
            continue
        order = np.arange(len(rows))
        if len(sides):
            order = np.argpartition(sides[np.ptp(sides, axis=1).argmax()], len(rows) // 2)
        waiting += [(rows[half], sides.take(half, axis=1)) for half in np.array_split(order, 2)]


def even_sample(points: Matrix, size: int) -> Index:
    """Return the positions of at most `size` points that are spread as all of them are."""
    if len(points) <= size:
        return np.arange(len(points))
    # One from each stretch of the curve, at golden-ratio offsets, which fall in with no grid.
    edges = np.arange(size + 1) * len(points) // size
    offsets = (np.arange(size) * 0.6180339887498949 + 0.5) % 1
    return np.sort(curve_order(points)[edges[:-1] + (offsets * np.diff(edges)).astype(np.intp)])


def centres(points: Matrix, size: int, steps: int = 10) -> Matrix:
    """Return at most `size` k-means centres, from Lloyd's steps that start at an even sample."""
    cells = on_lattice(points)
    current = cells[even_sample(points, size)]
    for _ in range(steps):
        member = np.unique(KDTree(current).query(cells)[1], return_inverse=True)[1]
        current = _means(cells, member)
    return _means(points, member)


def _means(points: Matrix, member: Index) -> Matrix:
    sums = np.stack([np.bincount(member, column) for column in points.T], axis=1)
    return np.asarray(sums / np.bincount(member)[:, None])
