"""Placebos: covariates like a real one, which cannot have had a hand in the response.

What moves in time is shifted, by the same step at all sites. That keeps its dependence in space and
time. What has no time to be shifted in gets a random sign for each neighbourhood, as in the wild
cluster bootstrap.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.spatial import KDTree

from dstvc.arrays import Index, Mask, Matrix, Vector, as_single
from dstvc.bases.points import even_sample
from dstvc.noise.cells import Cells
from dstvc.thresholds import (
    CLEARLY_DEPENDENT,
    LASTING,
    LEAST_SHIFT,
    SHIFTABLE_TIMES,
    SITES_TO_A_VECTOR,
)

COUNT = 32
_SWEEPS = 4
_FILLS = 10
_NEIGHBOURS = 4


@dataclass(frozen=True)
class Records:
    """Each row's place in a grid: by `moment` among all rows, and by `period` within its site.

    `block` is its neighbourhood. A sparse panel has periods of several moments, and a short one
    has none.
    """

    site: Index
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
            step, min(steps, max(rows // SHIFTABLE_TIMES, 1)) if rows < 2 * steps else steps
        )
        period = None
        if linear and min(each, steps) >= SHIFTABLE_TIMES:
            period = _binned(step, steps if steps <= 4 * each else int(each))
        vectors = max(cells.design.bases.space.rank, 100)
        middles = points[even_sample(points, SITES_TO_A_VECTOR * vectors)]
        block = KDTree(middles).query(points)[1][cells.site]
        ranks = np.minimum(np.arange(_NEIGHBOURS) + 2, len(points))
        return cls(cells.site, moment, period, block, KDTree(points).query(points, ranks)[1])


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
    by_map = np.lexsort((records.block, records.moment))
    ratios += [abs(v[1:] @ v[:-1]) / np.sqrt(len(v)) for v in (x, x[by_map])]
    sums = np.bincount(records.site, x) / np.sqrt(np.bincount(records.site))
    ratios.append(abs(sums @ sums[records.neighbours[:, 0]]) / np.sqrt(2 * len(sums)))
    return bool(max(ratios) < CLEARLY_DEPENDENT)


def _binned(step: Index, count: int) -> Index:
    return np.asarray(step * count // (int(step.max()) + 1))


@dataclass(frozen=True)
class Parts:
    """A covariate as what all sites share at each moment, each site's own course, and the rest.

    The rest is each site's mean, and whatever differs within a period. `moving` is x less the
    sites' means.
    """

    records: Records
    shared: Vector
    course: Vector | None  # site × period
    rest: Vector
    moving: Vector
    weight: Vector

    @classmethod
    def of(cls, x: Vector, weight: Vector, records: Records) -> "Parts":
        def averaging(groups: Index, size: int = 0) -> Callable[[Vector], Vector]:
            total = np.maximum(np.bincount(groups, weight, size), 1e-300)
            return lambda values: np.bincount(groups, weight * values, size) / total

        site, moment = records.site, records.moment
        by_site, by_moment = averaging(site), averaging(moment)
        x = x - np.average(x, weights=weight)
        shared = by_moment(x)
        for _ in range(_SWEEPS if records.period is not None else 0):
            shared = by_moment(x - by_site(x - shared[moment])[site])
        rest, moving = x - shared[moment], x - by_site(x)[site]
        if records.period is None:
            return cls(records, shared, None, rest, moving, weight)
        shape = int(site.max()) + 1, int(records.period.max()) + 1
        cell = site * shape[1] + records.period
        course = averaging(cell, shape[0] * shape[1])(rest - by_site(rest)[site])
        gaps = np.bincount(cell, minlength=len(course)).reshape(shape) == 0
        filled = _filled(course.reshape(shape), gaps, records.neighbours)
        return cls(records, shared, filled, rest - course[cell], moving, weight)

    @cached_property
    def lasts(self) -> bool:
        """Whether much of what moves is a drift over the whole record.

        No shift gives an independent copy of that, and noise that drifts would go unseen.
        """
        records = self.records
        if self.course is None:
            return False
        slow = 0.0
        for curve in self._curves:
            sums = np.bincount(records.site, curve * self.moving)
            slow += np.sum(sums**2 / np.maximum(np.bincount(records.site, curve**2), 1e-300))
        by_chance = 2 * len(records.neighbours) / len(records.site)
        return bool(slow > (by_chance + LASTING) * (self.moving @ self.moving))

    def unshifted(self, x: Vector) -> "Parts":
        """Return parts whose placebos only change the signs of x."""
        return replace(self, shared=0 * self.shared, course=None, rest=x)

    def placebos(self, random: np.random.Generator, *, straight: bool = False) -> Matrix:
        """Return them as row × placebo, in float32. `straight` counts a bend as chance."""
        records = self.records
        shares = np.linspace(LEAST_SHIFT, 1 - LEAST_SHIFT, COUNT)
        signs = random.choice(np.array([-1, 1], np.float32), (int(records.block.max()) + 1, COUNT))
        values = signs.take(records.block, axis=0)
        values *= as_single(self.rest)[:, None]
        values += as_single(self.shared)[_shifted(len(self.shared), shares)].take(records.moment, 0)
        if self.course is not None:
            periods = self.course.shape[1]
            shifted = (
                as_single(self.course).take(_shifted(periods, shares), axis=1).reshape(-1, COUNT)
            )
            values += shifted.take(records.site * periods + records.period, axis=0)
            # A slope that the model lacks at a site must not pass for chance. Nor must a bend in
            # the response to a drift, which seldom follows it in a straight line.
            values -= self._along(self.moving, values)
            if self.lasts and not straight:
                bend = as_single(self._curves[1])[:, None]
                bend = bend - self._along(self.moving, bend)
                values -= self._along(bend[:, 0], values)
        return np.asarray(values)

    def _along(self, curve: Vector, values: Matrix) -> Matrix:
        """Return the part of each column of values that follows the curve, site by site."""
        site, weighted = self.records.site, self.weight * curve
        size = np.bincount(site, weighted * curve)
        weighted /= (size + 1e-9 * size.mean() + 1e-300)[site]
        rows = np.arange(len(site) + 1)
        slopes = csc_array((as_single(weighted), site, rows)) @ values
        return np.asarray(csr_array((as_single(curve), site, rows)) @ slopes)

    @cached_property
    def _curves(self) -> list[Vector]:
        """A line and a parabola over the record, less each site's mean of them."""
        site, moment = self.records.site, self.records.moment
        place = 2 * moment / moment.max() - 1
        return [v - (np.bincount(site, v) / np.bincount(site))[site] for v in (place, place**2)]


def _filled(values: Matrix, gaps: Mask, neighbours: Index) -> Matrix:
    """Return site × period values whose gaps follow their neighbours in space and time.

    A shift moves gaps onto observed cells, and sharp holes would make a smooth covariate rough.
    """
    values, (site, period) = values.copy(), np.nonzero(gaps)
    before, after = np.maximum(period - 1, 0), np.minimum(period + 1, gaps.shape[1] - 1)
    for _ in range(_FILLS):
        around = values[neighbours[site], period[:, None]].mean(axis=1)
        values[site, period] = (2 * around + values[site, before] + values[site, after]) / 4
    return values


def _shifted(count: int, shares: Vector) -> Index:
    """Return where each of so many places takes its value from, as place × shift."""
    steps = np.clip(np.rint(shares * count), 1, max(count - 1, 1)).astype(np.intp)
    return np.asarray((np.arange(count)[:, None] - steps) % count)
