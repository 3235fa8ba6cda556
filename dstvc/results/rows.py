"""Means of the coefficients over groups of a table's rows."""

from collections.abc import Hashable
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from dstvc.arrays import Array
from dstvc.data.cube import Cube
from dstvc.data.extent import Extent
from dstvc.data.panel import panel_of, source_of
from dstvc.data.schema import Schema, require
from dstvc.data.shapes import holds_shapes
from dstvc.data.values import numbers
from dstvc.errors import InputError, unknown
from dstvc.results.areas import site_areas
from dstvc.results.average import Tally, batch_means, batches, cube_means, nothing_to_average
from dstvc.results.grouping import grouping_of, names_in, several
from dstvc.results.model import Model
from dstvc.results.places import distinct_sites, spanned_cube
from dstvc.runtime.sharing import share

GROUP = "number of the group of each cell"


def table_means(
    model: Model, table: Any, over: Any, weights: Any, by: Any
) -> tuple[Array, pd.Index]:
    """Return the estimates and the standard errors as 2 × covariate × group, and the groups."""
    schema = model.design.coding.schema
    rows = Rows(table, schema)
    labels = [rows.column(one, "by") for one in several(by)]
    labels += [rows.column(name, "over") for name in _kept(schema, over)]
    factors = [rows.column(one, "weights")[0] for one in several(weights)]
    index = rows.number(list(dict.fromkeys(labels)))
    tally, shared = Tally(factors, {GROUP: len(index)}), share(model)
    data, parts = rows.data, []
    for groups in batches(model, len(index)):
        own = data[(data[GROUP] >= groups.start) & (data[GROUP] < groups.stop)]
        panel = panel_of(own, schema, [*factors, GROUP])
        parts.append(batch_means(model, shared, panel, tally, groups))
    if not parts or np.isnan(values := da.concatenate(parts, axis=2).compute()).all():
        raise nothing_to_average()
    return values, index


def spanned_means(
    model: Model, extent: Extent, sites: Any, over: Any, weights: Any, by: Any
) -> tuple[Array, pd.Index]:
    """Return the same for all of a fitted table's sites × all of its times."""
    schema = model.design.coding.schema
    cube = Cube(spanned_cube(extent, schema), schema, ())
    for role, given in ("weights", weights), ("by", by):
        for one in several(given):
            name = one.partition(".")[0] if isinstance(one, str) else None
            if name not in cube.data.variables and (role, name) != ("weights", "area"):
                raise InputError(
                    f"The fit of a table keeps its coordinates and no other column, so it cannot "
                    f"read {role}. Give the table as at=."
                )
    shapes = sites[schema.geometry].array if holds_shapes(sites, schema.geometry) else None
    grouping = grouping_of(cube, over, weights, by, shapes)
    values = np.asarray(cube_means(model, cube, grouping))
    places = np.indices(values.shape[2:]).reshape(len(grouping.sizes), -1 if grouping.sizes else 1)
    labels = {
        name: coordinate.to_index()[place]
        for dim, place in zip(grouping.sizes, places, strict=True)
        for name, coordinate in grouping.coords.variables.items()
        if coordinate.dims == (dim,)
    }
    index = pd.DataFrame(labels).set_index(list(labels)).index if labels else pd.Index(["mean"])
    return values.reshape(*values.shape[:2], -1), index


def _kept(schema: Schema, over: Any) -> list[str]:
    """Return the coordinates that are not averaged over."""
    places = [schema.east, schema.north]
    coords = list(dict.fromkeys([*places, *(axis.coord for axis in schema.axes)]))
    names = coords if over is None or over is ... else names_in(over)
    for name in names:
        if name not in [*coords, "space"]:
            raise unknown("coordinate", name, [*coords, "space"])
    return [name for name in coords if name not in [*names, *places * ("space" in names)]]


class Rows:
    """A pandas or Dask table that takes on columns of weights and labels."""

    def __init__(self, table: Any, schema: Schema) -> None:
        self._source, self._schema = source_of(table), schema
        self.data: Any = self._source.data
        self._lazy = dask.is_dask_collection(self.data)

    def column(self, given: Any, role: str) -> tuple[str, Hashable]:
        """Return the column that holds a name's or an array's values, and what to call them."""
        if isinstance(given, str) and (role, given) != ("weights", "area"):
            return self._named(given, f"column for {role}"), given
        name, data = f"{role} {len(self.data.columns)} to average by", self.data
        if isinstance(given, str):
            values = self._areas()
        elif self._lazy and not dask.is_dask_collection(given):
            raise InputError(f"at is a Dask table, so {role} must be one of its columns. Name it.")
        elif self._lazy:
            values = given
        elif isinstance(given, pd.Series) and not given.index.equals(data.index):
            if not (given.index.is_unique and data.index.isin(given.index).all()):
                raise InputError(f"{role} has another index than at. Give it the same rows.")
            values = given.reindex(data.index).array
        elif np.shape(given) != (len(data),):
            raise InputError(
                f"{role} has shape {np.shape(given)}, and at has {len(data):,} rows. Give a value "
                "for each row, or a column's name."
            )
        else:
            values = pd.Series(given).array
        self.data = data.assign(**{name: values})
        return name, getattr(given, "name", None) or "group"

    def number(self, labels: list[tuple[str, Hashable]]) -> pd.Index:
        """Give each row the position of its labels among the sorted ones, and return those."""
        if not labels:
            self.data = self.data.assign(**{GROUP: 0})
            return pd.Index(["mean"])
        columns = self.data[[column for column, _ in labels]]
        (found,) = dask.compute(columns.drop_duplicates())
        index = pd.MultiIndex.from_frame(found.dropna(), names=[name for _, name in labels])
        index = index.sort_values()
        self._assign(GROUP, columns, _positions, index)
        return index if len(labels) > 1 else index.get_level_values(0)

    def _named(self, name: str, kind: str) -> str:
        """Return the name, with its values made a column if they are in the index."""
        require(self._source, kind, name)
        if name not in self.data.columns:
            self._assign(name, self.data, _level, name)
        return name

    def _areas(self) -> Any:
        schema = self._schema
        names = [self._named(name, "coordinate") for name in (schema.east, schema.north)]
        places, sites = self.data[names], distinct_sites(self.data, schema)
        east, north = (numbers(sites[name], name).astype(float) for name in names)
        shapes = sites[schema.geometry].array if holds_shapes(sites, schema.geometry) else None
        index = pd.MultiIndex.from_frame(sites[names])
        areas = pd.Series(site_areas(schema, east, north, shapes), index)
        return places.map_partitions(_looked_up, areas) if self._lazy else _looked_up(places, areas)

    def _assign(self, name: str, frame: Any, function: Any, argument: Any) -> None:
        if self._lazy:
            meta = function(dask.dataframe.utils.make_meta(frame), argument)
            values = frame.map_partitions(function, share(argument), meta=meta)
        else:
            values = function(frame, argument).array
        self.data = self.data.assign(**{name: values})


def _level(frame: pd.DataFrame, name: str) -> pd.Series:
    level = name if frame.index.nlevels > 1 else 0
    return pd.Series(frame.index.get_level_values(level), frame.index)


def _positions(frame: pd.DataFrame, index: pd.MultiIndex) -> pd.Series:
    return pd.Series(index.get_indexer(pd.MultiIndex.from_frame(frame)), frame.index)


def _looked_up(frame: pd.DataFrame, values: pd.Series) -> pd.Series:
    return pd.Series(values.to_numpy()[_positions(frame, values.index)], frame.index)
