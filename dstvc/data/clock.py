"""From numbers and dates of any calendar to positions on a time axis."""

import datetime
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from dstvc.arrays import Vector
from dstvc.errors import InputError

_DAY = 86_400_000_000  # microseconds
_FIXED_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366}
_PHASE_DIGITS = 9


@dataclass(frozen=True)
class Clock:
    """How a coordinate tells the time: by "numbers", "durations", "dates" or a cftime calendar.

    `zone` is the time zone of aware dates: a name, or a fixed offset in minutes.
    """

    kind: str
    zone: str | int | None = None

    def __str__(self) -> str:
        if self.kind == "dates":
            return "dates without a time zone" if self.zone is None else "time-zone-aware dates"
        plain = self.kind in ("numbers", "durations")
        return self.kind if plain else f"dates in the {self.kind} calendar"

    @property
    def tzinfo(self) -> Any:
        """The zone as pandas takes it."""
        if isinstance(self.zone, int):
            return datetime.timezone(datetime.timedelta(minutes=self.zone))
        return self.zone

    @property
    def days_in_year(self) -> float:
        return _FIXED_YEARS.get(self.kind, 365.2425)


@dataclass(frozen=True)
class Axis:
    """A time axis. `period` is None if it is linear, and otherwise in days on dates, or "year"."""

    name: str
    coord: str
    clock: Clock
    period: float | str | None

    def positions(self, values: Any) -> Vector:
        """Return the days since 1970, or the numbers themselves; on a cycle, the phase."""
        index = _indexed(values)
        if index.dtype.kind in "iufbMm":
            codes, found = np.where(index.isna(), -1, np.cumsum(index.notna()) - 1), index.dropna()
        else:
            codes, found = index.factorize()  # objects are slow to read, and they repeat
        found = _standard(found, self.coord, self.clock.kind) if len(found) else found
        positions, known = np.full(len(found) + 1, np.nan), np.flatnonzero(found.notna())
        if len(known):  # blank text is missing too
            self.check(found[known])
            positions[known] = self._positions(found[known])
        return np.asarray(positions[codes])

    def standard(self, values: Any) -> pd.Index:
        """Return times, none of them missing, in a plain type and in the axis's own zone."""
        index = _standard(pd.Index(values, tupleize_cols=False), self.coord, self.clock.kind)
        if self.clock.kind == "numbers":
            return pd.Index(np.asarray(index.tolist()))
        return index.tz_convert(self.clock.tzinfo) if getattr(index, "tz", None) else index

    def check(self, values: Any) -> None:
        """Refuse values that tell the time in another way."""
        found = clock_of(values, self.coord)
        if str(found) != str(self.clock):
            raise InputError(
                f"{self.coord!r} holds {found}, but the model's axis has {self.clock}. Convert it."
            )

    def _positions(self, index: pd.Index) -> Vector:
        if self.clock.kind == "numbers":
            numbers = index.to_numpy(float)
            if np.isinf(numbers).any():
                raise InputError(f"{self.coord!r} has infinite values. Drop those observations.")
            return numbers if self.period is None else _phase(numbers, float(self.period))
        ticks = self._ticks(index)
        if self.period is None:
            return ticks / _DAY
        if self.period == "year":
            return _phase(self._share_of_year(index, ticks), 1)
        return _phase(ticks, max(round(float(self.period) * _DAY), 1))

    def _ticks(self, index: pd.Index) -> Vector:
        """Return microseconds since 1970: as they pass, or for a cycle as the local clock runs."""
        if self.clock.kind not in ("dates", "durations"):
            return np.asarray(cftime.date2num(index.to_numpy(), "microseconds since 1970-01-01"))
        if self.clock.zone is not None:
            index = index.tz_convert(self.clock.tzinfo if self.period else "UTC").tz_localize(None)
        return np.asarray(index.as_unit("us").to_numpy().astype(np.int64))

    def _share_of_year(self, index: pd.Index, ticks: Vector) -> Vector:
        """Give each date the same phase in every year. Leap days share 28 February's room."""
        if self.clock.kind in _FIXED_YEARS:
            return ticks / _DAY / self.clock.days_in_year
        if self.clock.kind == "dates":
            local = pd.DatetimeIndex(ticks.astype("datetime64[us]"))
            day, leap = local.day_of_year.to_numpy(), local.is_leap_year
        else:
            day = np.array([date.dayofyr for date in index])
            leap = np.array([date.replace(month=2, day=1).daysinmonth == 29 for date in index])
        days = day - 1 + ticks % _DAY / _DAY
        return np.asarray((days - leap * np.clip((days - 58) / 2, 0, 1)) / 365)


