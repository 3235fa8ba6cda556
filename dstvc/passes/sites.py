"""Sums for each site, from which its level and its variance follow."""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.data.tile import Tile
from dstvc.model.noise import Sites
from dstvc.passes.covariates import Covariates
from dstvc.passes.keyed import Keyed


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
        cls, slab: Tile, sites: Index, x: Covariates, weight: Array | None, weighted: Array
    ) -> "SiteSums":
        """Return the sums of a slab, given X and w r at its cells."""
        design, count = x.design, x.dense[0]
        residual = weighted if weight is None else weighted / np.maximum(weight, 1e-300)
        weight, sums = count if weight is None else weight, np.zeros((len(design.size), len(sites)))
        if slab.cells is not None or len(x.levels):
            site = np.broadcast_to(slab.by_site(np.arange(len(sites))), slab.shape).ravel()
            x.at().add_by_key(sums, site, weight.ravel())
        else:
            sums[design.dense] = np.vecdot(x.dense, weight)
        own = (
            by_site(slab, *pair) for pair in [(count,) * 2, (count, weighted), (weighted, residual)]
        )
        return cls(sites, np.column_stack([*own, design.restored(sums).T]))

    @classmethod
    def merged(cls, parts: list["SiteSums"]) -> "SiteSums":
        sums = Keyed.merged([Keyed(part.sites, part.table.T) for part in parts])
        return cls(sums.keys, sums.values.T)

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

    def at_most(self, size: float) -> "SiteSums":
        """Return the sums with no site's mean residual further from zero than this."""
        means = self.residual / np.maximum(self.weight, 1e-300)
        return self.after(means - np.clip(means, -size, size))

    def weighed(self, factors: Vector) -> "SiteSums":
        """Return the sums once each site's weights have been multiplied."""
        table = self.table.copy()
        table[:, 1:] *= factors[:, None]
        return SiteSums(self.sites, table)

    def moved(self, fall: Vector, squares: float) -> "SiteSums":
        """Return them for other coefficients, by which Σ w r has this `fall`.

        What lies within sites changes in proportion, so that all `squares` add up.
        """
        table, weight = self.table.copy(), np.maximum(self.weight, 1e-300)
        table[:, 1] -= fall
        within, between = self.within, table[:, 1] ** 2 / weight
        table[:, 2] = between + within * max(squares - between.sum(), 0) / max(within.sum(), 1e-300)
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
    def within(self) -> Vector:
        """The squares about each site's mean."""
        between = self.residual**2 / np.maximum(self.weight, 1e-300)
        return np.asarray(np.maximum(self.squares - between, 0))

    @property
    def x(self) -> Matrix:
        return self.table[:, 3:]

    @property
    def weight(self) -> Vector:
        return self.table[:, 3]


def by_site(slab: Tile, first: Array, second: Array) -> Vector:
    """Return each site's sum of the products of two values at the cells."""
    if slab.cells is None:
        return np.asarray(np.vecdot(first, second))
    return np.bincount(slab.cells[0], first * second, len(slab.sites))


def stepped(sites: Sites, sums: SiteSums) -> Sites:
    """Return the sites after one of Newton's steps in their levels, which is exact if linear."""
    error = 1 / (sums.weight + sites.ridge)
    level = error * (sums.weight * sites.level + sums.residual)
    return replace(sites, level=level, error=error, means=sums.x * error[:, None])
