"""Times as users choose them for a picture, and as its x axis shows them."""

import calendar
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.ticker import MaxNLocator

from dstvc.arrays import Vector
from dstvc.data.clock import Axis
from dstvc.data.schema import Schema
from dstvc.errors import InputError, listed, unknown
from dstvc.plots.canvas import LITERAL, room_for_ticks, ticks_that_fit
from dstvc.results.labels import cycle_length, time_values, with_units

_THURSDAY = 3  # 1 January 1970, where every cycle on dates starts


@dataclass(frozen=True)
class Choice:
    """The values given for one name, as positions on each axis that it stands for."""

    labels: list[str]
    positions: dict[int, Vector]


def chosen_times(schema: Schema, time: Any) -> list[Choice]:
    """Read `time=`. A coordinate's name stands for all the axes that read it."""
    coords = list(dict.fromkeys(axis.coord for axis in schema.axes))
    if time is not None and not isinstance(time, Mapping):
        if len(coords) != 1:
            fix = f"Give a mapping whose keys are among {listed(coords)}."
            raise InputError(
                f"time is {time!r}, but the model has {len(coords)} time coordinates. "
                + (fix if coords else "Leave it out.")
            )
        time = {coords[0]: time}
    choices: list[Choice] = []
    for name, given in (time or {}).items():
        axes = [q for q, axis in enumerate(schema.axes) if name in (axis.coord, axis.name)]
        if not axes:
            names = dict.fromkeys([*coords, *(axis.name for axis in schema.axes)])
            raise unknown("time coordinate or axis", name, names)
        values = _parsed(schema.axes[axes[0]], given)
        positions = {q: schema.axes[q].positions(values) for q in axes}
        if not len(values) or np.isnan(positions[axes[0]]).any():
            raise InputError(f"time has a missing value for {name!r}, or none. Give real times.")
        if any(q in earlier.positions for q in axes for earlier in choices):
            raise InputError(f"time sets the axis {name!r} twice. Give a coordinate or its axes.")
        choices.append(Choice([f"{name} = {_text(value)}" for value in values], positions))
    return choices


def positions_in(axis: Axis, coordinate: xr.DataArray) -> xr.Variable:
    """Return the positions of a cube's coordinate, or of one that `diagnose` made in UTC."""
    variable = coordinate.variable
    values = variable.to_index() if variable.ndim == 1 else pd.Index(variable.values.ravel())
    if axis.clock.zone is not None:
        values = pd.to_datetime(values, utc=True)
    return xr.Variable(variable.dims, axis.positions(values).reshape(variable.shape))


def along(ax: Any, schema: Schema, axis: Axis, positions: Vector) -> Any:
    """Set up the x axis for a time axis, and return the x of positions on it."""
    x, name = positions, with_units(schema, axis.coord)
    if axis.period is not None:
        x, name = _on_cycle(ax, axis, positions, with_units(schema, axis.coord))
    elif axis.clock.kind == "dates":
        x = time_values(axis, positions)
        zone = _zone(axis)
        x = x if zone is None else x.tz_localize(None).to_numpy()
        most = max(room_for_ticks(ax, 4), 5)
        locator = dates.AutoDateLocator(zone, minticks=(most - 1) // 2, maxticks=most)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))  # type: ignore[no-untyped-call]
    elif axis.clock.kind == "durations":
        name = f"{axis.coord} (days)"
    elif axis.clock.kind != "numbers":
        x, name = 1970 + positions / axis.clock.days_in_year, f"{axis.coord} (year)"
        _calendar_ticks(ax, axis, positions)
    else:
        whole = bool(np.ptp(x) >= 3 or (x == np.rint(x)).all())
        ticks_that_fit(ax, len(f"{np.abs(x).max():.0f}") + 2 * (not whole), whole=whole)
        ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_xlabel(name, **LITERAL)
    ax.margins(x=0)
    return x


def cycle_start(axis: Axis) -> float:
    """Return the phase that a picture starts at: 0, but for a week Monday."""
    return 1 - _THURSDAY / 7 if axis.clock.kind == "dates" and axis.period == 7 else 0.0


def _calendar_ticks(ax: Any, axis: Axis, positions: Vector) -> None:
    """Mark an axis of fractional years: by whole years, or on a short one by months or days."""
    year = axis.clock.days_in_year
    if np.ptp(positions) >= 3 * year:
        ticks_that_fit(ax, 4, whole=True)
        ax.ticklabel_format(axis="x", useOffset=False)
        return
    days = np.arange(np.ceil(positions.min()), np.floor(positions.max()) + 1)
    if len(days) < 2:
        days = np.unique([positions.min(), positions.max()])
    labels = np.array([_text(date) for date in time_values(axis, days)])
    if (firsts := np.char.endswith(labels, "-01")).sum() >= 3:
        days, labels = days[firsts], np.array([text[:-3] for text in labels[firsts]])
    least = len(days) / room_for_ticks(ax, len(labels[0]))
    step = next((n for n in (1, 2, 3, 6, 12) if n >= least), int(np.ceil(least)))
    ax.set_xticks(1970 + days[::step] / year, labels[::step])


def _on_cycle(ax: Any, axis: Axis, phases: Vector, name: str) -> tuple[Vector, str]:
    length = cycle_length(axis)
    if axis.period == "year":
        ax.set_xticks(np.arange(12) / 12, calendar.month_abbr[1:])
        length, name = 1, f"{axis.name} (time of year)"
    elif cycle_start(axis):
        ax.set_xticks(np.arange(7), list(calendar.day_abbr))
        name = f"{axis.name} (day of the week)"
    elif axis.clock.kind == "numbers":
        name += f", in its cycle of {length:g}"
    elif length <= 2:
        length, name = 24 * length, f"{axis.name} (hours)"
        ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 3, 6, 10]))
    else:
        name = f"{axis.name} (days)"
    ax.set_xlim(0, length)
    return (phases - cycle_start(axis)) * length, name


def _parsed(axis: Axis, given: Any) -> pd.Index:
    """Return an index of the values, with text read as the axis's kind of time."""
    if not isinstance(given, pd.Index | pd.Series):
        given = list(given) if isinstance(given, list | tuple | range) else np.ravel(given)
    values, clock = pd.Index(given), axis.clock
    if clock.kind != "numbers" and len(values) and all(isinstance(v, str) for v in values):
        try:
            if clock.kind == "durations":
                return pd.to_timedelta(values)
            values = pd.DatetimeIndex([pd.Timestamp(value) for value in values])
            if clock.kind != "dates":
                return pd.Index([_in_calendar(clock.kind, value) for value in values])
        except ValueError as error:
            raise InputError(
                f"time has text for {axis.coord!r} that is not among its {clock}: {error}."
            ) from None
    if clock.zone is not None and isinstance(values, pd.DatetimeIndex) and values.tz is None:
        return values.tz_localize(_zone(axis))
    return values


def _in_calendar(name: str, at: pd.Timestamp) -> Any:
    return cftime.datetime(at.year, at.month, at.day, at.hour, at.minute, at.second, calendar=name)


def _zone(axis: Axis) -> Any:
    zone = axis.clock.zone
    return datetime.timezone(datetime.timedelta(minutes=zone)) if isinstance(zone, int) else zone


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime | cftime.datetime):
        return str(value.strftime("%Y-%m-%d %H:%M")).removesuffix(" 00:00")
    return f"{value:.10g}" if isinstance(value, float) else str(value)
