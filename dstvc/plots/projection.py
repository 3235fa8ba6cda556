"""From the model's coordinates to those that cartopy's axes take. This alone needs cartopy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dstvc.arrays import Array
from dstvc.data.schema import Schema
from dstvc.errors import InputError
from dstvc.results.attributes import grid_mapping

_KILOMETRES = {"km", "kilometer", "kilometers", "kilometre", "kilometres"}


@dataclass(frozen=True)
class Projection:
    """`style` tells an artist what the results of `convert` are, if it is not the axes' own."""

    convert: Callable[[Array, Array], tuple[Array, Array]]
    style: dict[str, Any]


def is_projected(ax: Any) -> bool:
    return bool(ax.name == "cartopy.geoaxes")


def projection_for(ax: Any, schema: Schema, fitted: xr.Dataset | None) -> Projection:
    """Return how to draw on these axes. `fitted` holds the coordinates of the fit's cube."""
    if not is_projected(ax):
        return Projection(_unchanged, {})
    import cartopy.crs  # type: ignore[import-untyped, unused-ignore]
    import pyproj

    system, scale, style = None, 1.0, {"transform": cartopy.crs.PlateCarree()}
    mapping = None if fitted is None else grid_mapping(fitted)
    if schema.geographic and not _is_rotated(schema, fitted):
        return Projection(_unchanged, style)
    if schema.crs is not None:
        system = pyproj.CRS(schema.crs)
    elif fitted is not None and mapping is not None:
        system = pyproj.CRS.from_cf(fitted.variables[mapping].attrs)
        if schema.units.get(schema.east, "").lower() in _KILOMETRES:
            scale = 1000 / system.axis_info[0].unit_conversion_factor
    elif schema.geographic:
        raise InputError(
            f"{schema.east!r} and {schema.north!r} are on a rotated grid, and the fitted data had "
            "no grid_mapping to say where its pole is. Fit with one, or draw on plain axes."
        )
    if system is None:
        return Projection(_unchanged, {})
    to_degrees = pyproj.Transformer.from_crs(system, "OGC:CRS84", always_xy=True).transform

    def convert(x: Array, y: Array) -> tuple[Array, Array]:
        east, north = to_degrees(scale * x, scale * y)
        return np.asarray(east), np.asarray(north)

    return Projection(convert, style)


def _unchanged(x: Array, y: Array) -> tuple[Array, Array]:
    return x, y


def _is_rotated(schema: Schema, fitted: xr.Dataset | None) -> bool:
    if fitted is None or schema.east not in fitted.variables:
        return False
    east, mapping = fitted.variables[schema.east], grid_mapping(fitted)
    kind = None if mapping is None else fitted.variables[mapping].attrs.get("grid_mapping_name")
    # The true longitudes of a rotated grid have two dims.
    return east.attrs.get("standard_name") == "grid_longitude" or (
        kind == "rotated_latitude_longitude" and east.dims == (schema.east,)
    )
