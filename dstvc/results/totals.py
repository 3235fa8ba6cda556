"""The pass behind `diagnose`: sums of residuals by site, by time and by cell, of bounded size.

Where there is too much to keep, the groups with the smallest hashes stay. That choice rests on
the coordinates alone, so it is the same however the data is cut.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dstvc.arrays import Array, Matrix, Vector
from dstvc.bases.points import distinct
from dstvc.data.tile import Tile
from dstvc.hashing import hashed, mixed
from dstvc.results import evaluate
from dstvc.results.model import Model

BIN_EDGES = np.linspace(-5, 5, 51)


@dataclass(frozen=True)
class Totals:
    """Sums for distinct keys in lexical order. A key is a hash, and then coordinates.

    The rows of `sums` are the count, the Pearson residuals and the squared residuals.
    """

    keys: Matrix
    sums: Matrix
    most: int | None

    @classmethod
    def of(cls, keys: Matrix, sums: Matrix, most: int | None) -> "Totals":
        keys, position = distinct(keys + 0.0)
        pooled = np.array([np.bincount(position, row, len(keys))[:most] for row in sums], float)
        return cls(keys[:most].copy(), pooled, most)

    @classmethod
    def union(cls, parts: list["Totals"]) -> "Totals":
        keys = np.concatenate([part.keys for part in parts])
        return cls.of(keys, np.hstack([part.sums for part in parts]), parts[0].most)

    @property
    def points(self) -> Matrix:
        return self.keys[:, 1:]

    @property
    def residuals(self) -> Vector:
        """Each key's residuals as one, whose variance is theirs if they are independent."""
        return np.asarray(self.sums[1] / np.sqrt(self.sums[0]))

    def at(self, points: Matrix) -> Matrix:
        """Return the sums at any points, with zeros where there are none."""
        wanted = hashed(points)
        place = np.minimum(np.searchsorted(self.keys[:, 0], wanted), len(self.keys) - 1)
        return np.where(self.keys[place, 0] == wanted, self.sums[:, place], 0)


@dataclass(frozen=True)
class Request:
    """`regions` holds centres that cut a large map into parts, or no row for whole maps."""

    model: Model
    unit: float  # the noise's sd
    regions: Matrix
    most_cells: int
    most_points: int | None


@dataclass(frozen=True)
class Gathered:
    """`series` has the cells of whole sites, and `maps` those of whole regions at one time."""

    sites: Totals
    times: Totals
    series: Totals
    maps: Totals
    histogram: Vector
    overall: Vector


def gather(tile: Tile, request: Request) -> Gathered:
    residual = evaluate.residuals(tile, request.model, weighted=True)[0]
    seen = np.isfinite(residual)
    residual[~seen] = 0
    pearson = np.where(seen, _pearson(tile, request.model, residual), 0)
    sums = [seen, pearson, residual**2]

    def margin(side: int, points: Matrix) -> Totals:
        if tile.cells is None:
            pooled = np.array([values.sum(axis=1 - side) for values in sums])
        else:
            pooled = np.array([np.bincount(tile.cells[side], v, len(points)) for v in sums])
        used = pooled[0] > 0
        keys = np.column_stack([hashed(points[used]), points[used]])
        return Totals.of(keys, pooled[:, used], request.most_points)

    def sample(groups: Array, side: int, points: Matrix) -> Totals:
        """Return the first cells in the order of their group's hash, and then of these points."""
        groups, limit = np.where(seen, groups, np.inf).ravel(), request.most_cells
        while True:
            whole = limit >= seen.sum()
            last = np.finfo(float).max if whole else np.partition(groups, limit)[limit]
            cells = np.flatnonzero(groups <= last)
            keys = np.column_stack([groups[cells], points[tile.locate(cells)[side]]])
            chosen = np.array([values.ravel()[cells] for values in sums])
            totals = Totals.of(keys, chosen, request.most_cells)
            # Repeats of a cell are pooled, which can leave room for more.
            if whole or len(totals.keys) == request.most_cells:
                return totals
            limit *= 2

    maps = tile.by_time(hashed(tile.times))
    if len(request.regions):
        region = KDTree(request.regions).query(np.nan_to_num(tile.sites))[1]
        maps = mixed(maps.astype(np.uint64) ^ tile.by_site(region.astype(np.uint64)))
    standard = np.clip(residual[seen] / request.unit, BIN_EDGES[0], BIN_EDGES[-1])
    return Gathered(
        margin(0, tile.sites),
        margin(1, tile.times),
        sample(tile.by_site(hashed(tile.sites)), 1, tile.times),
        sample(maps, 0, tile.sites),
        np.histogram(standard, len(BIN_EDGES) - 1, (BIN_EDGES[0], BIN_EDGES[-1]))[0],
        np.array([values.sum() for values in sums]),
    )


def merge(parts: list[Gathered]) -> Gathered:
    return Gathered(
        Totals.union([part.sites for part in parts]),
        Totals.union([part.times for part in parts]),
        Totals.union([part.series for part in parts]),
        Totals.union([part.maps for part in parts]),
        np.sum([part.histogram for part in parts], axis=0),
        np.sum([part.overall for part in parts], axis=0),
    )


def _pearson(tile: Tile, model: Model, residual: Array) -> Array:
    """Return residuals of mean 0.

    That of a deviance residual follows the fitted mean, and would pass for dependence.
    """
    schema = model.design.coding.schema
    if model.design.family.linear:
        return residual
    mean = evaluate.predictions("response", tile, model)[0]
    y = tile.values[schema.y].astype(float)
    weight = np.asarray(tile.values.get(schema.weights or "", 1.0), float)
    information, working = model.family.working(y, mean, weight)
    return np.asarray(working * np.sqrt(information * model.family.scale))
