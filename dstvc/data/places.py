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
_PRESSURE = re.compile(r"[hk]?pa|(m|d|milli|deci)?bars?|mb")
_VERTICAL = re.compile(
    r"z|depth[tuvw]?|height|alt(itude)?|elev(ation)?|p?lev(el)?|pres(sure)?|sigma"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


def is_geographic(space: Space, east: Mapping[Any, Any], north: Mapping[Any, Any]) -> bool:
    """Return whether the coordinates, with these attributes, are longitude and latitude."""
    if space.geographic is not None and not space.geographic:
        return False
    roles = _role(space.east, east), _role(str(space.north), north)
    names = space.east, str(space.north)
    for (angle, other), role, attrs in zip((names, names[::-1]), roles, (north, east), strict=True):
        if role and not all(roles) and space.geographic is None and _is_no_angle(other, attrs):
            raise InputError(
                f"{angle!r} is a {role}, but {other!r} is no angle, so they are not a place on the "
                "globe. For a section, scale the two so that a step in either counts the same, "
                f"and give Space({names[0]!r}, {names[1]!r}, geographic=False)."
            )
    if roles[0] == "latitude" or roles[1] == "longitude":
        raise InputError(
            f"Longitude and latitude are swapped in space=({space.east!r}, {space.north!r}). "
            f"East comes first: give ({space.north!r}, {space.east!r})."
        )
    return bool(space.geographic) or any(roles)


def in_degrees(angles: Vector, units: str) -> Vector:
    """Return longitudes or latitudes in degrees. Unstructured model grids store radians."""
    if units.lower() in ("grad", "gon"):  # as some French reference systems have it
        return np.multiply(angles, 0.9, dtype=float)
    return np.degrees(angles, dtype=float) if units.lower().startswith("rad") else angles


def site_points(east: Vector, north: Vector, geographic: bool, names: tuple[str, str]) -> Matrix:
    """Return a row for each site, with NaN where a coordinate is missing or infinite."""
    points = np.column_stack([east, north]).astype(float)
    points[~(np.isfinite(points[:, 0]) & np.isfinite(points[:, 1]))] = np.nan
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


def _is_no_angle(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Return whether a coordinate is evidently a length, a pressure or some other height."""
    units = str(attrs.get("units", "")).lower().replace(" ", "").replace("_", "")
    if _LENGTH.fullmatch(units) or _PRESSURE.fullmatch(units):
        return True
    words = _WORD.findall(f"{name} {attrs.get('standard_name', '')} {attrs.get('axis', '')}")
    return "positive" in attrs or any(_VERTICAL.fullmatch(word.lower()) for word in words)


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
