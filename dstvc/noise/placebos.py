"""Placebos: covariates like a real one, which cannot have had a hand in the response.

What moves in time is shifted, by the same step at all sites. That keeps its dependence in space and
time. What has no time to be shifted in gets a random sign for each neighbourhood, as in the wild
cluster bootstrap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from dstvc.arrays import Array, Index, Matrix, Vector, as_single
from dstvc.bases.moran import mixing
from dstvc.bases.points import even_sample
from dstvc.noise.cells import Cells
from dstvc.thresholds import (
    CLEAR,
    FEWEST_UNITS,
    LASTING,
    LEAST_SHIFT,
    PLACEBOS,
    SITES_TO_A_VECTOR,
)

_SWEEPS = 4
_FILLS = 10
_NEIGHBOURS = 4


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
        return cls(cells.site, cells.starts, moment, period, block, neighbours)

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
        place, counts = 2 * self.moment / self.moment.max() - 1, np.diff(self.starts)
        return [v - self.at_rows(self.by_site(v) / counts) for v in (place, place**2)]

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


def is_white(x: Vector, records: Records) -> bool:
    """Return whether nothing ties a covariate's values together, so that φ is 1 in any even noise.

    Rows must be in the order of sites, and of times within them.
    """
    x = (x - x.mean()) / max(x.std(), 1e-300)
    ratios = []
    for groups in records.site, records.moment, records.block:
        counts = np.bincount(groups)
        means = np.bincount(groups, x)[counts > 0] ** 2 / counts[counts > 0]
        ratios.append((means.mean() - 1) * np.sqrt(len(means) / 2))
    ratios += [abs(v[1:] @ v[:-1]) / np.sqrt(len(v)) for v in (x, x[records.by_map])]
    sums = records.by_site(x) / np.sqrt(np.diff(records.starts))
    ratios.append(abs(sums @ sums[records.neighbours[:, 0]]) / np.sqrt(2 * len(sums)))
    return bool(max(ratios) < CLEAR)


def _binned(step: Index, count: int) -> Index:
    return np.asarray(step * count // (int(step.max()) + 1))


@dataclass(frozen=True)
class Parts:
    """A covariate as what all sites share at each moment, each site's own course, and the rest.

    The rest is each site's mean, and whatever differs within a period. `x` is centred, and `moving`
    is x less the sites' means.
    """

    records: Records
    x: Vector
    shared: Vector
    moving: Vector
    weight: Vector

    @classmethod
    def of(cls, x: Vector, weight: Vector, records: Records) -> "Parts":
        x, table = (
            x - weight @ x / weight.sum(),
            csr_array((weight, records.moment, records.starts)),
        )
        of_site = np.maximum(records.by_site(weight), 1e-300)
        of_moment = np.maximum(np.bincount(records.moment, weight), 1e-300)
        by_site, by_moment = records.by_site(weight * x), np.bincount(records.moment, weight * x)
        shared = by_moment / of_moment
        for _ in range(_SWEEPS if records.period is not None else 0):
            shared = (by_moment - (by_site - table @ shared) / of_site @ table) / of_moment
        return cls(records, x, shared, x - records.at_rows(by_site / of_site), weight)

    @cached_property
    def lasts(self) -> bool:
        """Whether much of what moves is a drift over the whole record.

        No shift gives an independent copy of that, and noise that drifts would go unseen.
        """
        records = self.records
        if records.period is None:
            return False
        slow = 0.0
        for curve in records.curves:
            sums = records.by_site(curve * self.moving)
            slow += np.sum(sums**2 / np.maximum(records.by_site(curve**2), 1e-300))
        by_chance = 2 * len(records.neighbours) / len(records.site)
        return bool(slow > (by_chance + LASTING) * (self.moving @ self.moving))

    def unshifted(self, random: np.random.Generator) -> Matrix:
        """Return placebos that only change the signs of x."""
        return self._signed(self.x, random)

    def placebos(self, random: np.random.Generator, *, straight: bool = False) -> Matrix:
        """Return them as placebo × row, in float32. `straight` counts a bend as chance."""
        records, grid = self.records, self.records.grid
        rest = self.x - self.shared[records.moment]
        shifting, curves = [(as_single(self.shared), records.moment)], []
        if grid is not None:
            total = np.maximum(records.by_site(self.weight), 1e-300)
            means = records.by_site(self.weight * rest) / total
            course = grid.means(rest - records.at_rows(means), self.weight)
            rest -= course[grid.cell]
            shifting.append((as_single(course).reshape(grid.shape), grid.cell))
            # A slope that the model lacks at a site must not pass for chance. Nor must a bend in
            # the response to a drift, which seldom follows it in a straight line.
            curves.append(self._along(self.moving))
            if self.lasts and not straight:
                bend = as_single(records.curves[1])
                curves.append(self._along(bend - curves[0](bend)))
        placebos = self._signed(rest, random)
        shares = np.linspace(LEAST_SHIFT, 1 - LEAST_SHIFT, PLACEBOS)
        for values, share in zip(placebos, shares, strict=True):
            for part, place in shifting:
                values += _shifted(part, share).take(place)
            for along in curves:
                values -= along(values)
        return placebos

    def _signed(self, values: Vector, random: np.random.Generator) -> Matrix:
        records, single = self.records, as_single(values)
        block = records.block[records.starts[:-1]]
        signs = random.choice(np.array([-1, 1], np.float32), (int(block.max()) + 1, PLACEBOS))
        placebos = np.empty((PLACEBOS, len(single)), np.float32)
        for sign, placebo in zip(signs.T, placebos, strict=True):
            np.multiply(records.at_rows(sign[block]), single, out=placebo)
        return placebos

    def _along(self, curve: Vector) -> Callable[[Vector], Vector]:
        """Return what gives the part of some values that follows the curve, site by site."""
        records, weighted = self.records, self.weight * curve
        size = records.by_site(weighted * curve)
        weighted /= records.at_rows(size + 1e-9 * size.mean() + 1e-300)
        weighted, curve = as_single(weighted), as_single(curve)
        return lambda values: curve * records.at_rows(records.by_site(weighted * values))


def _shifted(values: Array, share: float) -> Array:
    """Return the values later by a share of their last axis, whose end comes round."""
    count = values.shape[-1]
    return np.roll(values, min(max(round(share * count), 1), max(count - 1, 1)), axis=-1)
