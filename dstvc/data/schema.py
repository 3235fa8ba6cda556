"""Which variables play which part, and how each is read."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

from dstvc.data.clock import Axis, Clock, clock_of
from dstvc.data.places import is_geographic
from dstvc.data.values import is_labelled, not_numbers
from dstvc.errors import InputError
from dstvc.families import family_named
from dstvc.spec.axes import Cyclic, Space, TimeAxis, axis_name, measure, not_a_space
from dstvc.spec.effects import Covariates, Groups, as_groups, split_smooths
from dstvc.spec.names import as_name, as_names

INTERCEPT = "Intercept"

Box: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]  # the lowest and the highest corner


class Source(Protocol):
    """A Dataset or a table, before anything is read from it."""

    def names(self) -> list[Any]: ...

    def attrs(self, name: str) -> Mapping[Any, Any]: ...

    def sample(self, name: str) -> Any:
        """Return a flat array of the variable's type: with values if the type does not tell."""

    def levels(self, name: str) -> tuple[str, ...] | None:
        """Return the levels whose order is declared, or None if it is not declared categorical."""

    def shapes(self, name: str) -> Any:
        """Return an empty geopandas array with the column's CRS, or None if it holds no shapes."""

    def absent(self, kind: str, name: str) -> InputError:
        """Return the error for a name that is not there."""


@dataclass(frozen=True)
class Bounds:
    """Boxes round the fitted sites, each axis's times and each covariate, as tiles hold them."""

    sites: Box | None
    times: dict[str, Box]
    covariates: dict[str, Box]


@dataclass(frozen=True)
class Schema:
    """`labelled` maps each categorical covariate to its declared levels, or to None for text.

    With a `geometry` column, east and north are its centroids in the `crs`, which is WKT.
    `replicates` are the dims of a cube that repeat each cell. `smooths` has the rank of each
    covariate that is a curve, and `groups` the covariates with a random slope in each group.

    The survey settles the rest: weights up to `least_weight` in size are zero, none counts for more
    than `most_weight`, and the valid range of an `unranged` variable is ignored.
    """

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
    geometry: str | None = None
    crs: str | None = None
    replicates: tuple[str, ...] = field(default=(), compare=False)
    least_weight: float = field(default=0.0, compare=False)
    most_weight: float = field(default=float("inf"), compare=False)
    unranged: tuple[str, ...] = field(default=(), compare=False)
    bounds: Bounds | None = field(default=None, compare=False)
    smooths: dict[str, int] = field(default_factory=dict)
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def key(self, group: str) -> str:
        """Return what a tile calls a group's labels, whose numbers may play another part too."""
        return f"{group}\0labels" if group in (*self.x, self.weights, self.offset) else group

    @property
    def variables(self) -> list[str]:
        """The names of all but the coordinates."""
        given = (self.y, *self.x, self.weights, self.offset, *self.groups)
        return list(dict.fromkeys(name for name in given if name is not None))


def require(source: Source, kind: str, name: str) -> None:
    """Refuse a name that does not stand for one variable."""
    count = source.names().count(name)
    if not count:
        raise source.absent(kind, name)
    if count > 1:
        raise InputError(f"Two columns are named {name!r}. Drop or rename one.")


