"""How alike residuals are at neighbouring times and at neighbouring sites."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.points import distinct

NEIGHBOURS = 4
_FEWEST_PAIRS = 3


class Correlation(NamedTuple):
    """`error` is the standard error if the residuals are independent, of any variances."""

    value: float = np.nan
    error: float = np.nan


def autocorrelation(series: Index, positions: Vector, z: Vector, lags: Index) -> list[Correlation]:
    """Return Σ z_i z_j / √(Σ z_i² Σ z_j²) over the pairs of one series that are a lag apart."""
    order = np.lexsort((positions, series))
    series, positions, z = series[order], positions[order], z[order]
    within, gaps = np.diff(series) == 0, np.diff(positions)
    if not within.any():
        return [Correlation() for _ in lags]
    step = np.median(np.diff(np.unique(positions)))
    if np.mean(np.rint(gaps[within] / step) <= 1) < 0.02:
        # Each series has times of its own, which those of the others fall between.
        step = np.median(gaps[within])
    # Rounding gap by gap makes months equal. A gap past the last lag parts two series.
    far = lags.max() + 1
    steps = np.where(within, np.clip(np.rint(gaps / step), 1, far), far)
    place = np.concatenate([[0], np.cumsum(steps)])
    found = []
    for lag in lags:
        later = np.minimum(np.searchsorted(place, place + lag), len(place) - 1)
        paired = place[later] == place + lag
        a, b = z[paired], z[later[paired]]
        found.append(_correlation(a * b, np.sqrt(a @ a) * np.sqrt(b @ b)))
    return found


def moran(groups: Index, points: Matrix, z: Vector) -> Correlation:
    """Return z'Wz / z'z, where W averages over the nearest points of the same group.

    Points that are alone in their group are left out.
    """
    company = np.bincount(groups)[groups] > 1
    groups, points, z = groups[company], points[company], z[company]
    if not len(z):
        return Correlation()
    width = 2 * np.linalg.norm(np.ptp(points, axis=0))
    apart = np.column_stack([points, 2 * width * groups])
    tree = KDTree(apart)
    nearest = tree.query(apart, np.arange(NEIGHBOURS) + 2, distance_upper_bound=width)[1]
    rows, ranks = np.nonzero(nearest < len(z))
    columns = nearest[rows, ranks]
    products = z[rows] * z[columns] / np.bincount(rows)[rows]
    # Two points that are each other's neighbours are one pair.
    pairs = np.minimum(rows, columns), np.maximum(rows, columns)
    return _correlation(csr_array((products, pairs), (len(z), len(z))).data, float(z @ z))


def numbered(rows: Matrix) -> Index:
    """Return the same small number for equal rows."""
    return distinct(rows)[1]


def _correlation(products: Vector, scale: float) -> Correlation:
    if len(products) < _FEWEST_PAIRS or not scale:
        return Correlation()
    return Correlation(float(products.sum() / scale), float(np.linalg.norm(products / scale)))
