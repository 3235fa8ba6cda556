"""The regular grid that a list of sites lies on, if there is one."""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Index, Vector

_LEAST_FILL = 0.1
_SLACK = 0.05  # of a step. The latitudes of a Gaussian grid are even to about a hundredth


@dataclass(frozen=True)
class Lattice:
    """Site i lies at east[column[i]], north[row[i]]. Both rise."""

    east: Vector
    north: Vector
    column: Index
    row: Index


def lattice_of(east: Vector, north: Vector) -> Lattice | None:
    """Return the grid of sites that fill a good part of one, and None for scattered ones."""
    (x, column), (y, row) = _lines(east), _lines(north)
    filled = len(np.unique(column * len(y) + row))
    if min(len(x), len(y)) < 2 or filled < max(1.5 * max(len(x), len(y)), 4):
        return None
    even_x, even_y = _completed(x), _completed(y)
    if even_x is not None and even_y is not None:
        (xs, place_x), (ys, place_y) = even_x, even_y
        if filled >= _LEAST_FILL * len(xs) * len(ys):
            return Lattice(xs, ys, place_x[column], place_y[row])
    # Uneven lines are a grid only if most of their crossings have a site.
    return Lattice(x, y, column, row) if filled > 0.5 * len(x) * len(y) else None


def edges(centres: Vector) -> Vector:
    """Return the bounds of cells: halfway between rising centres, and as far beyond the ends."""
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def _lines(values: Vector) -> tuple[Vector, Index]:
    """Return the distinct values, taking as one those that only rounding parts."""
    found, place = np.unique(values, return_inverse=True)
    fresh = np.append(True, np.diff(found) > 1e-6 * np.ptp(found))
    return found[fresh], (np.cumsum(fresh) - 1)[place]


def _completed(lines: Vector) -> tuple[Vector, Index] | None:
    """Return even lines with the missing ones put in, and where the given ones are among them."""
    gaps = np.diff(lines)
    steps = gaps / np.median(gaps[gaps < 1.5 * gaps.min()])
    if (np.abs(steps - np.rint(steps)) > _SLACK).any():
        return None
    place = np.append(0, np.cumsum(np.rint(steps))).astype(np.intp)
    return np.interp(np.arange(place[-1] + 1), place, lines), place
