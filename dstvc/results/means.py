"""Weighted sums of the bases over groups of sites, of times or of cells.

A coefficient is linear in Ê Γ F̂', so its mean under weights W is Γ times the entries of Ê' W F̂.
Where W is a weight for each site times one for each time, that is a mean of Ê times a mean of F̂.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.bases.points import distinct, renumbered
from dstvc.data.tile import Tile
from dstvc.model.layout import SPACE
from dstvc.results.model import Model

_POINTS = 4096  # evaluated at once


@dataclass(frozen=True)
class LevelMeans:
    """Each group's mean of `SiteLevels`, with the variance of that mean.

    `spatial` is the mean of theirs times Ê, as group × varying covariate × row. `alone` says that
    no group has more than one site.
    """

    estimate: Vector
    variance: Vector
    fixed: Matrix
    spatial: Array
    alone: bool

    def __getitem__(self, groups: Index) -> "LevelMeans":
        arrays = self.estimate, self.variance, self.fixed, self.spatial
        estimate, variance, fixed, spatial = (array[groups] for array in arrays)
        return LevelMeans(estimate, variance, fixed, spatial, self.alone)


@dataclass(frozen=True)
class Sums:
    """Weighted sums for each group: of Ê, of F̂ or of their products, and of each term's fading.

    The first entry of the basis is 1, so its sum is the group's weight.
    """

    basis: Array
    fading: Matrix
    levels: LevelMeans | None = None

    @property
    def weight(self) -> Vector:
        return self.basis.reshape(len(self.basis), -1)[:, 0]

    def means(self) -> "Sums":
        """Return the sums over their weight, and zeros for an empty group."""
        weight = np.where(self.weight > 0, self.weight, 1)
        return Sums((self.basis.T / weight).T, self.fading / weight[:, None], self.levels)


@dataclass(frozen=True)
class CellSums:
    """Sums over some tiles. If sites have levels, `visits` has rows of group, site and weight."""

    sums: Sums
    visits: Matrix

    def __add__(self, other: "CellSums") -> "CellSums":
        ours, theirs = self.sums, other.sums
        sums = Sums(ours.basis + theirs.basis, ours.fading + theirs.fading)
        return CellSums(sums, _merged([self.visits, other.visits]))

    def whole(self, model: Model) -> Sums:
        """Return the sums, once they are over all tiles."""
        (sites, site), group = distinct(self.visits[:, 1:-1]), self.visits[:, 0].astype(np.intp)
        weights = csr_array((self.visits[:, -1], (group, site)), (len(self.sums.basis), len(sites)))
        return replace(self.sums, levels=_level_means(model, sites, weights))


def site_sums(model: Model, sites: Matrix, weights: csr_array) -> Sums:
    """Return the sums over distinct sites, for weights of groups × sites."""
    bases = model.design.bases
    near = np.zeros((weights.shape[0], len(bases.from_knots)))
    fading = np.zeros((weights.shape[0], len(model.prior_variance)))
    for points, part in _pieces(sites, weights):
        near += part @ bases.near_knots(points)
        fading += part @ _fading(model, {SPACE: points})
    return Sums(near @ bases.from_knots, fading, _level_means(model, sites, weights))


def time_sums(model: Model, times: Matrix, weights: csr_array) -> Sums:
    """Return the sums over times, for weights of groups × times."""
    bases = model.design.bases
    basis = np.zeros((weights.shape[0], bases.shape[1]))
    fading = np.zeros((weights.shape[0], len(model.prior_variance)))
    for points, part in _pieces(times, weights):
        narrow, back = bases.at_stretch(points)
        basis += (part @ narrow) @ back.T
        fading += part @ _fading(model, _by_axis(points))
    return Sums(basis, fading)


def cell_sums(model: Model, tile: Tile, count: int) -> CellSums:
    """Return the sums over a tile, whose values are a `weight` and a `group` below `count`."""
    bases = model.design.bases
    sums = Sums(np.zeros((count, *bases.shape)), np.zeros((count, len(model.prior_variance))))
    visits = [np.empty((0, 2 + tile.sites.shape[1]))]
    for _, stretch in tile.filled().stretches():
        times, by_time = bases.at_times(stretch.times), _fading(model, _by_axis(stretch.times))
        for _, slab in stretch.slabs():
            weight, group = (
                np.broadcast_to(slab.values[name], slab.shape).ravel()
                for name in ("weight", "group")
            )
            used = np.flatnonzero(weight)
            if not used.size:
                continue
            sites, by_site = bases.at_sites(slab.sites), _fading(model, {SPACE: slab.sites})
            used = used[np.argsort(group[used], kind="stable")]
            for cells in np.split(used, 1 + np.flatnonzero(np.diff(group[used]))):
                site, time = slab.locate(cells)
                (rows, row), (columns, column) = renumbered(site), renumbered(time)
                frame = Frame(sites[rows], times[columns], (row, column))
                sums.basis[group[cells[0]]] += frame.project(weight[cells][None])[0]
                if model.level_variance:
                    own = np.full(len(rows), group[cells[0]]), slab.sites[rows]
                    visits.append(np.column_stack([*own, np.bincount(row, weight[cells])]))
                if by_site.any() or by_time.any():
                    both = either(by_site[site], by_time[time])
                    sums.fading[group[cells[0]]] += weight[cells] @ both
    return CellSums(sums, _merged(visits))


def _merged(visits: list[Matrix]) -> Matrix:
    """Return one row for each group and site, with the sum of its weights."""
    rows = np.concatenate(visits)
    keys, place = distinct(rows[:, :-1])
    return np.column_stack([keys, np.bincount(place, rows[:, -1], len(keys))])


def _level_means(model: Model, sites: Matrix, weights: csr_array) -> LevelMeans | None:
    """Return the means of the levels of distinct sites, for weights of groups × sites."""
    if not model.level_variance:
        return None
    layout, bases, totals = model.design.layout, model.design.bases, weights.sum(axis=1)
    shares = csr_array(diags_array(1 / np.where(totals > 0, totals, 1)) @ weights)
    estimate, variance = np.zeros((2, len(totals)))
    fixed = np.zeros((len(totals), layout.fixed))
    spatial = np.zeros((len(totals), layout.varying, len(bases.from_knots)))
    for points, part in _pieces(sites, shares):
        levels, near = model.site_levels(points), bases.near_knots(points)
        assert levels is not None
        estimate += part @ levels.estimate
        variance += part.power(2) @ levels.variance
        fixed += part @ levels.fixed
        for p in model.varies:
            spatial[:, p] += part @ (levels.spatial[:, [p]] * near)
    alone = bool((np.diff(shares.indptr) <= 1).all())
    return LevelMeans(estimate, variance, fixed, spatial @ bases.from_knots, alone)


def _fading(model: Model, points: dict[int, Matrix]) -> Matrix:
    """Return the share of each term's sd that the bases of these axes miss, as points × terms."""
    count = len(next(iter(points.values())))
    shares = np.zeros((count, len(model.prior_variance)))
    for axis in {axis for term in model.prior_variance for axis in term.axes} & points.keys():
        shortfall = model.design.layout.basis(axis).shortfall(points[axis])
        for t, term in enumerate(model.prior_variance):
            if axis in term.axes:
                shares[:, t] = np.sqrt(model.missed(term, axis, shortfall))
    return shares


def either(a: Array, b: Array) -> Array:
    """Return the share of an sd that is missed, if space misses `a` of it and time `b`."""
    return np.asarray(np.sqrt(np.maximum(a**2 + b**2 - (a * b) ** 2, 0)))


def _by_axis(times: Matrix) -> dict[int, Matrix]:
    # Without a time axis the times still have to be counted.
    return {q: times[:, q : q + 1] for q in range(max(times.shape[1], 1))}


def _pieces(points: Matrix, weights: csr_array) -> Iterator[tuple[Matrix, csr_array]]:
    """Yield the points that have any weight, some at a time, with their columns of weights."""
    used, by_point = np.unique(weights.indices), weights.tocsc()
    for start in range(0, len(used), _POINTS):
        some = used[start : start + _POINTS]
        yield points[some], by_point[:, some]
