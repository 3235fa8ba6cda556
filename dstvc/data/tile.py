"""What one task holds: a piece of the panel as plain arrays."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any, Literal, TypeAlias

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.bases.points import NOWHERE, boxes, distinct, renumbered
from dstvc.data.labels import Labels
from dstvc.data.places import in_degrees, site_points
from dstvc.data.schema import Schema
from dstvc.data.validity import Invalid
from dstvc.data.values import labels, numbers
from dstvc.hashing import hashed, mixed

SLAB_CELLS = 2**16
SLAB_SITES = 1024
_STRETCH = 8192
_FILL = 1 / 4  # of sites × times, from which rows are quicker to sum as a grid
_SCATTERED_ROWS = 2048

Where: TypeAlias = tuple[slice, slice] | Index


def read_sites(schema: Schema, place: tuple[Any, Any]) -> Matrix:
    """Return the points for flat coordinates east and north."""
    names = schema.east, schema.north
    east, north = (numbers(values, name) for values, name in zip(place, names, strict=True))
    unused = east == NOWHERE
    if schema.geographic:
        east = in_degrees(east, schema.units.get(schema.east, ""))
        north = in_degrees(north, schema.units.get(schema.north, ""))
    sites = site_points(east, north, schema.geographic, names)
    sites[unused] = NOWHERE
    return sites


@dataclass(frozen=True)
class Tile:
    """Sites, times (a column for each axis) and variables.

    The cells are all sites × times, and a variable keeps a length of 1 where it lacks a dimension.
    Or `cells` lists a site and a time for each row of a table. A labelled variable holds codes
    into its `levels`, and −1 for a missing value. A group holds positions among its `labels`, or
    once it has none among the model's, and NaN for a missing value.

    A table's whole tile can also `spell` the coordinates of some rows as the table does: those of
    space, or if its second argument is true those of time. A cube's has what was `invalid`.
    """

    sites: Matrix
    times: Matrix
    cells: tuple[Index, Index] | None
    values: dict[str, Array]
    levels: dict[str, list[str]]
    spell: Callable[[Index, bool], Any] | None = None
    invalid: dict[str, Invalid] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        schema: Schema,
        place: tuple[Any, Any],
        times: Matrix,
        raw: Mapping[str, Any],
        *,
        listed: bool,
    ) -> "Tile":
        """Return the tile for flat coordinates and raw variables."""
        sites, cells = read_sites(schema, place), None
        if listed:
            (sites, site), (times, time) = distinct(sites), distinct(times)
            cells = site, time
        values, levels, groups = {}, {}, {}
        for name, array in raw.items():
            if name in schema.groups:
                values[schema.key(name)], groups[name] = Labels.read(array)
            if name in schema.labelled:
                values[name], levels[name] = labels(array)
            elif name not in values:
                values[name] = numbers(array, name)
        if schema.weights in values and schema.least_weight:
            weights = values[schema.weights]
            if (rounded := np.abs(weights) <= schema.least_weight).any():
                values[schema.weights] = np.where(rounded, weights.dtype.type(0), weights)
        if schema.weights in values and np.isfinite(schema.most_weight):
            values[schema.weights] = np.minimum(values[schema.weights], schema.most_weight)
        return cls(sites, times, cells, values, levels, labels=groups)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.sites), len(self.times)) if self.cells is None else self.cells[0].shape

    def by_site(self, values: Vector) -> Array:
        """Return a value for each site, in a shape that broadcasts over the cells."""
        return values[:, None] if self.cells is None else values[self.cells[0]]

    def by_time(self, values: Vector) -> Array:
        return values[None, :] if self.cells is None else values[self.cells[1]]

    def locate(self, cells: Index) -> tuple[Index, Index]:
        """Return the site and the time of cells that are numbered in C order."""
        if self.cells is None:
            return np.divmod(cells, len(self.times))
        return self.cells[0][cells], self.cells[1][cells]

    def keys(self, names: list[str]) -> Array:
        """Return a number in [0, 1) for each cell, which its place and these values decide."""
        site, time = (hashed(points).astype(np.uint64) for points in (self.sites, self.times))
        bits: Array = self.by_site(site) ^ self.by_time(time << np.uint64(11))
        for name in (name for name in names if name not in self.levels):
            bits = bits * np.uint64(0x9E3779B97F4A7C15) ^ (self.values[name] + 0.0).astype(
                float
            ).view(np.uint64)
        return mixed(np.broadcast_to(bits, self.shape)) / 2.0**53

    def present(self, name: str) -> Mask:
        values = self.values[name]
        return np.asarray(values >= 0 if name in self.levels else values == values)

    def complete(self, schema: Schema) -> Mask:
        """Return the cells that have every variable, and a weight that is not zero."""
        mask = np.ones(self.shape, bool)
        for name in self.values:
            mask &= self.present(name)
        if schema.weights is not None and schema.weights in self.values:
            mask &= self.values[schema.weights] != 0
        return mask

    def placed(self) -> Mask:
        """Return the cells whose coordinates are all there."""
        # Rows as short as these are reduced several times sooner as columns.
        site, time = (np.isnan(p.T.copy()).any(axis=0) for p in (self.sites, self.times))
        return self.by_site(np.logical_not(site)) & self.by_time(np.logical_not(time))

    def filled(self) -> "Tile":
        """Return the tile with zeros for missing coordinates."""
        sites = np.nan_to_num(self.sites, nan=NOWHERE)
        return replace(self, sites=sites, times=np.nan_to_num(self.times))

    def compact(self) -> "Tile":
        """Return rows as a grid with gaps, which is quicker to sum, if they fill one."""
        shape = len(self.sites), len(self.times)
        if self.cells is None or self.shape[0] < max(_FILL * shape[0] * shape[1], 1):
            return self
        cells, seen = self.cells[0] * shape[1] + self.cells[1], np.zeros(shape, bool)
        seen.reshape(-1)[cells] = True
        if np.count_nonzero(seen) < len(cells):
            return self
        values = {}
        for name, given in self.values.items():
            gap = np.intp(-1) if name in self.levels else np.float32(np.nan)
            values[name] = np.full(shape, gap, np.result_type(gap, given))
            values[name].reshape(-1)[cells] = given
        return replace(self, cells=None, values=values)

    def flat(self, arrays: list[Array]) -> tuple[tuple[Vector, ...], Index]:
        """Return a grid's arrays flat and of one type, with the steps to the next site and time."""
        single = np.result_type(np.float32, *arrays) == np.float32
        dtype, flats, steps = np.dtype(np.float32 if single else float), [], []
        for array in arrays:
            order: Literal["C", "F"] = "F" if array.strides[0] < array.strides[1] else "C"
            array = np.asarray(array, dtype, order)
            steps.append(np.broadcast_to(array, self.shape).strides)
            flats.append(np.broadcast_to(array.ravel(order), array.size))  # all alike read-only
        return tuple(flats), np.array(steps) // dtype.itemsize

    def at_times(self, times: Index) -> "Tile":
        """Return a grid at some of its times, in their order."""
        values = {n: a.take(times, 1) if a.shape[1] > 1 else a for n, a in self.values.items()}
        return replace(self, times=self.times[times], values=values)

    def stretches(self, length: int = _STRETCH) -> Iterator[tuple[Where, "Tile"]]:
        """Yield pieces that each cover a short stretch of time, and where they lie."""
        if self.cells is None:
            count = ceil(len(self.times) / length)
            step = ceil(len(self.times) / count) if count else 1
            for start in range(0, len(self.times), step):
                where = slice(None), slice(start, start + step)
                yield where, self.block(*where)
            return
        if not self.shape[0]:
            return
        times = np.nan_to_num(self.times)
        times = (times / np.maximum(np.ptp(times, axis=0), 1e-300))[self.cells[1]]
        stations = len(self.sites) <= _STRETCH and len(self.times) * 8 <= len(times)
        for rows in boxes(times, SLAB_CELLS if stations else _SCATTERED_ROWS):
            yield rows, self.rows(rows)

    def slabs(self, cells: int = SLAB_CELLS) -> Iterator[tuple[slice, "Tile"]]:
        """Yield pieces of a stretch that fit the cache, each with all of its times."""
        if self.cells is not None:
            yield slice(None), self
            return
        step = min(max(cells // max(len(self.times), 1), 1), SLAB_SITES)
        for start in range(0, len(self.sites), step):
            sites = slice(start, start + step)
            yield sites, self.block(sites, slice(None))

    def block(self, sites: slice | Index, times: slice) -> "Tile":
        """Return a grid at some of its sites and times."""
        values = {
            name: a[
                sites if a.shape[0] > 1 else slice(None), times if a.shape[1] > 1 else slice(None)
            ]
            for name, a in self.values.items()
        }
        return replace(self, sites=self.sites[sites], times=self.times[times], values=values)

    def rows(self, rows: Index) -> "Tile":
        """Return some cells, numbered in C order, as rows with just their sites and times."""
        if self.cells is None:
            return self.at_cells(*self.locate(rows))
        values = {name: np.broadcast_to(a, self.shape)[rows] for name, a in self.values.items()}
        return self._listed(*self.locate(rows), values)

    def at_cells(self, site: Index, time: Index) -> "Tile":
        """Return a grid's cells at these pairs of positions, as `rows` does."""
        values, flat = {}, site * len(self.times) + time
        for name, array in self.values.items():
            array = np.broadcast_to(array, self.shape)
            values[name] = array.take(flat) if array.flags.c_contiguous else array[site, time]
        return self._listed(site, time, values)

    def _listed(self, site: Index, time: Index, values: dict[str, Array]) -> "Tile":
        (sites, site), (times, time) = renumbered(site), renumbered(time)
        cells = site, time
        return Tile(
            self.sites[sites], self.times[times], cells, values, self.levels, labels=self.labels
        )
