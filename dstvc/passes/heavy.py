"""Cells so heavy that each shapes the Gram matrix by itself, such as huge counts and outliers.

A coarse mesh would move such a cell to a node while its score stays where it is, and the solution
would swing wildly between the two places. So they are kept out of the mesh, where they lie.
"""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.data.tile import Tile
from dstvc.model.design import Design
from dstvc.passes.covariates import Covariates

_MOST_CELLS = 2048
_MOST_NUMBERS = 2**18
_LEVERAGE = 0.1  # a cell's mass, as a share of the mass that one column has to itself
_STANDS_OUT = 30  # and in multiples of the mean mass


@dataclass(frozen=True)
class Heavy:
    """The heaviest cells, a row each. A cell's `mass` is its weight times Σ x² of varying x.

    No other cell has a mass above `floor`, and `total` is the mass of all.
    """

    sites: Matrix
    times: Matrix
    x: Matrix  # the dense columns, and then the levels
    weight: Vector
    mass: Vector
    floor: float
    total: float

    @classmethod
    def of(cls, slab: Tile, x: Covariates, weight: Array | None, floor: float) -> "Heavy":
        """Return the cells of a slab whose mass is above the floor."""
        mass = np.einsum("p...,p...->...", x.varying, x.varying)
        mass = mass if weight is None else mass * weight
        cells = np.flatnonzero(mass > floor)
        floor = max(floor, floor_of(mass.ravel()[cells], len(x.dense) + len(x.levels)))
        cells = cells[mass.ravel()[cells] > floor]
        site, time = slab.locate(cells)
        weight = np.ones(len(cells)) if weight is None else weight.ravel()[cells]
        x = x.at(cells)
        return cls(
            slab.sites[site], slab.times[time], np.vstack([x.dense, x.levels]).T, weight,
            mass.ravel()[cells], floor, float(mass.sum()),
        )  # fmt: skip

    @classmethod
    def merged(cls, parts: list["Heavy"]) -> "Heavy":
        sites, times, x, weight, mass = map(np.concatenate, zip(*map(_rows, parts), strict=True))
        floor = max(floor_of(mass, x.shape[1]), *(part.floor for part in parts))
        joined = cls(sites, times, x, weight, mass, floor, sum(part.total for part in parts))
        return joined._above(floor)

    def outstanding(self, observations: int, columns: int) -> "Heavy":
        """Return those that matter, where each covariate has so many columns."""
        share = max(_LEVERAGE / columns, _STANDS_OUT / observations)
        return self._above(max(self.floor, share * self.total))

    @property
    def tile(self) -> Tile:
        """The cells, each with a site and a time of its own."""
        rows: Index = np.arange(len(self.mass))
        return Tile(self.sites, self.times, (rows, rows), {}, {})

    def covariates(self, design: Design) -> Covariates:
        dense, levels = np.split(self.x.T, [len(design.dense)])
        return Covariates(design, dense, levels.astype(np.intp))

    def _above(self, floor: float) -> "Heavy":
        sites, times, x, weight, mass = (values[self.mass > floor] for values in _rows(self))
        return Heavy(sites, times, x, weight, mass, floor, self.total)


def _rows(heavy: Heavy) -> tuple[Array, ...]:
    return heavy.sites, heavy.times, heavy.x, heavy.weight, heavy.mass


def floor_of(mass: Vector, width: int) -> float:
    """Return the mass above which few enough cells lie. Ties are not parted."""
    most = min(_MOST_CELLS, _MOST_NUMBERS // width)
    return float(np.partition(mass, -most - 1)[-most - 1]) if len(mass) > most else 0.0
