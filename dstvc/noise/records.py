"""A sample's rows as the records of its sites, in which placebos are shifted and given signs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.moran import mixing
from dstvc.bases.points import even_sample
from dstvc.noise.cells import Cells
from dstvc.thresholds import FEWEST_UNITS, SITES_TO_A_VECTOR

_FILLS = 10
_NEIGHBOURS = 4
_PATTERNS = 128  # their cost goes with the square, and finer ones hold little of any shared noise


@dataclass(frozen=True)
class Records:
    """Each row's place in a grid: by `moment` among all rows, and by `period` within its site.

    `block` is its neighbourhood. A sparse panel has periods of several moments, and a short one
    has none. Rows are in the order of sites, whose rows begin at `starts`.
    """

    site: Index
    starts: Index
    moment: Index
    period: Index | None
    block: Index
    neighbours: Index  # of each site
    vectors: Matrix  # the broadest spatial ones, at the sites

    @classmethod
    def of(cls, cells: Cells) -> "Records":
        points, step, rows = cells.tile.sites, cells.step, len(cells.site)
        steps, each = int(step.max()) + 1, rows / len(points)
        linear = any(not axis.period for axis in cells.design.coding.schema.axes)
        moment = _binned(
            step, min(steps, max(rows // FEWEST_UNITS, 1)) if rows < 2 * steps else steps
        )
        period = None
        if linear and min(each, steps) >= FEWEST_UNITS:
            period = _binned(step, steps if steps <= 4 * each else int(each))
        vectors = max(cells.design.bases.space.rank, 100)
        middles = points[even_sample(points, SITES_TO_A_VECTOR * vectors)]
        block = KDTree(middles).query(points)[1][cells.site]
        ranks = np.minimum(np.arange(_NEIGHBOURS) + 2, len(points))
        neighbours = KDTree(points).query(points, ranks)[1]
        broadest = cells.frame.sites[:, : min(1 + len(points) // SITES_TO_A_VECTOR, _PATTERNS)]
        return cls(cells.site, cells.starts, moment, period, block, neighbours, broadest)

    @property
    def long(self) -> bool:
        """Whether they have periods, so that placebos shift each record and redraw its mean."""
        return self.period is not None

    def by_site(self, values: Vector) -> Vector:
        return np.add.reduceat(values, self.starts[:-1])

    def at_rows(self, by_site: Vector) -> Vector:
        return np.repeat(by_site, np.diff(self.starts))

    @cached_property
    def by_map(self) -> Index:
        """The rows in the order of moments, and of neighbourhoods within them."""
        return np.lexsort((self.block, self.moment))

    @cached_property
    def curves(self) -> list[Vector]:
        """A line and a parabola over the record, less each site's mean of them."""
        place, counts = 2 * self.moment / max(self.moment.max(), 1) - 1, np.diff(self.starts)
        return [v - self.at_rows(self.by_site(v) / counts) for v in (place, place**2)]

    @cached_property
    def patterns(self) -> Matrix:
        """The `vectors`, made orthonormal on these sites."""
        return np.linalg.qr(self.vectors)[0]

    @cached_property
    def grid(self) -> "Grid | None":
        return None if self.period is None else Grid.of(self.site, self.period, self.neighbours)


@dataclass(frozen=True)
class Grid:
    """Sites × periods, with each row's `cell`. `around` averages the neighbours of the `gaps`."""

    shape: tuple[int, int]
    cell: Index
    gaps: Index
    around: csr_array

    @classmethod
    def of(cls, site: Index, period: Index, neighbours: Index) -> "Grid":
        periods = int(period.max()) + 1
        cell, size = site * periods + period, len(neighbours) * periods
        gaps = np.flatnonzero(np.bincount(cell, minlength=size) == 0)
        site, period = np.divmod(gaps, periods)
        before, after = gaps - (period > 0), gaps + (period < periods - 1)
        near = np.column_stack([neighbours[site] * periods + period[:, None], before, after])
        shares = np.broadcast_to([*[0.5 / _NEIGHBOURS] * _NEIGHBOURS, 0.25, 0.25], near.shape)
        return cls((len(neighbours), periods), cell, gaps, mixing(near, shares, size))

    def means(self, values: Vector, weight: Vector) -> Vector:
        """Return each cell's mean. Gaps follow their neighbours in space and time.

        A shift moves gaps onto observed cells, and sharp holes would make a smooth covariate rough.
        """
        size = self.shape[0] * self.shape[1]
        total = np.maximum(np.bincount(self.cell, weight, size), 1e-300)
        means: Vector = np.bincount(self.cell, weight * values, size) / total
        for _ in range(_FILLS):
            means[self.gaps] = self.around @ means
        return means


def _binned(step: Index, count: int) -> Index:
    return np.asarray(step * count // (int(step.max()) + 1))
