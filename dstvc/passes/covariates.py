"""The columns of X at the cells of a slab. A category with many levels stays a code for each cell.

Such a category's columns are measured from `Design.origin` here, so that each is zero outside its
level. `Design.restored` turns sums of them into sums of X.
"""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.data.tile import Tile
from dstvc.model.design import Design


@dataclass(frozen=True)
class Covariates:
    """`dense` has the columns `Design.dense`, with zeros at the cells that do not count.

    For each other category, `levels` has each cell's column of X, or 0 where it has none.
    """

    design: Design
    dense: Array
    levels: Index

    @classmethod
    def of(cls, design: Design, slab: Tile, mask: Mask) -> "Covariates":
        coding = design.coding
        levels = np.empty((len(design.sparse_levels), *mask.shape), np.intp)
        for found, (name, columns) in zip(levels, design.sparse_levels.items(), strict=True):
            np.multiply(columns.take(coding.codes(slab, name, mask), mode="clip"), mask, out=found)
        return cls(design, coding.matrix(slab, mask, design.dense), levels)

    @property
    def varying(self) -> Array:
        return self.dense[: len(self.design.varying)]

    @property
    def by_column(self) -> dict[int, Array]:
        return dict(zip(self.design.dense.tolist(), self.dense, strict=True))

    def at(self, cells: Index | None = None) -> "Covariates":
        """Return them flat, at all cells or at some, which are numbered in C order."""
        size = self.dense[0].size
        dense, levels = (a.reshape(len(a), size) for a in (self.dense, self.levels))
        if cells is not None:
            dense, levels = dense.take(cells, axis=1), levels.take(cells, axis=1)
        return replace(self, dense=dense, levels=levels)

    def constant_part(self, coefficients: Vector) -> Array:
        """Return what the columns that have no Γ add to the linear predictor."""
        design, first = self.design, len(self.design.varying)
        total = np.tensordot(coefficients[design.dense[first:]], self.dense[first:], 1)
        if design.sparse.size:
            total += coefficients[design.sparse] @ design.origin[design.sparse] * self.dense[0]
            total += (coefficients[: design.layout.fixed] * design.rise)[self.levels].sum(axis=0)
        return np.asarray(total)

    def score(self, values: Array) -> Vector:
        """Return X' values."""
        design, total = self.design, np.zeros(self.design.layout.fixed)
        total[design.dense] = self.dense.reshape(len(self.dense), -1) @ values.ravel()
        for level in self.levels:
            total += design.rise * np.bincount(level.ravel(), values.ravel(), len(total))
        return total

    def add_by_key(self, totals: Matrix, keys: Index, values: Vector) -> None:
        """Add x times the values to `totals`, which is column × key. The cells are flat."""
        for k, column in self.by_column.items():
            np.add.at(totals[k], keys, values * column)
        for level in self.levels:
            np.add.at(totals, (level, keys), values * self.design.rise[level])

    def add_squares(self, total: Matrix, weight: Array | None) -> None:
        """Add X'WX to the `total`."""
        design, flat = self.design, self.at()
        weighted = flat.dense if weight is None else flat.dense * weight.ravel()
        total[np.ix_(design.dense, design.dense)] += weighted @ flat.dense.T
        for level in flat.levels:
            rise = design.rise[level]
            sums = np.array([np.bincount(level, rise * one, len(total)) for one in weighted])
            total[design.dense] += sums
            total[:, design.dense] += sums.T
            for other in flat.levels:
                np.add.at(total, (level, other), weighted[0] * rise * design.rise[other])
