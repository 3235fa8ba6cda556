"""A fixed sample of the observations, from which the driver learns the noise.

It holds whole records of some sites, or long windows of them. Coordinates and values decide who
is in it, so it does not depend on chunks. A small panel is its own sample.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.bases.points import Cloud, distinct, renumbered
from dstvc.data.coding import Coding
from dstvc.data.tile import Tile
from dstvc.hashing import hashed
from dstvc.plan import plan

_FILL = 1 / 24
_LEAST_POINTS = 64  # sites, and times in a window
_ENOUGH_SITES = 512
_WINDOWS = 4


@dataclass(frozen=True)
class Quota:
    """The shares of the sites and of the rows to keep, and the windows on one time axis."""

    sites: float = 1.0
    rows: float = 1.0
    axis: int = 0
    windows: Vector | None = None  # their edges, in order

    @classmethod
    def of(cls, coding: Coding, sites: Cloud, times: Cloud, observations: int) -> "Quota":
        most = min(plan().sample_cells, plan().sample_numbers // len(coding.schema.variables))
        if observations < _FILL * len(sites) * len(times):
            most = min(most, plan().sample_scattered)
        # Sites are thinned no more than times are, until they are enough to resolve the basis.
        share = most / observations
        by_site = max(
            share, min(share**0.5, _ENOUGH_SITES / len(sites)), _LEAST_POINTS / len(sites)
        )
        by_site = min(
            by_site, plan().sample_sites / max(len(sites), observations / len(times) / 8), 1
        )
        if len(sites) <= plan().sample_sites and observations <= most:
            by_site = 1
        left = min(most / (by_site * observations), 1)
        if observations * by_site > most or most > plan().sample_scattered:
            left = min(left, 2 * plan().sample_sites / len(times))
        linear = [q for q, axis in enumerate(coding.schema.axes) if not axis.period]
        if left > 0.99:
            return cls(by_site)
        if linear:
            steps = np.unique(times.points[:, linear[0]])
            if left * len(steps) >= _WINDOWS * _LEAST_POINTS:
                starts = np.linspace(0, 1 - left / _WINDOWS, _WINDOWS)
                edges = np.column_stack([starts, starts + left / _WINDOWS]).ravel()
                return cls(by_site, 1, linear[0], np.quantile(steps, np.minimum(edges, 1)))
        return cls(by_site, left)

    @property
    def thins(self) -> bool:
        return self.sites * self.rows < 1 or self.windows is not None

    def taken(self, tile: Tile) -> Tile:
        """Return the rows whose site and time are in the sample."""
        sites, times = _uniform(tile.sites) < self.sites, np.ones(len(tile.times), bool)
        if self.windows is not None:
            times = np.searchsorted(self.windows, tile.times[:, self.axis], "right") % 2 == 1
        if tile.cells is not None:
            return tile.rows(np.flatnonzero(tile.by_site(sites) & tile.by_time(times)))
        site, time = np.flatnonzero(sites), np.flatnonzero(times)
        return tile.at_cells(site.repeat(len(time)), np.tile(time, len(site)))


@dataclass(frozen=True)
class Sample:
    """Rows in the order of their sites and times, with the shares of both that were kept."""

    tile: Tile
    sites: float
    rows: float

    def __len__(self) -> int:
        return self.tile.shape[0]

    @classmethod
    def of(cls, tile: Tile, coding: Coding, quota: Quota) -> "Sample":
        rows = quota.taken(tile)
        rows = rows.rows(np.flatnonzero(rows.complete(coding.schema)))
        return cls._ordered([_recoded(rows, coding)], quota.sites, quota.rows)

    @classmethod
    def of_rows(cls, parts: list[Tile], coding: Coding) -> "Sample":
        """Return the sample of all these complete rows."""
        return cls._ordered([_recoded(rows, coding) for rows in parts], 1.0, 1.0)

    @classmethod
    def merged(cls, parts: list["Sample"]) -> "Sample":
        sites, rows = min(part.sites for part in parts), min(part.rows for part in parts)
        return cls._ordered([part.tile for part in parts], sites, rows)

    def bounded(self) -> "Sample":
        """Return the sample thinned, if adding parts has made it twice as large as one may be."""
        sites, rows = len(self.tile.sites), len(self)
        scattered = rows < _FILL * sites * len(self.tile.times)
        most = plan().sample_scattered if scattered else plan().sample_cells
        if rows <= 2 * most and sites <= 2 * plan().sample_sites:
            return self
        half = {"sites": self.sites / 2} if sites > 2 * _LEAST_POINTS else {"rows": self.rows / 2}
        return self.merged([replace(self, **half)]).bounded()  # type: ignore[arg-type]

    @cached_property
    def compact(self) -> Tile:
        """The rows as a grid with gaps, which is quicker to sum, if they fill one."""
        return self.tile.compact()

    def clouds(self, weights: str | None) -> tuple[Cloud, Cloud]:
        """Return the sites and the times, with the weight at each."""
        tile = self.tile
        assert tile.cells is not None
        weight = np.ones(len(self)) if weights is None else tile.values[weights]
        site, time = (np.bincount(cells, weight) for cells in tile.cells)
        return Cloud(tile.sites, site), Cloud(tile.times, time)

    @classmethod
    def _ordered(cls, tiles: list[Tile], sites: float, rows: float) -> "Sample":
        names, levels = sorted(tiles[0].values), tiles[0].levels
        values = np.empty((len(names), sum(tile.shape[0] for tile in tiles)))
        for name, column in zip(names, values, strict=True):
            np.concatenate([tile.values[name] for tile in tiles], out=column)
        sides = []
        for side, points in enumerate([[t.sites for t in tiles], [t.times for t in tiles]]):
            offsets = np.cumsum([0, *map(len, points)])
            unique, position = distinct(np.nan_to_num(np.concatenate(points)) + 0.0)
            cells = [t.cells[side] + a for t, a in zip(tiles, offsets, strict=False) if t.cells]
            sides.append((unique, position[np.concatenate(cells)]))
        (places, site), (moments, time) = sides
        kept = np.flatnonzero((_uniform(places) < sites)[site])
        if rows < 1:
            keys = _uniform(values.T), _uniform(places)[site], _uniform(moments)[time]
            kept = kept[_uniform(np.column_stack(keys)[kept]) < rows]
        cell = site * len(moments) + time
        kept = kept[np.argsort(cell[kept], kind="stable")]
        if (np.diff(cell[kept]) == 0).any():
            kept = kept[np.lexsort((_uniform(values.T[kept]), cell[kept]))]
        (used_sites, site), (used_times, time) = renumbered(site[kept]), renumbered(time[kept])
        columns = {
            name: column[kept].astype(np.intp if name in levels else float, copy=False)
            for name, column in zip(names, values, strict=True)
        }
        tile = Tile(places[used_sites], moments[used_times], (site, time), columns, levels)
        return cls(tile, sites, rows)


def _recoded(rows: Tile, coding: Coding) -> Tile:
    values = dict(rows.values)
    for name, levels in coding.levels.items():
        # A level that the model lacks is refused by the sums.
        known = {level: code for code, level in enumerate(levels)}
        recode = np.array([known.get(level, 0) for level in rows.levels[name]], float)
        values[name] = recode[values[name].astype(np.intp)]
    return replace(rows, values=values, levels={n: list(v) for n, v in coding.levels.items()})


def _uniform(points: Matrix) -> Vector:
    """Return a number in [0, 1) for each row, which looks random."""
    return hashed(points) / 2.0**53
