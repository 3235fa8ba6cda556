"""A pandas or Dask DataFrame as a panel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from dstvc.arrays import Array, Index
from dstvc.data.arrow import readable
from dstvc.data.schema import Schema, require
from dstvc.data.shapes import holds_shapes, located, shapes_lacking, to_wkb, with_shapes
from dstvc.data.tile import Tile
from dstvc.data.values import declared_levels, numbers
from dstvc.errors import InputError, unknown
from dstvc.runtime.sharing import share

TILE_ROWS = 2**18


class TableSource:
    def __init__(self, data: Any) -> None:
        self.lazy = isinstance(data, dd.DataFrame)
        if not all(isinstance(name, str) for name in data.columns):
            data = data.map_partitions(_renamed) if self.lazy else _renamed(data)
        self.data = data
        self._empty = dd.utils.make_meta(data) if self.lazy else data.iloc[:0]

    def names(self) -> list[Any]:
        columns = list(self.data.columns)
        return columns + [name for name in _index_levels(self._empty) if name not in columns]

    def attrs(self, name: str) -> Mapping[Any, Any]:
        return {}

    def sample(self, name: str) -> Any:
        if not self.lazy:
            return _column(self.data, name)
        empty = _column(self._empty, name)
        if empty.dtype.kind in "iufbMmc" or isinstance(empty.dtype, pd.PeriodDtype):
            return empty
        frame = self.data[[name] if name in self.data.columns else []]
        for partition in frame.to_delayed():
            values = dask.delayed(_first_values)(partition, name).compute()
            if len(values):
                return values
        return empty

    def levels(self, name: str) -> tuple[str, ...] | None:
        column = _column(self._empty, name)
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if self.lazy and categorical and not dd.utils.has_known_categories(column):
            # Parquet repeats a declared order in each partition. Sorted levels may be only those
            # that one partition happens to have, and must not come before the others.
            dtype = self.sample(name).dtype
            in_order = isinstance(dtype, pd.CategoricalDtype) and (
                dtype.ordered or not dtype.categories.is_monotonic_increasing
            )
            return declared_levels(dtype) if in_order else ()
        return declared_levels(column.dtype)

    def shapes(self, name: str) -> Any:
        return self._empty[name].array if holds_shapes(self._empty, name) else None

    def check_replicates(self, schema: Schema) -> None:
        """Rows may repeat a cell in any case, so the names need only be there."""
        for name in schema.replicates:
            require(self, "replicate", name)

    def absent(self, kind: str, name: str) -> InputError:
        return unknown(kind, name, self.names())


class Table:
    """Some columns of a table, with the coordinates of the given `axes`. Space is axis −1."""

    def __init__(
        self, data: Any, schema: Schema, names: Sequence[str], axes: Sequence[int] | None = None
    ) -> None:
        axes = range(-1, len(schema.axes)) if axes is None else axes
        coords = [schema.east, schema.north] if -1 in axes else []
        coords += [axis.coord for q, axis in enumerate(schema.axes) if q in axes]
        source = TableSource(data)
        self._shaped = -1 in axes and holds_shapes(source.data, schema.geometry)
        # A Dask table finds its centroids in its tasks, and a table in memory sends them no shape.
        self._shapes = None
        if self._shaped and source.lazy:
            coords[:2] = [str(schema.geometry)]
        elif self._shaped:
            self._shapes = source.data[schema.geometry].array
            source = TableSource(pd.DataFrame(located(source.data, schema)))
            self._outlines = source.data[schema.geometry].array
        elif -1 in axes and schema.geometry is not None and schema.east not in source.names():
            raise shapes_lacking(schema)
        for kind, needed in ("coordinate", coords), ("variable", names):
            for name in needed:
                require(source, kind, name)
        self.lazy, self.schema = source.lazy, schema
        used = [name for name in dict.fromkeys([*coords, *names]) if name in source.data.columns]
        self.data = source.data[used]
        self._read = partial(_tile, schema, list(names), list(axes))

    def tasks(self, function: Callable[..., Any], shared: Any) -> list[Any]:
        """Return a delayed `function(tile, shared)` for each partition."""
        task = dask.delayed(partial(_apply, self._read, function), name="tile", pure=False)
        if self.lazy:
            return [task(part, shared) for part in self.data.to_delayed()]
        starts = range(0, max(len(self.data), 1), TILE_ROWS)
        parts = [self.data.iloc[start : start + TILE_ROWS].copy() for start in starts]
        return [task(share(part), shared) for part in parts]

    def frame(self, function: Callable[..., Array], shared: Any, columns: pd.Index) -> Any:
        """Return `function(tile, shared)`, a value for each row and column, with the same index."""
        if self.lazy:
            index = dd.utils.make_meta(self.data).index
            meta = pd.DataFrame(np.empty((0, len(columns))), index, columns)
            geometry = self.schema.geometry if self._shaped else None
            if geometry is not None:
                meta = with_shapes(meta, dd.utils.make_meta(self.data)[geometry].array, geometry)
            task = partial(_frame, self._read, function, columns, geometry)
            return self.data.map_partitions(task, shared, meta=meta, enforce_metadata=False)
        values = np.concatenate(dask.compute(*self.tasks(function, shared)), axis=1)
        result = pd.DataFrame(values.T, self.data.index, columns)
        if self._shapes is None:
            return result
        return with_shapes(result, self._shapes.copy(), str(self.schema.geometry))

    def with_outlines(self, sites: pd.DataFrame) -> pd.DataFrame:
        """Return some of the table's sites with their shapes as WKB, if those are worth keeping."""
        name, place = self.schema.geometry, [self.schema.east, self.schema.north]
        if not self._shaped:
            return sites
        if self.lazy:
            shapes = sites[name].array
        else:
            first = np.flatnonzero(~self.data.duplicated(place))
            known = pd.MultiIndex.from_frame(self.data[place].iloc[first])
            shapes = self._outlines.take(first[known.get_indexer(pd.MultiIndex.from_frame(sites))])
        outlines, sites = to_wkb(shapes), pd.DataFrame(sites[place])
        return sites if outlines is None else sites.assign(**{str(name): outlines})

    def lazy_pieces(self) -> dict[str, Any]:
        return {"the table": self.data} if self.lazy else {}

    def origin(self, name: str) -> str:
        return ""


