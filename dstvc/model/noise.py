"""What a model knows of its noise: each site's level and variance, and each column's φ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.hashing import hashed
from dstvc.model.layout import Shape, Term

_ROUNDING = 3e-7  # of a coordinate that has been through float32


@dataclass(frozen=True)
class Sites:
    """Sites that are seen repeatedly, each with a level and a variance of its own.

    A site's noise has the variance σ² / `precision` at unit weight. Levels have the prior variance
    σ² / `ridge`, which is infinite where there are none. Given the coefficients, a level has the
    variance σ² · `error`. It falls by `means` times a rise of the coefficients at its site.
    """

    points: Matrix
    precision: Vector
    ridge: float
    level: Vector
    error: Vector
    means: Matrix  # site × column of X

    @classmethod
    def alike(cls, points: Matrix, columns: int) -> "Sites":
        """Return sites without levels, and of one variance."""
        none = np.zeros(len(points))
        return cls(points, none + 1, np.inf, none, none, np.zeros((len(points), columns)))

    @property
    def has_levels(self) -> bool:
        return bool(np.isfinite(self.ridge))

    @cached_property
    def uneven(self) -> bool:
        return bool(np.ptp(self.precision))

    def find(self, points: Matrix) -> Index:
        """Return each point's position among the sites, or their number if it is a new one."""
        keys, order = self._keys
        found = order.take(np.searchsorted(keys, hashed(points)), mode="clip")
        if (other := (self.points[found] != points).any(axis=1)).any():
            tree = self._tree
            reach = _ROUNDING * (np.abs(tree.maxes).max() + np.abs(tree.mins).max())
            found[other] = tree.query(points[other], distance_upper_bound=reach)[1]
        return found

    @cached_property
    def _keys(self) -> tuple[Vector, Index]:
        """The sites' hashes in order, by which a site that is given exactly is soon found."""
        keys = hashed(self.points)
        order = np.argsort(keys)
        return keys[order], order

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, balanced_tree=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def at_sites(values: Array, found: Index, otherwise: float) -> Array:
    """Return the values at the positions that `Sites.find` gave, and `otherwise` at new sites."""
    result = values.take(found, axis=0, mode="clip")
    result[found == len(values)] = otherwise
    return result


@dataclass(frozen=True)
class Calibration:
    """How each column's score varies by chance, beside what the working model expects.

    `inflation` is φ, the ratio of those two variances, and `doubt` the variance of log φ.
    `retained` is the share of a column's information, given the intercept's head, that the
    intercept's tail leaves it. `covariates` lists the varying ones for which any of it matters.
    Selection chooses the `shapes` of spectra. φ was measured on a model with σ² = `variance`.
    """

    inflation: Vector
    doubt: Vector
    retained: Vector
    covariates: frozenset[int]
    shapes: dict[Term, Shape]
    variance: float = 0.0

    def at(self, variance: float, columns: Index) -> Vector:
        """Return some columns' φ in a model with this σ².

        A column that is quieter than σ² gets no quieter as σ² falls, until the two meet. Otherwise
        its term would gain evidence from all that it takes of the noise, and take the whole.
        """
        inflation = self.inflation[columns]
        return np.maximum(inflation, np.minimum(inflation * (self.variance / variance), 1))

    @classmethod
    def neutral(cls, columns: int) -> "Calibration":
        return cls(np.ones(columns), np.zeros(columns), np.ones(columns), frozenset(), {})


@dataclass(frozen=True)
class Noise:
    """The noise of a fitted model. `inflation` is φ for the columns that the model uses.

    `freedom` holds the degrees of freedom of each coefficient's φ. The correlations are those of
    the residuals at the next time and at the nearest sites, and `filter` is an AR(1) filter's.
    """

    kind: str
    sites: Sites | None
    inflation: Vector
    freedom: Vector
    serial: float
    spatial: float
    filter: float

    @classmethod
    def independent(cls, columns: int, fixed: int) -> "Noise":
        return cls(
            "independent", None, np.ones(columns), np.full(fixed, np.inf), np.nan, np.nan, 0.0
        )
