"""Which variables play which part, and how each is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from dstvc.axes import Cyclic, Space, TimeAxis, axis_name, measure
from dstvc.data.clock import Axis, Clock, clock_of
from dstvc.data.places import is_geographic
from dstvc.data.values import is_labelled, label_of, not_numbers
from dstvc.errors import InputError, unknown
from dstvc.families import family_named

INTERCEPT = "Intercept"


class Source(Protocol):
    """A Dataset or a table, before anything is read from it."""

    def names(self) -> list[Any]: ...

    def attrs(self, name: str) -> Mapping[Any, Any]: ...

    def sample(self, name: str) -> Any:
        """Return a flat array of the variable's type: with values if the type does not tell."""


@dataclass(frozen=True)
class Schema:
    """`labelled` maps each categorical covariate to its declared levels, or to None for text."""

    y: str
    x: tuple[str, ...]
    weights: str | None
    offset: str | None
    family: str
    east: str
    north: str
    geographic: bool
    axes: tuple[Axis, ...]
    labelled: dict[str, tuple[str, ...] | None]
    units: dict[str, str]

    @property
    def variables(self) -> list[str]:
        """The names of all but the coordinates."""
        given = (self.y, *self.x, self.weights, self.offset)
        return list(dict.fromkeys(name for name in given if name is not None))


def require(source: Source, kind: str, name: object) -> None:
    if not any(isinstance(name, type(known)) and name == known for known in source.names()):
        if hasattr(name, "shape") and not isinstance(name, str):
            raise InputError(f"The {kind} is an array. Put it in the data, and give its name.")
        raise unknown(kind, name, source.names())


def describe(
    source: Source,
    y: str,
    x: str | Sequence[str] | None,
    space: Space,
    time: tuple[TimeAxis, ...],
    weights: str | None,
    offset: str | None,
    family: str,
) -> Schema:
    """Return the schema, or refuse what names and types already show to be wrong."""
    family_named(family)
    x = () if x is None else (x,) if isinstance(x, str) else tuple(x)
    if any(isinstance(name, str) and name == INTERCEPT for name in x):
        raise InputError(
            f"A covariate cannot be named {INTERCEPT!r}: the intercept is always there, under that "
            "name. Leave it out of x, or rename it."
        )
    numeric = [("response", y), ("coordinate", space.east), ("coordinate", space.north)]
    numeric += [(k, n) for k, n in (("weights", weights), ("offset", offset)) if n is not None]
    others = [("covariate", name) for name in x] + [("coordinate", axis.coord) for axis in time]
    for kind, name in numeric + others:
        require(source, kind, name)
    for _, name in numeric:
        if is_labelled(source.sample(name), name):
            raise not_numbers(name)
    for name in x:
        if name == y or x.count(name) > 1:
            role = "the response and a covariate" if name == y else "in x twice"
            raise InputError(f"{name!r} is {role}. Name it once.")
    samples = {name: source.sample(name) for name in x}
    return Schema(
        y,
        x,
        weights,
        offset,
        family,
        space.east,
        space.north,
        is_geographic(space, source.attrs(space.east), source.attrs(space.north)),
        tuple(_axis(axis, clock_of(source.sample(axis.coord), axis.coord)) for axis in time),
        {name: _declared(s) for name, s in samples.items() if is_labelled(s, name)},
        {
            n: str(source.attrs(n)["units"])
            for _, n in numeric + others
            if "units" in source.attrs(n)
        },
    )


def time_range(given: TimeAxis, axis: Axis) -> float | None:
    """Return the kernel's range in the unit of the axis's positions."""
    if given.range is None:
        return None
    size = _length(given, "range", axis.clock)
    return size / _length(given, "period", axis.clock) if isinstance(given, Cyclic) else size


def _axis(given: TimeAxis, clock: Clock) -> Axis:
    period: float | str | None = None
    if isinstance(given, Cyclic):
        period = _length(given, "period", clock)
        if isinstance(given.period, str) and given.period == "year" and clock.kind != "durations":
            period = "year"
    axis = Axis(axis_name(given), given.coord, clock, period)
    time_range(given, axis)
    return axis


def _length(given: TimeAxis, field: str, clock: Clock) -> float:
    value = getattr(given, field)
    size, duration = measure(value, field)
    if duration == (clock.kind == "numbers"):
        fix = (
            "Give a number in the same unit, or convert the coordinate to dates."
            if duration
            else "Give a timedelta, 'day', 'week' or 'year'."
        )
        raise InputError(f"{given.coord!r} holds {clock}, but its {field} is {value!r}. {fix}")
    return clock.days_in_year if isinstance(value, str) and value == "year" else size


def _declared(sample: Any) -> tuple[str, ...] | None:
    if isinstance(sample.dtype, pd.CategoricalDtype):
        return tuple(map(label_of, sample.dtype.categories))
    return None