def clock_of(values: Any, name: str) -> Clock:
    """Return how the values tell the time."""
    index = _standard(_indexed(values).dropna(), name)
    if isinstance(index, pd.DatetimeIndex):
        return Clock("dates", _zone(index.tz))
    if isinstance(index, pd.TimedeltaIndex):
        return Clock("durations")
    if pd.api.types.is_numeric_dtype(index.dtype) and index.dtype.kind != "c":
        return Clock("numbers")
    if not len(index):
        raise InputError(f"The time coordinate {name!r} has no value at all. Fill it in.")
    first = index[0]
    if isinstance(first, cftime.datetime):
        return Clock(first.calendar)
    if isinstance(first, datetime.datetime):
        raise _mixed_zones(name)
    raise _no_time(name, first)


def _mixed_zones(name: str) -> InputError:
    return InputError(
        f"{name!r} mixes time zones. Convert it with pd.to_datetime(..., utc=True), and then "
        "to the local zone with .dt.tz_convert."
    )


def _no_time(name: str, value: object) -> InputError:
    return InputError(
        f"{name!r} is a time coordinate, but it holds text or other objects, such as {value!r}. "
        "Convert it with pd.to_datetime or pd.to_numeric. Only ISO 8601 dates, like "
        "'2024-01-31', are read from text."
    )


def _parsed(texts: pd.Index, name: str, calendar: str) -> pd.Index:
    """Return the dates that ISO 8601 text spells: in a cftime calendar, if the axis has one."""
    if calendar not in ("numbers", "durations", "dates"):
        try:
            dates = [xr.date_range(t, periods=1, calendar=calendar, use_cftime=True) for t in texts]
        except ValueError as error:
            raise InputError(f"{name!r} holds text that is no {calendar} date: {error}") from None
        return pd.Index([date[0] for date in dates])
    try:
        return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601"))
    except (ValueError, TypeError):
        wrong = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").isna()
        wrong &= texts != ""
        raise (_no_time(name, texts[wrong][0]) if wrong.any() else _mixed_zones(name)) from None


def _indexed(values: Any) -> pd.Index:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return pd.Index(np.asarray(values, float))
    return pd.Index(values, tupleize_cols=False)


def _standard(index: pd.Index, name: str, calendar: str = "dates") -> pd.Index:
    """Return times, none of them missing, as numbers, NumPy's dates or durations, or objects."""
    if isinstance(index, pd.CategoricalIndex):
        index = index.categories.take(index.codes)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind not in "iufb":
        index = pd.Index(pa.array(index.array).to_pandas(date_as_object=False))
        return _standard(index, name, calendar)
    if len(index) and pd.api.types.infer_dtype(index) == "string":
        return _parsed(index, name, calendar)
    if index.dtype == object:
        kind = pd.api.types.infer_dtype(index)
        if kind == "decimal":
            return index.astype(float)
        if kind == "time":
            return pd.to_timedelta([time.replace(tzinfo=None).isoformat() for time in index])
        index = pd.DatetimeIndex(index) if kind == "date" else pd.Index(index.tolist())
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index


def _zone(zone: Any) -> str | int | None:
    if zone is None:
        return None
    offset: datetime.timedelta | None = zone.utcoffset(None)
    if offset is not None:
        return round(offset.total_seconds() / 60)
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return str(name)
    # dateutil's zones tell their name only as the path of their file.
    path = repr(zone).partition("'")[2].rpartition("'")[0]
    if not path:
        raise InputError(f"The time zone {zone!r} has no name. Convert to one with .tz_convert.")
    return path.rpartition("zoneinfo/")[2]


def _phase(times: Vector, period: float) -> Vector:
    return np.asarray((times % period / period).round(_PHASE_DIGITS) % 1)
