"""How users describe space and the time axes."""

import datetime
from collections.abc import Iterable, Sequence, Set
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from dstvc.bases.geometry import KERNELS
from dstvc.bases.moran import SPECTRA
from dstvc.errors import InputError, gigabytes, unknown
from dstvc.spec.names import as_name
from dstvc.spec.neighbours import Neighbours

MOST_RANK = 4000
NAMED_DAYS = {"day": 1.0, "week": 7.0, "year": 365.2425}

Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64


@dataclass(frozen=True)
class Space:
    """Where the sites are.

    Parameters
    ----------
    east, north
        Names of the two coordinates: projected, in any one unit, or longitude and latitude. Or
        one name alone: a GeoDataFrame's column of points or polygons.
    geographic
        Whether they are degrees. By default their CRS, CF attributes or names decide.
    kernel
        ``"exponential"``, ``"gaussian"`` or ``"spherical"``.
    range
        The kernel's range, in the coordinates' unit, or in km if geographic. By default it comes
        from the spacing of the sites.
    rank
        The most basis vectors to keep.
    spectrum
        ``"positive"`` keeps the positively autocorrelated vectors, ``"full"`` keeps all, and
        ``"auto"`` lets the likelihood choose on a short axis.
    neighbours
        A sparse matrix or a libpysal graph, in place of the kernel. A matrix has a row for each
        site, in the order in which they first occur in the data. A graph's ids may instead be the
        data's index or one of its columns.
    """

    east: str
    north: str | None = None
    _: KW_ONLY
    geographic: bool | None = None
    kernel: str = "exponential"
    range: float | None = None
    rank: int | None = None
    spectrum: str = "auto"
    neighbours: Any = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "east", as_name(self.east, "east coordinate"))
        if self.north is not None:
            object.__setattr__(self, "north", as_name(self.north, "north coordinate"))
        _check_basis(self, "space")
        if self.geographic not in (None, True, False):
            raise InputError(f"geographic is {self.geographic!r}. Give True, False or None.")
        if self.east == self.north:
            raise InputError(f"space names {self.east!r} twice. Give two coordinates.")
        if self.range is not None and measure(self.range, "range of space")[1]:
            raise InputError(f"The range of space must be a number, not {self.range!r}.")
        if self.neighbours is not None:
            Neighbours.of(self.neighbours)
            if self.range is not None or self.kernel != "exponential":
                raise InputError("neighbours takes the kernel's place. Leave out kernel and range.")


@dataclass(frozen=True)
class Linear:
    """A time axis that runs on.

    Parameters
    ----------
    coord
        The name of a coordinate that holds numbers or dates.
    name
        The axis's name in processes. By default that of the coordinate.
    kernel, range, rank, spectrum
        As in `Space`. On dates, `range` is a timedelta, ``"day"``, ``"week"`` or ``"year"``.
    """

    coord: str
    _: KW_ONLY
    name: str | None = None
    kernel: str = "exponential"
    range: Length | None = None
    rank: int | None = None
    spectrum: str = "auto"

    def __post_init__(self) -> None:
        _check_time(self)


@dataclass(frozen=True)
class Cyclic:
    """A time axis that repeats.

    Parameters
    ----------
    coord
        The name of a coordinate that holds numbers or dates.
    period
        On numbers, a number. On dates, a timedelta, ``"day"``, ``"week"`` or ``"year"``.
    name
        The axis's name in processes. By default the coordinate and the period: ``"hour_24"``.
    kernel, range, rank, spectrum
        As in `Linear`.
    """

    coord: str
    period: Length
    _: KW_ONLY
    name: str | None = None
    kernel: str = "exponential"
    range: Length | None = None
    rank: int | None = None
    spectrum: str = "auto"

    def __post_init__(self) -> None:
        _check_time(self)
        measure(self.period, f"period of {self.coord!r}")


TimeAxis: TypeAlias = Linear | Cyclic


def measure(length: object, what: str) -> tuple[float, bool]:
    """Return a positive length, in days if it is a duration, and whether it is one."""
    if isinstance(length, str) and length in NAMED_DAYS:
        return NAMED_DAYS[length], True
    if isinstance(length, Real) and not isinstance(length, np.timedelta64 | bool):
        size, duration = float(length), False
    else:
        try:
            if _lacks_unit(length):
                raise ValueError(length)
            size, duration = pd.Timedelta(length) / pd.Timedelta(days=1), True
        except (ValueError, TypeError):
            raise InputError(
                f"The {what} is {length!r}. Give a number, a timedelta, 'day', 'week' or 'year'."
            ) from None
    if not 0 < size < np.inf:
        raise InputError(f"The {what} is {length!r}, but it must be positive and finite.")
    return size, duration


