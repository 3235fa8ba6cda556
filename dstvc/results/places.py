"""The sites of a table with their shapes, and the cube that a table's sites and times span."""

from collections.abc import Sequence
from math import prod
from typing import Any

import dask
import pandas as pd
import xarray as xr

from dstvc.data.extent import Extent
from dstvc.data.panel import source_of
from dstvc.data.schema import Schema, require
from dstvc.data.shapes import holds_shapes, located, shapes_lacking, with_shapes
from dstvc.errors import InputError
from dstvc.model.layout import SPACE

_MOST_ROWS = 2**21


def with_centroids(table: Any, schema: Schema) -> Any:
    """Return a pandas or Dask table, with the centroids of its shapes if it has any."""
    table = source_of(table).data
    if holds_shapes(table, schema.geometry):
        lazy = dask.is_dask_collection(table)
        return table.map_partitions(located, schema) if lazy else located(table, schema)
    if schema.geometry is not None and schema.east not in source_of(table).names():
        raise shapes_lacking(schema)
    return table


def distinct_sites(table: Any, schema: Schema) -> pd.DataFrame:
    """Return a row for each site of a table that has its centroids: east, north and any shape."""
    names = [schema.east, schema.north]
    for name in names:
        require(source_of(table), "coordinate", name)
    table = table if set(names) <= set(table.columns) else table.reset_index()
    shaped = [schema.geometry] if holds_shapes(table, schema.geometry) else []
    return dask.compute(table[[*names, *shaped]].drop_duplicates(names))[0]


def with_outlines(result: pd.DataFrame, table: Any, schema: Schema) -> Any:
    """Return a result whose rows belong to sites as a GeoDataFrame, if the table has shapes."""
    names = [schema.east, schema.north]
    if not (holds_shapes(table, schema.geometry) and set(names) <= set(result.index.names)):
        return result
    sites = distinct_sites(table, schema)
    ours = pd.MultiIndex.from_arrays([result.index.get_level_values(name) for name in names])
    place = pd.MultiIndex.from_frame(sites[names]).get_indexer(ours)
    return with_shapes(result, sites[schema.geometry].array.take(place), str(schema.geometry))


def spanned_table(extent: Extent, schema: Schema, axes: Sequence[int] | None = None) -> Any:
    """Return a row for each of a fitted table's sites × times, indexed by their coordinates.

    With `axes`, only their coordinates are spanned.
    """
    axes = range(SPACE, len(schema.axes)) if axes is None else axes
    _, times = _kept(extent, schema)
    names = list(dict.fromkeys(schema.axes[q].coord for q in axes if q != SPACE))
    sides = [extent.places(schema)] if SPACE in axes else []
    if times is not None and names:
        sides.append(times[names].drop_duplicates())
    if (count := prod(map(len, sides))) > _MOST_ROWS:
        raise InputError(
            f"The fitted sites at all fitted times would be {count:,} rows. Say where with at=: "
            "the table that was fitted, or a Dataset with the coordinates."
        )
    table = sides[0] if len(sides) == 1 else sides[0].merge(sides[1], how="cross")
    return table.set_index([schema.east, schema.north] * (SPACE in axes) + names)


def _kept(extent: Extent, schema: Schema) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    if extent.sites is None or (extent.times is None and schema.axes):
        raise InputError(
            "This fit has no cube of its own, and has not kept its sites and times. Say where with "
            "at=: a table or a Dataset with the coordinates."
        )
    return extent.sites, extent.times


def spanned_cube(extent: Extent, schema: Schema) -> xr.Dataset:
    """Return the coordinates of all of a fitted table's sites × all of its times."""
    sites, times = _kept(extent, schema)
    coords: dict[str, Any] = {name: ("_site", sites[name]) for name in (schema.east, schema.north)}
    if times is not None and len(times) == prod(times.nunique()):
        coords |= {name: pd.Index(times[name]).unique() for name in times}
    elif times is not None:
        coords |= {name: ("_time", pd.Index(times[name])) for name in times}
    return xr.Dataset(coords=coords)
