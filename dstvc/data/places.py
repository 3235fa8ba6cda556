"""From a pair of coordinates to points in the plane or on the sphere."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.bases.geometry import on_sphere
from dstvc.errors import InputError
from dstvc.spec.axes import Space

# Whole words of a name, with the prefixes of the common ocean and weather models.
_NAMES = {
    "longitude": re.compile(r"(geo|[crtuvx])?(lons?|longitudes?)|[tux]?long|lng"),
    "latitude": re.compile(r"(geo|[crtuvx])?(lats?|latitudes?)"),
}
_UNITS = {"longitude": {"degreeeast", "degreee"}, "latitude": {"degreenorth", "degreen"}}
_LENGTH = re.compile(r"k?m|(kilo)?met(re|er)s?|ft|.*f(oo|ee)t|miles?")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def is_geographic(space: Space, east: Mapping[Any, Any], north: Mapping[Any, Any]) -> bool:
    """Return whether the coordinates, with these attributes, are longitude and latitude."""
    if space.geographic is not None and not space.geographic:
        return False
    roles = _role(space.east, east), _role(str(space.north), north)
    if roles[0] == "latitude" or roles[1] == "longitude":
        raise InputError(
            f"Longitude and latitude are swapped in space=({space.east!r}, {space.north!r}). "
            f"East comes first: give ({space.north!r}, {space.east!r})."
        )
    return bool(space.geographic) or any(roles)


def in_degrees(angles: Vector, units: str) -> Vector:
    """Return longitudes or latitudes in degrees. Unstructured model grids store radians."""
    return np.degrees(angles, dtype=float) if units.lower().startswith("rad") else angles


def site_points(east: Vector, north: Vector, geographic: bool, names: tuple[str, str]) -> Matrix:
    """Return a row for each site, with NaN where a coordinate is missing or infinite."""
    points = np.column_stack([east, north]).astype(float)
    points[~np.isfinite(points).all(axis=1)] = np.nan
    if not geographic:
        return points
    widest, highest = np.nanmax(np.abs(points), axis=0, initial=0)
    if highest > 90 + 1e-4 or widest > 720:
        name, value, kind = (
            (names[1], highest, "a latitude lies within ±90")
            if highest > 90 + 1e-4
            else (names[0], widest, "a longitude lies within ±360")
        )
        raise InputError(
            f"{name!r} reaches ±{value:g}, but {kind}. If longitude and latitude are swapped, "
            "give longitude first. If the coordinates are projected, give "
            f"Space({names[0]!r}, {names[1]!r}, geographic=False)."
        )
    return on_sphere(points[:, 0], points[:, 1])


def _role(name: str, attrs: Mapping[Any, Any]) -> str | None:
    units = str(attrs.get("units", "")).lower().replace("degrees", "degree")
    units = units.replace("_", "").replace(" ", "")
    standard = str(attrs.get("standard_name", "")).removeprefix("grid_")
    for role in _NAMES:
        if standard == role or units in _UNITS[role]:
            return role
    if standard.startswith("projection_") or _LENGTH.fullmatch(units):
        return None
    words = [word.lower() for word in _WORD.findall(name)]
    described = str(attrs.get("long_name", "")).lower().split()
    roles = [
        role
        for role, pattern in _NAMES.items()
        if role in described or any(map(pattern.fullmatch, words))
    ]
    return roles[0] if len(roles) == 1 else None
