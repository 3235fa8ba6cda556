"""The sites of a map, read from a Dataset, a table or the fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from dstvc.arrays import Array, Matrix
from dstvc.bases.points import distinct
from dstvc.data import variables
from dstvc.data.panel import source_of
from dstvc.data.places import in_degrees, site_points
from dstvc.data.schema import Schema, require
from dstvc.data.shapes import holds_shapes
from dstvc.data.values import numbers
from dstvc.errors import InputError
from dstvc.results.labels import unbroken, with_units
from dstvc.results.places import distinct_sites, with_centroids


@dataclass(frozen=True)
class Sites:
    """East and north have two dims on a grid, and are flat otherwise. Angles are in degrees.

    `shapes` holds a polygon for each site, if they have any.
    """

    schema: Schema
    east: Array
    north: Array
    shapes: Array | None = None

    @classmethod
    def of(cls, schema: Schema, at: Any) -> "Sites":
        names, shapes = [schema.east, schema.north], None
        if isinstance(at, Mapping) and not isinstance(at, xr.Dataset | xr.DataTree):
            at = xr.Dataset(coords=at)
        source = source_of(at)
        if isinstance(source.data, xr.Dataset):
            for name in names:
                require(source, "coordinate", name)
            given = [variables.unpacked(source.data.variables[name], name) for name in names]
            pair = [one.values for one in xr.broadcast(*map(xr.DataArray, given))]
        else:
            table = distinct_sites(with_centroids(source.data, schema), schema)
            pair = [table[name] for name in names]
            shapes = _polygons(table, schema)
        east, north = (
            _standard(schema, numbers(values, name), schema.units.get(name, ""))
            for values, name in zip(pair, names, strict=True)
        )
        known = np.isfinite(east + north)
        if known.ndim == 2 and min(known.shape) > 1 and known.all():
            return cls(schema, east, north)
        if not known.any():
            raise InputError(f"at has no site with both {names[0]!r} and {names[1]!r}. Give some.")
        if shapes is not None:
            return cls(schema, east[known], north[known], shapes[known])
        points = distinct(np.column_stack([east[known], north[known]]))[0]
        return cls(schema, points[:, 0], points[:, 1])

    @classmethod
    def under(cls, schema: Schema, values: xr.DataArray) -> tuple["Sites", Array]:
        """Return the sites of an array over them, and its values in their order."""
        places = [values[name].variable for name in (schema.east, schema.north)]
        given = [xr.DataArray(variables.unpacked(one, "coordinate")) for one in places]
        flat, *both = (one.values for one in xr.broadcast(xr.DataArray(values.variable), *given))
        east, north = (
            _standard(schema, one, str(place.attrs.get("units", "")))
            for one, place in zip(both, places, strict=True)
        )
        flat, known = np.asarray(flat, float), np.isfinite(east + north)
        if known.ndim == 2 and min(known.shape) > 1 and known.all():
            return cls(schema, east, north), flat
        known &= np.isfinite(flat)
        return cls(schema, east[known], north[known]), flat[known]

    def shaped_like(self, table: Any) -> "Sites":
        """Return the sites with the table's polygons, if all of them are among its sites."""
        if self.east.ndim > 1 or not holds_shapes(table, self.schema.geometry):
            return self
        known = Sites.of(self.schema, table)
        distance, nearest = KDTree(known.points).query(self.points)
        if known.shapes is None or distance.max() > 1e-5 * np.ptp(known.points, axis=0).max():
            return self
        return replace(self, shapes=known.shapes[nearest])

    @property
    def points(self) -> Matrix:
        names = self.schema.east, self.schema.north
        return site_points(self.east.ravel(), self.north.ravel(), self.schema.geographic, names)

    @property
    def x(self) -> Array:
        """East, with longitudes spelt so that no seam runs through the map."""
        return unbroken(self.east) if self.schema.geographic else self.east

    @property
    def squeeze(self) -> float:
        """The length of a unit of east, in units of north."""
        middle = np.radians(self.north.min() + self.north.max()) / 2
        return max(float(np.cos(middle)), 0.1) if self.schema.geographic else 1.0

    @property
    def shape(self) -> float:
        """The map's width over its height, on the ground."""
        width, height = np.ptp(self.x) * self.squeeze, np.ptp(self.north)
        return float(width / height) if width and height else np.inf if width else 1.0

    @property
    def labels(self) -> tuple[str, str]:
        schema = self.schema
        names = [schema.east, schema.north]
        units = {name: schema.units.get(name, "") for name in names}
        if schema.geographic:
            units = {n: "degrees" if u.lower().startswith("rad") else u for n, u in units.items()}
        if schema.geometry is not None:
            if schema.geographic:
                return "longitude", "latitude"
            names = ["east", "north"]
        schema = replace(schema, units=dict(zip(names, units.values(), strict=True)))
        return with_units(schema, names[0]), with_units(schema, names[1])


def _standard(schema: Schema, values: Array, units: str) -> Array:
    values = np.asarray(values, float)
    return in_degrees(values, units) if schema.geographic else values


def _polygons(table: Any, schema: Schema) -> Array | None:
    """Return a table's shapes, unless any is a point or a line."""
    if not holds_shapes(table, schema.geometry):
        return None
    shapes = np.asarray(table[schema.geometry].array)
    kinds = {shape.geom_type for shape in shapes if shape is not None and not shape.is_empty}
    return shapes if kinds <= {"Polygon", "MultiPolygon"} else None
