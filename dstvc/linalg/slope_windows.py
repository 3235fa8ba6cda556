"""Windows of time in which a covariate is all but constant at some sites, as snow is in the south.

There a field of its slope repeats one of the intercept. Their difference lies in a hole, though no
cell is missing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Matrix, Vector
from dstvc.linalg.entries import MOMENT_ROUNDING, moment_pairs
from dstvc.linalg.moments import gram_of
from dstvc.linalg.windows import LACKING, Window, Windows


@dataclass(frozen=True)
class SlopeWindows:
    """The `plain` windows, with maps over the intercept's rows and then over the covariate's.

    `size` is the covariate's mean square. If patches are `cut`, they lack some of a row's slots.
    """

    plain: Windows
    covariate: int
    size: float
    cut: bool

    @cached_property
    def every(self) -> list[Window] | None:
        """Those that meet such a hole, or None if they are too many."""
        numbers = np.arange(len(self.plain.shares))
        if not self.plain.can_hold(len(numbers), len(self._unit)):
            return None
        moments = self._moments()
        return self.plain.of_grams(numbers, lambda k: self._gram(moments[k]), self._unit)

    @cached_property
    def worst(self) -> list[Window]:
        """That of each width with most such sites, were the missing cells filled.

        What all sites lack at once counts only if patches are cut, since whole ones know of it.
        """
        moments = self._moments()
        pooled = moments.sum(axis=2, keepdims=True)
        pooled = pooled / np.maximum(pooled[:, :1], 1e-300)
        best = moments[:, 0].max(axis=0)
        filled = moments + pooled * best * (moments[:, :1] < LACKING * best)
        usual = _variance(pooled).max() if self.cut else _variance(pooled)
        lacking = np.sum(_variance(filled) < LACKING * usual - MOMENT_ROUNDING, axis=1)
        numbers = self.plain.most_lacking(lacking)
        return self.plain.of_grams(numbers, lambda k: self._gram(filled[k]), self._unit)

    def _gram(self, moments: Matrix) -> Matrix:
        first, between, second = (gram_of(self.plain.sites, one) for one in moments)
        return np.block([[first, between], [between, second]])

    @cached_property
    def _unit(self) -> Vector:
        weights, (ones, _, squares) = self.plain.margins.weights, moment_pairs(self.covariate)
        by_site = np.array([weights[ones].sum(axis=1), weights[squares].sum(axis=1) / self.size])
        usual = by_site @ self.plain.sites**2 / by_site[0].sum()
        return np.asarray(np.maximum(usual.ravel(), MOMENT_ROUNDING) ** -0.5)

    def _moments(self) -> Array:
        """Return the sums of 1, x and x², as window × 3 × site."""
        weights, shares = self.plain.margins.weights, self.plain.shares
        sums = np.stack([shares @ weights[pair].T for pair in moment_pairs(self.covariate)], axis=1)
        return np.asarray(sums / self.size ** np.array([[0], [0.5], [1]]))


def _variance(moments: Array) -> Matrix:
    count = np.maximum(moments[:, 0], 1e-300)
    return np.asarray(moments[:, 2] / count - (moments[:, 1] / count) ** 2)
