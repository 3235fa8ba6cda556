"""Sums for each site, from which its level and its variance follow."""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.data.tile import Tile
from dstvc.model.noise import Sites


@dataclass(frozen=True)
class SiteSums:
    """A row of `table` for each of `sites`, which are positions among a model's sites.

    With w the working weight and r the working residual, its columns are the count, Σ w r, Σ w r²,
    and Σ w x for each column of X.
    """

    sites: Index
    table: Matrix

    @classmethod
    def of(
        cls, slab: Tile, sites: Index, x: Array, weight: Array | None, weighted: Array
    ) -> "SiteSums":
        """Return the sums of a slab, given X and w r at its cells."""
        squares = weighted**2 if weight is None else weighted**2 / np.maximum(weight, 1e-300)
        parts = [x[0], weighted, squares, *(x if weight is None else x * weight)]
        if slab.cells is None:
            return cls(sites, np.column_stack([part.sum(axis=1) for part in parts]))
        site = slab.cells[0]
        return cls(sites, np.column_stack([np.bincount(site, p, len(sites)) for p in parts]))

    @classmethod
    def merged(cls, parts: list["SiteSums"]) -> "SiteSums":
        sites, place = np.unique(np.concatenate([p.sites for p in parts]), return_inverse=True)
        columns = np.vstack([part.table for part in parts]).T
        return cls(sites, np.column_stack([np.bincount(place, column) for column in columns]))

    def over(self, count: int) -> "SiteSums":
        """Return the sums with a row for each of so many sites."""
        table, known = np.zeros((count, self.table.shape[1])), self.sites < count
        table[self.sites[known]] = self.table[known]
        return SiteSums(np.arange(count), table)

    def after(self, rise: Vector) -> "SiteSums":
        """Return the sums once the sites' levels have risen."""
        table = self.table.copy()
        table[:, 1] -= rise * self.weight
        table[:, 2] -= rise * (self.residual + table[:, 1])
        return SiteSums(self.sites, table)

    @property
    def count(self) -> Vector:
        return self.table[:, 0]

    @property
    def residual(self) -> Vector:
        return self.table[:, 1]

    @property
    def squares(self) -> Vector:
        return self.table[:, 2]

    @property
    def x(self) -> Matrix:
        return self.table[:, 3:]

    @property
    def weight(self) -> Vector:
        return self.table[:, 3]


def stepped(sites: Sites, sums: SiteSums) -> Sites:
    """Return the sites after one of Newton's steps in their levels, which is exact if linear."""
    error = 1 / (sums.weight + sites.ridge)
    level = error * (sums.weight * sites.level + sums.residual)
    return replace(sites, level=level, error=error, means=sums.x * error[:, None])