def axis_name(axis: TimeAxis) -> str:
    if axis.name is not None:
        return axis.name
    if isinstance(axis, Linear):
        return str(axis.coord)
    if isinstance(axis.period, str):
        return f"{axis.coord}_{axis.period}"
    size, duration = measure(axis.period, "period")
    if not duration:
        return f"{axis.coord}_{size:g}"
    units = {"d": 1, "h": 24, "min": 1440, "s": 86400}
    unit = next((u for u, n in units.items() if round(size * n, 9) % 1 == 0), "s")
    return f"{axis.coord}_{size * units[unit]:g}{unit}"


def as_space(space: Space | str | Sequence[str]) -> Space:
    if isinstance(space, Space):
        return space
    if isinstance(space, str):
        return Space(space)
    names = [] if isinstance(space, Set) or not isinstance(space, Iterable) else list(space)
    if len(names) not in (1, 2):
        raise not_a_space(space)
    return Space(*names)


def not_a_space(space: object) -> InputError:
    return InputError(
        f"space is {space!r}. Give the names of two coordinates, east and north, or a Space, or "
        "the name of a GeoDataFrame's geometry column."
    )


def as_axes(time: TimeAxis | str | Sequence[TimeAxis | str] | None) -> tuple[TimeAxis, ...]:
    """Return the time axes. A bare name stands for a linear axis."""
    several = isinstance(time, Iterable) and not isinstance(time, str) and not hasattr(time, "ndim")
    given = [] if time is None else cast(Iterable[object], time) if several else [time]
    axes = tuple(map(_as_axis, given))
    names = [axis_name(axis) for axis in axes]
    for name in names:
        if name == "space" or name.startswith("space:"):
            raise InputError(f"A time axis cannot be named {name!r}. Give it another name=.")
        if names.count(name) > 1:
            raise InputError(f"Two time axes are named {name!r}. Give one of them another name=.")
    return axes


def _as_axis(axis: object) -> TimeAxis:
    if isinstance(axis, Linear | Cyclic):
        return axis
    if isinstance(axis, str | Integral) or hasattr(axis, "ndim"):
        return Linear(as_name(axis, "time coordinate"))
    raise InputError(f"time holds {axis!r}. Give Linear or Cyclic axes.")


def _lacks_unit(length: object) -> bool:
    """Return whether pandas would guess a unit for it: nanoseconds, or minutes for months."""
    if isinstance(length, np.timedelta64):
        return np.datetime_data(length.dtype)[0] == "generic"
    if isinstance(length, str):
        return "".join(filter(str.isalpha, length)).lower() in ("", "m")
    return length is None or isinstance(length, bool)


def _check_time(axis: TimeAxis) -> None:
    object.__setattr__(axis, "coord", as_name(axis.coord, "time coordinate"))
    if axis.name is not None and not (isinstance(axis.name, str) and axis.name):
        raise InputError(f"The axis on {axis.coord!r} is named {axis.name!r}. Give some text.")
    _check_basis(axis, repr(axis.coord))


def _check_basis(axis: Space | TimeAxis, label: str) -> None:
    if axis.kernel not in KERNELS:
        raise unknown("kernel", axis.kernel, KERNELS)
    if axis.spectrum not in SPECTRA:
        raise unknown("spectrum", axis.spectrum, SPECTRA)
    if axis.range is not None:
        measure(axis.range, f"range of {label}")
    if axis.rank is None:
        return
    if not isinstance(axis.rank, Integral) or isinstance(axis.rank, bool) or axis.rank < 1:
        raise InputError(f"The rank of {label} is {axis.rank!r}. Give a positive whole number.")
    if axis.rank > MOST_RANK:
        raise InputError(
            f"The rank of {label} is {axis.rank:,}, and the limit is {MOST_RANK:,}: the basis "
            f"would take {gigabytes(12 * int(axis.rank) ** 2)} to build. Lower the rank."
        )
