"""A pandas or Dask DataFrame as a panel."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from dstvc.arrays import Array
from dstvc.data.bounds import SAMPLE, Watch
from dstvc.data.columns import TableSource, column_of
from dstvc.data.rows import RowReader, first_rows
from dstvc.data.schema import Schema, require
from dstvc.data.shapes import holds_shapes, located, shapes_lacking, to_wkb, with_shapes
from dstvc.data.tile import Tile
from dstvc.plan import plan
from dstvc.runtime.sharing import share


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
            frame = pd.DataFrame(located(source.data, schema))
            self._outlines = frame[schema.geometry].array
            source = TableSource(frame.drop(columns=schema.geometry))
        elif -1 in axes and schema.geometry is not None and schema.east not in source.names():
            raise shapes_lacking(schema)
        for kind, needed in ("coordinate", coords), ("variable", names):
            for name in needed:
                require(source, kind, name)
        self.lazy, self.schema = source.lazy, schema
        used = [name for name in dict.fromkeys([*coords, *names]) if name in source.data.columns]
        self.data = source.data[used]
        self._whole, self._names = source.data, {*coords, *names}
        self._read = RowReader(schema, list(names), list(axes), Watch(schema))

    def watch(self) -> None:
        """Warn of values far from the model's: now if they are in memory, or else as tasks run."""
        names = self._names | ({self.schema.east} if self._shaped else set())
        read = replace(self._read, watch=Watch(self.schema, names))
        if self.lazy:
            self._read = read
        else:
            read(self.data.iloc[:: 1 + len(self.data) // SAMPLE])

    def site_rows(self, ids: pd.Index) -> tuple[pd.DataFrame, tuple[Any, Any]]:
        """Return each site's first row and the rows labelled `ids`, and their east and north."""
        parts = self._whole.to_delayed() if self.lazy else [self._whole]
        task = dask.delayed(first_rows, pure=False) if self.lazy else first_rows
        rows = pd.concat(dask.compute(*(task(part, self.schema, ids) for part in parts)))
        return rows, (column_of(rows, self.schema.east), column_of(rows, self.schema.north))

    def tasks(self, function: Callable[..., Any], shared: Any) -> list[Any]:
        """Return a delayed `function(tile, shared)` for each partition."""
        task = dask.delayed(partial(_apply, self._read, function), name="tile", pure=False)
        if self.lazy:
            return [task(part, shared) for part in self.data.to_delayed()]
        starts = range(0, max(len(self.data), 1), plan().tile_rows)
        parts = [self.data.iloc[start : start + plan().tile_rows].copy() for start in starts]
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