def _renamed(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with text for labels. As in pandas, ("east", "") is also just "east"."""
    names = [(str(label), i) for i, label in enumerate(frame.columns)]
    for i, label in enumerate(frame.columns):
        if isinstance(label, tuple) and set(label[1:]) == {""}:
            names.append((str(label[0]), i))
    if len(names) > frame.shape[1]:
        frame = pd.DataFrame(frame).iloc[:, [i for _, i in names]]
    return frame.set_axis([name for name, _ in names], axis="columns")


def _index_levels(frame: pd.DataFrame) -> dict[str, int]:
    """Return the index's levels by name. An index of times that has no name is "index"."""
    index = frame.index
    if index.name is None and (index.dtype.kind in "Mm" or isinstance(index, pd.PeriodIndex)):
        return {"index": 0}
    return {str(name): i for i, name in enumerate(index.names) if name is not None}


def _column(frame: pd.DataFrame, name: str) -> Any:
    if name in frame.columns:
        return readable(frame[name])
    if frame.index.nlevels == 1:
        return frame.index
    return frame.index.get_level_values(frame.index.names[_index_levels(frame)[name]])


def _first_values(frame: pd.DataFrame, name: str) -> pd.Series:
    return pd.Series(_column(frame, name)).dropna().head(1000).copy()


def _tile(schema: Schema, names: list[str], axes: list[int], frame: pd.DataFrame) -> Tile:
    place = np.zeros(len(frame)), np.zeros(len(frame))
    if -1 in axes:
        frame = located(frame, schema)
        place = _column(frame, schema.east), _column(frame, schema.north)
    times = np.zeros((len(frame), len(schema.axes)))
    for q, axis in enumerate(schema.axes):
        if q in axes:
            times[:, q] = axis.positions(_column(frame, axis.coord))
    tile = Tile.read(schema, place, times, {n: _column(frame, n) for n in names}, listed=True)
    return replace(tile, spell=partial(_spelt, schema, frame))


def _spelt(schema: Schema, frame: pd.DataFrame, rows: Index, times: bool) -> pd.DataFrame:
    frame = frame.iloc[rows]
    if times:
        return pd.DataFrame({a.coord: a.standard(_column(frame, a.coord)) for a in schema.axes})
    place = {n: numbers(_column(frame, n), n).astype(float) for n in (schema.east, schema.north)}
    if holds_shapes(frame, schema.geometry):
        place[str(schema.geometry)] = frame[schema.geometry].array
    return pd.DataFrame(place)


def _apply(
    read: Callable[[pd.DataFrame], Tile], function: Callable[..., Any], frame: Any, shared: Any
) -> Any:
    return function(read(frame), shared)


def _frame(
    read: Callable[[pd.DataFrame], Tile],
    function: Callable[..., Array],
    columns: pd.Index,
    geometry: str | None,
    frame: pd.DataFrame,
    shared: Any,
) -> pd.DataFrame:
    result = pd.DataFrame(function(read(frame), shared).T, frame.index, columns)
    return result if geometry is None else with_shapes(result, frame[geometry].array, geometry)