def describe(
    source: Source,
    y: str,
    x: Covariates | None,
    space: Space,
    time: tuple[TimeAxis, ...],
    weights: str | None,
    offset: str | None,
    family: str,
    replicates: str | Sequence[str] | None = (),
    groups: Groups | None = (),
) -> Schema:
    """Return the schema, or refuse what names and types already show to be wrong."""
    family_named(family)
    y, (x, smooths), slopes = as_name(y, "response"), split_smooths(x), as_groups(groups)
    weights = None if weights is None else as_name(weights, "weight")
    offset = None if offset is None else as_name(offset, "offset")
    _check_covariates(y, x)
    pair = [] if space.north is None else [space.east, space.north]
    numeric = [("response", y), *(("coordinate", name) for name in pair)]
    numeric += [(k, n) for k, n in (("weights", weights), ("offset", offset)) if n is not None]
    others = [("covariate", name) for name in x] + [("coordinate", axis.coord) for axis in time]
    for kind, name in numeric + others + [("group", name) for name in slopes]:
        require(source, kind, name)
    for _, name in numeric:
        if is_labelled(sample := source.sample(name), name):
            raise not_numbers(name, sample)
    geometry, crs = None, None
    if pair:
        geographic = is_geographic(space, *map(source.attrs, pair))
    else:
        geometry, crs = space.east, _crs(source, space.east)
        pair = [f"{geometry}_x", f"{geometry}_y"]
        for name in {name for _, name in numeric + others}.intersection(pair):
            raise InputError(f"The centroids of {geometry!r} need the name {name!r}. Rename it.")
        given = space.geographic
        geographic = bool(crs is not None and crs.is_geographic if given is None else given)
    axes = tuple(_axis(axis, clock_of(source.sample(axis.coord), axis.coord)) for axis in time)
    labelled = {
        name: levels
        for name in x
        if (levels := source.levels(name)) is not None or is_labelled(source.sample(name), name)
    }
    attrs = {name: source.attrs(name) for _, name in numeric + others}
    units = {name: str(given["units"]) for name, given in attrs.items() if "units" in given}
    if crs is not None:
        units |= {name: axis.unit_name for name, axis in zip(pair, crs.axis_info, strict=False)}
    _check_effects(y, x, labelled, smooths, slopes)
    return Schema(
        y, x, weights, offset, family, pair[0], pair[1], geographic, axes, labelled, units,
        geometry, None if crs is None else crs.to_wkt(), as_names(replicates, "replicate"),
        smooths=smooths, groups=slopes,
    )  # fmt: skip


def time_range(given: TimeAxis, axis: Axis) -> float | None:
    """Return the kernel's range in the unit of the axis's positions."""
    if given.range is None:
        return None
    size = _length(given, "range", axis.clock)
    return size / _length(given, "period", axis.clock) if isinstance(given, Cyclic) else size


def _crs(source: Source, name: str) -> Any:
    """Return the CRS of a column of shapes, or None if it declares none."""
    shapes = source.shapes(name) if source.names().count(name) == 1 else None
    if shapes is None:
        raise not_a_space(name)
    return shapes.crs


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


def _check_effects(
    y: str,
    x: tuple[str, ...],
    labelled: Collection[str],
    smooths: Collection[str],
    groups: dict[str, tuple[str, ...]],
) -> None:
    for name in set(smooths).intersection(labelled):
        raise InputError(
            f"Smooth({name!r}) needs numbers, and {name!r} holds text or categories. Convert it "
            "with pd.to_numeric, or give it as a plain covariate or in groups=."
        )
    for name, slopes in groups.items():
        if name == y or name in labelled:
            role = (
                "the response"
                if name == y
                else "a category in x, with a fixed level for each label"
            )
            raise InputError(f"{name!r} is in groups=, and is also {role}. Name it once.")
        for slope in slopes:
            found = f"The group {name!r} has a random slope on {slope!r}, which is"
            if slope not in x:
                raise InputError(f"{found} not in x. Add it there, so that the slopes have a mean.")
            if slope in labelled or slope == name:
                raise InputError(f"{found} labels. Give a covariate of numbers, or of 0 and 1.")


def _check_covariates(y: str, x: tuple[str, ...]) -> None:
    if INTERCEPT in x:
        raise InputError(
            f"A covariate cannot be named {INTERCEPT!r}: the intercept is always there, under that "
            "name. Leave it out of x, or rename it."
        )
    for name, count in Counter(x).items():
        if name == y or count > 1:
            role = "the response and a covariate" if name == y else "in x twice"
            raise InputError(f"{name!r} is {role}. Name it once.")
