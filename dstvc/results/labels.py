"""From the points and positions that tiles hold back to coordinates that people read."""

from typing import Any

import cftime
import numpy as np
import pandas as pd

from dstvc.arrays import Array, Matrix, Vector
from dstvc.data.clock import Axis
from dstvc.data.schema import Schema
from dstvc.families import FAMILIES


def site_coordinates(schema: Schema, sites: Matrix) -> tuple[Vector, Vector]:
    """Return east and north."""
    if not schema.geographic:
        return sites[:, 0], sites[:, 1]
    east = np.degrees(np.arctan2(sites[:, 1], sites[:, 0]))
    north = np.degrees(np.arctan2(sites[:, 2], np.hypot(sites[:, 0], sites[:, 1])))
    return unbroken(east).round(8), north.round(8)


def unbroken(longitude: Array) -> Array:
    """Return the longitudes, respelt if they run across the seam at 0° or at 180°."""
    known = np.isfinite(longitude)
    for other in longitude % 360, (longitude + 180) % 360 - 180:
        if known.any() and np.ptp(other[known]) < 0.9 * np.ptp(longitude[known]):
            return np.asarray(other)
    return longitude


def time_values(axis: Axis, positions: Vector) -> Any:
    """Return a linear axis's numbers, durations or dates. Aware dates are in UTC."""
    if axis.clock.kind == "numbers":
        return positions
    # As days in a float64, a date of our era is good to a microsecond or so.
    ticks = 10 * np.rint(positions * 8_640_000_000).astype(np.int64)
    if axis.clock.kind == "durations":
        return ticks.astype("timedelta64[us]")
    if axis.clock.kind != "dates":
        return cftime.num2date(ticks, "microseconds since 1970-01-01", axis.clock.kind)
    dates = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
    return dates.to_numpy() if axis.clock.zone is None else dates.tz_localize("UTC")


def cycle_length(axis: Axis) -> float:
    """Return a cyclic axis's period: in days, unless its coordinate holds numbers."""
    return axis.clock.days_in_year if axis.period == "year" else float(axis.period or 0)


def with_units(schema: Schema, name: str) -> str:
    units = schema.units.get(name, "1").replace("degrees_", "degrees ")
    return name if units in ("", "1") else f"{name} ({units})"


def coefficient_units(schema: Schema, variable: str) -> str:
    """Return the units of a variable's coefficient, or nothing if they are not known."""
    link = FAMILIES[schema.family].link.units
    above = link or schema.units.get(schema.y, "")
    if not above or variable not in schema.x or variable in schema.labelled:
        return above
    below = schema.units.get(variable, "unit")
    below = f"({below})" if " " in below.strip() or "/" in below else below
    return above if below in ("", "1") else f"{above} per {below}"
