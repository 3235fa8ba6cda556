"""A thin sample from all over a panel, which the survey takes so that a fit can start near its end.

It has every site, or a fixed share of very many, at a share of the times. Sites fall into a few
classes that each have times of their own, so the rows fill a few small grids. Coordinates decide
who is in it. The shares only fall as parts are merged, so chunks do not matter.

The error that one pass leaves falls with the rows of the start, whatever the panel's size. A cube
of numbers keeps its cells as grids, which cost so little that its start can rest on more of them.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Index, Mask, Matrix
from dstvc.bases.points import Cloud
from dstvc.data.coding import Coding
from dstvc.data.schema import Schema
from dstvc.data.tile import Tile
from dstvc.hashing import hashed
from dstvc.passes.cuts import cut, joined
from dstvc.passes.sample import Sample
from dstvc.runtime.threads import each

_HUGE = 128  # rows for each that is kept, past which a preview grows up to fourfold
_LARGE, _MOST = 24, 8  # the same for the grids, and how many times they may grow
_SITES = 2**14
_RUN = _SITES // 2  # sites of a grid that one thread sums
_CLASSES = 16
_TIMES = 32  # of a class. Where fewer would do, cells are repeated, and rows are thinned instead
_SLACK = 2  # by which a share may exceed what the parts seen so far call for


class Shares(NamedTuple):
    """Those of the sites, of a site's times, and of the rows at those, for a `size` in rows.

    Where the grids are to be kept, `gridded` is their share of a site's times.
    """

    size: float
    sites: float = 1.0
    times: float = 1.0
    rows: float = 1.0
    gridded: float = 0.0

    @classmethod
    def of(cls, size: float, sites: float, times: float, rows: float) -> "Shares":
        """Return those for so many sites and times, where the longest records have these `rows`."""
        share = float(np.clip(rows / _HUGE, size, 4 * size)) / max(rows, 1)
        by_time = min(max(share, _TIMES / max(times, 1)), 1)
        return cls(size, min(_SITES / max(sites, 1), 1), by_time, min(share / by_time, 1))

    @classmethod
    def of_grid(cls, size: float, sites: int, times: int, *, numbers: bool) -> "Shares":
        """Return shares that suffice if half of a grid's sites have data, at half of its times."""
        seen, length = sites / _SLACK, times / _SLACK
        shares = cls.of(size, seen, length, min(seen, _SITES) * length)._replace(rows=1.0)
        cells = min(sites * times / _LARGE, _MOST * size)
        # Grids cannot be thinned by rows, so the fewest times of a class must not be too many.
        fewest = shares.sites * sites * min(_TIMES, length)
        if not numbers or cells <= _SLACK * size or fewest > _MOST * size:
            return shares
        gridded = min(cells / (shares.sites * sites * times), 1)
        return shares._replace(times=max(shares.times, gridded), gridded=gridded)

    def at_most(self, *others: "Shares") -> "Shares":
        return Shares(*np.min([self, *others], axis=0).tolist())


@dataclass(frozen=True)
class Preview:
    """The grids or complete rows that the `shares` take, and each site's rows in the panel."""

    parts: list[Tile]
    shares: Shares
    records: Cloud
    schema: Schema

    @classmethod
    def of(cls, tile: Tile, schema: Schema, shares: Shares, records: Cloud) -> "Preview":
        if shares.gridded:
            return cls(_cut(tile, shares), shares, records, schema)
        rows = _thinned(replace(tile, spell=None, invalid={}), schema, shares)
        return cls([_usable(rows, schema)], shares, records, schema)

    @classmethod
    def merged(cls, parts: list["Preview"], times: int) -> "Preview":
        """Return the preview of parts that have so many distinct times."""
        records, schema = Cloud.union([part.records for part in parts]), parts[0].schema
        if parts[0].shares.gridded:
            cuts = joined([tile for part in parts for tile in part.parts], 1)
            return cls(cuts, parts[0].shares, records, schema)
        shares = _called_for(parts[0].shares.size, records, times)
        shares = shares._replace(rows=_SLACK * shares.rows).at_most(*(p.shares for p in parts))
        tiles = [
            tile if part.shares == shares else _thinned(tile, schema, shares)
            for part in parts
            for tile in part.parts
        ]
        return cls([tile for tile in tiles if tile.shape[0]] or tiles[:1], shares, records, schema)

    def sample(self, coding: Coding, times: int) -> Sample:
        """Return the rows in order, in the model's codes, for a panel of so many distinct times."""
        shares = _called_for(self.shares.size, self.records, times).at_most(self.shares)
        schema = coding.schema
        parts = each(
            lambda t: coding.coded(_usable(_thinned(t, schema, shares), schema)), self.parts
        )
        return replace(Sample.of_rows(parts, coding), sites=shares.sites, rows=shares.rows)

    def grids(self) -> list[Tile]:
        """Return the cells that are kept as grids, if any are."""
        if not (shares := self.shares).gridded:
            return []
        parts = self.parts
        if shares.gridded < shares.times:
            cuts = each(partial(_cut, shares=shares._replace(times=shares.gridded)), parts)
            parts = list(chain(*cuts))
        return [run for grid in joined(parts, 0) for run in _runs(grid)]


