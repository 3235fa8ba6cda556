"""What the survey finds that can be fitted, but is probably not what was meant."""

import re

import numpy as np

from dstvc.arrays import Vector
from dstvc.data.cube import Cube
from dstvc.data.panel import Panel
from dstvc.data.schema import Schema
from dstvc.errors import InputError, warn
from dstvc.families import FAMILIES
from dstvc.families.links import IDENTITY, LOGIT
from dstvc.fitting.codes import date_layout, strays
from dstvc.fitting.extent import left_out
from dstvc.passes.survey import Survey

_WIDEST_OFFSET = 30.0  # exposures would differ by a factor of 10¹³
_WIDE_OFFSET = 10.0  # the same for one that the response follows as an exposure
_LARGEST_OFFSET = 100.0  # no exposure is 10⁴³
_CLEAR_GAIN = 10.0  # in the log-likelihood
_LOGGED = re.compile(r"log|(?<![a-z])ln", re.IGNORECASE)


def warn_of_doubts(survey: Survey, panel: Panel) -> None:
    _check_offset(survey, panel.schema)
    _warn_of_losses(survey, panel)
    _warn_of_strays(survey, panel.schema)
    _warn_of_dates(survey, panel)


def _warn_of_losses(survey: Survey, panel: Panel) -> None:
    """Warn if most responses are left out. A weight of zero leaves a cell out on purpose."""
    schema = panel.schema
    responses = int(survey.total("with y", schema.y))
    wanted = responses - int(survey.total("weightless", schema.weights or ""))
    if 2 * survey.count >= wanted:
        return
    causes = ", ".join(f"{name!r} in {n:,}" for name, n in left_out(survey, panel).items())
    warn(
        f"Only {survey.count:,} of the {responses:,} values of {schema.y!r} are fitted, for want "
        f"of {causes}. If the variables were merged, their coordinates may differ (float32 and "
        "float64, or the first and the last day of a month): align them. If the gaps are real, "
        f"set {schema.y!r} to NaN there, or drop those rows."
    )


def _warn_of_strays(survey: Survey, schema: Schema) -> None:
    for name, extremes in survey.extremes.items():
        if (found := strays(extremes)) is not None:
            codes, (low, high) = found
            count, shown = int(codes.counts.sum()), " or ".join(f"{v:g}" for v in codes.values)
            warn(
                f"{name!r} is {shown} in {count:,} cell{'s' * (count != 1)}, far from all its "
                f"other values ({low:.4g} to {high:.4g}), and is fitted so. If that is a code "
                "for missing, set it to NaN, or declare it in _FillValue or valid_range."
            )


def _warn_of_dates(survey: Survey, panel: Panel) -> None:
    axes = panel.schema.axes
    for coord in dict.fromkeys(axis.coord for axis in axes if axis.clock.kind == "numbers"):
        numbers = _time_numbers(survey, panel, coord)
        if (found := date_layout(numbers)) is None:
            continue
        cyclic = any(axis.period for axis in axes if axis.coord == coord)
        # Within one year the months are in step, and so are the days within one month.
        layout, form = found
        if cyclic or np.ptp(numbers // (1000 if layout == "YYYYDDD" else 100)):
            text = "values.astype(str)" + " + '1'" * (layout == "YYYYWW")
            warn(
                f"{coord!r} looks like dates written as {layout}, such as {numbers[0]:.0f}, but "
                "is read as plain numbers, whose steps are uneven and whose cycles are not the "
                f"calendar's. Convert it with pd.to_datetime({text}, format={form!r})."
            )


def _time_numbers(survey: Survey, panel: Panel, coord: str) -> Vector:
    """Return distinct values of a time coordinate, of which a cycle alone has kept the phases."""
    axes = panel.schema.axes
    linear = [q for q, axis in enumerate(axes) if axis.coord == coord and axis.period is None]
    if linear:
        values = survey.times.points[:, linear[0]]
    elif isinstance(panel, Cube):
        variable = panel.data.variables[coord]
        values = variable.isel(dict.fromkeys(variable.dims, slice(2048))).values
    else:
        values = np.empty(0) if survey.time_roster is None else survey.time_roster.rows[coord]
    numbers = np.unique(np.asarray(values, float))
    return np.asarray(numbers[np.isfinite(numbers)])


def _check_offset(survey: Survey, schema: Schema) -> None:
    """Refuse an exposure that cannot be a logarithm, and warn of one that does not seem to be."""
    name = schema.offset
    link = FAMILIES[schema.family].link
    if name is None or link is IDENTITY:
        return
    low, high = survey.extremes[name].values[[0, -1]]
    found = f"The offset {name!r} runs from {low:.4g} to {high:.4g}"
    if link is LOGIT:
        if low >= 0 and high > _WIDEST_OFFSET:
            raise InputError(f"{found}, but it is added to the log odds. Trials go in weights=.")
        return
    unlogged = low > 0 and _fits_as_exposure(survey, schema)
    fix = f"If it is an exposure, give its log, as in np.log(data[{name!r}])."
    widest = _WIDE_OFFSET if unlogged else _WIDEST_OFFSET
    if high > _LARGEST_OFFSET or (low >= 0 and high - low > widest):
        raise InputError(f"{found}, but it is added to the log of the mean. {fix}")
    if unlogged and not _LOGGED.search(name):
        warn(f"{found}, and {schema.y!r} follows it more closely than its exponential. {fix}")


def _fits_as_exposure(survey: Survey, schema: Schema) -> bool:
    """Return whether a mean in proportion to the offset beats its exponential, and a constant.

    With a free intercept, Poisson's likelihood of an exposure e is Σ y log e − Σ y · log Σ e.
    """
    total = survey.responses.total
    events, constant = total("y"), -total("y") * np.log(total("weight"))
    as_given = total("y offset") - events * np.log(total("exposure"))
    logged = total("y log offset") - events * np.log(total("offset"))
    # An amount has units, which its variance over its mean turns into events.
    moments = survey.moments[schema.y]
    unit = moments.squares / moments.count / moments.mean if FAMILIES[schema.family].scaled else 1
    return bool(logged > max(constant, as_given) + _CLEAR_GAIN * unit)
