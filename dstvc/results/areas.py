"""The area that each site stands for, up to a common factor."""

from typing import Any

import numpy as np

from dstvc.arrays import Array
from dstvc.data.places import site_points
from dstvc.data.schema import Schema
from dstvc.errors import InputError
from dstvc.results.labels import unbroken
from dstvc.results.lattice import edges, lattice_of


def site_areas(schema: Schema, east: Array, north: Array, shapes: Any = None) -> Array:
    """Return the areas of the sites' polygons if they have any, and else of their cells."""
    if shapes is not None and (areas := _polygon_areas(shapes, schema.geographic)).any():
        return areas
    return _cell_areas(schema, east, north)


def _polygon_areas(shapes: Any, geographic: bool) -> Array:
    """Return areas on the ellipsoid, which no projection distorts, or else in the plane."""
    import pyproj
    import shapely  # type: ignore[import-untyped, unused-ignore]

    flat = np.nan_to_num(shapely.area(np.asarray(shapes)))
    if shapes.crs is not None and shapes.crs.is_projected:
        shapes = shapes.to_crs(shapes.crs.geodetic_crs)
    elif geographic:
        shapes = shapes.segmentize(1.0)  # a long edge runs along its parallel
    else:
        return np.asarray(flat)
    measure = pyproj.Geod(ellps="WGS84").geometry_area_perimeter
    rings = shapely.normalize(np.asarray(shapes))  # holes then wind against their shells
    return np.array(
        [abs(measure(one)[0]) if a else 0.0 for one, a in zip(rings, flat, strict=True)]
    )


def _cell_areas(schema: Schema, east: Array, north: Array) -> Array:
    """Return the areas of a grid's cells in the shape of its coordinates, and 0 where they lack.

    The coordinates are in degrees if geographic. The grid may be curvilinear, or a list of cells.
    """
    known, areas = np.isfinite(east + north), np.zeros(east.shape)
    x, y = unbroken(east[known]) if schema.geographic else east[known], north[known]
    if not x.size or not (np.ptp(x) or np.ptp(y)):
        return np.asarray(known, float)
    if (grid := lattice_of(x, y)) is not None:
        columns, rows = edges(grid.east), edges(grid.north)
        if schema.geographic:
            # A grid may hold the first meridian twice, and cells that end on a pole.
            middle = (columns[0] + columns[-1]) / 2
            columns = np.clip(columns, middle - 180, middle + 180)
            rows = np.sin(np.radians(np.clip(rows, -90, 90)))
        areas[known] = np.diff(columns)[grid.column] * np.diff(rows)[grid.row]
        return areas
    if east.ndim == 2 and min(east.shape) > 1 and known.all():
        points = site_points(x, y, schema.geographic, (schema.east, schema.north))
        a, b = np.gradient(points.reshape(*east.shape, -1), axis=(0, 1))
        squared = (a * a).sum(axis=-1) * (b * b).sum(axis=-1) - (a * b).sum(axis=-1) ** 2
        return np.asarray(np.sqrt(np.maximum(squared, 0)))
    raise InputError(
        f"weights='area' needs a grid or polygons, and the sites of {schema.east!r} and "
        f"{schema.north!r} are neither. Give their areas as weights, or average over a grid "
        "with at=."
    )