def grids(sample: Sample) -> list[Tile]:
    """Return a preview's rows as tiles that are quick to sum."""
    tile = sample.tile
    if sample.compact.cells is None:
        return _runs(sample.compact)
    classes = tile.by_site(_keys(tile.sites)[1])
    parts = [tile.rows(np.flatnonzero(classes == one)).compact() for one in np.unique(classes)]
    return parts if any(part.cells is None for part in parts) else [tile]


def _runs(grid: Tile) -> list[Tile]:
    return [grid.block(slice(at, at + _RUN), slice(None)) for at in range(0, len(grid.sites), _RUN)]


def _called_for(size: float, records: Cloud, times: int) -> Shares:
    return Shares.of(size, len(records), times, np.sort(records.counts)[-_SITES:].sum())


def _keys(points: Matrix) -> tuple[Matrix, Index]:
    """Return a number in [0, 1) and a class for each point."""
    bits = hashed(points)
    return bits / 2.0**53, (bits % _CLASSES).astype(np.intp)


def _taken(tile: Tile, shares: Shares) -> tuple[Index, Mask]:
    """Return each site's class, and the times of each class."""
    key, classes = _keys(tile.sites)
    inside = (_keys(tile.times)[0] + np.arange(_CLASSES)[:, None] / _CLASSES) % 1 < shares.times
    # A site that is left out gets a class without times.
    inside = np.vstack([inside, np.zeros(len(tile.times), bool)])
    classes[key >= shares.sites] = _CLASSES
    return classes, inside


def _cut(tile: Tile, shares: Shares) -> list[Tile]:
    """Return a grid for each class, without the cells that lack a coordinate."""
    classes, inside = _taken(tile, shares)
    classes[np.isnan(tile.sites).any(axis=1)] = _CLASSES
    inside[:, np.isnan(tile.times).any(axis=1)] = False
    places = [(np.flatnonzero(classes == k), np.flatnonzero(one)) for k, one in enumerate(inside)]
    return [cut(tile, sites, times) for sites, times in places if sites.size and times.size]


def _usable(rows: Tile, schema: Schema) -> Tile:
    usable = rows.complete(schema) & rows.placed()
    return rows if usable.all() else rows.rows(np.flatnonzero(usable))


def _thinned(tile: Tile, schema: Schema, shares: Shares) -> Tile:
    classes, inside = _taken(tile, shares)
    if tile.cells is None:
        times = [np.flatnonzero(one) for one in inside]
        site = np.repeat(np.arange(len(classes)), inside.sum(axis=1)[classes])
        time = np.concatenate([times[-1], *(times[one] for one in classes[classes < _CLASSES])])
        tile = tile.at_cells(site, time)
    elif not (taken := inside[tile.by_site(classes), tile.cells[1]]).all():
        tile = tile.rows(np.flatnonzero(taken))
    if shares.rows < 1:
        tile = tile.rows(np.flatnonzero(tile.keys([schema.y, *schema.x[:1]]) < shares.rows))
    return tile
