"""A coefficient along a time axis."""

from typing import Any

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.bases.points import NOWHERE
from dstvc.data.schema import Schema
from dstvc.errors import InputError, unknown
from dstvc.model.layout import SPACE
from dstvc.plots.canvas import LITERAL, panels
from dstvc.plots.sites import Sites
from dstvc.plots.times import along, chosen_times, cycle_start, positions_in
from dstvc.plots.values import Coefficient
from dstvc.results.fit import Fitted, _level
from dstvc.results.labels import cycle_length
from dstvc.results.profile import cycles_along, observed_positions

_MOST_REPEATS = 50  # a cycle that repeats more often would be a smear


def coefficient_curve(
    fit: Fitted,
    name: str,
    axis_name: str | None,
    site: Any,
    time: Any,
    level: float,
    simultaneous: bool,
    ax: Any,
) -> Any:
    schema = fit._model.design.coding.schema
    coefficient, level, names = Coefficient(fit, name), _level(level), [a.name for a in schema.axes]
    if not names:
        raise InputError("The model has no time axis to draw along. Use plot.map.")
    if axis_name is not None and axis_name not in names:
        raise unknown("time axis", axis_name, names)
    q = 0 if axis_name is None else names.index(axis_name)
    axis, notes = schema.axes[q], []
    columns: dict[int, Vector] = {}
    for choice in chosen_times(schema, time):
        if q in choice.positions and axis.period is None:
            order = np.argsort(choice.positions[q])
            columns |= {r: positions[order] for r, positions in choice.positions.items()}
        elif len(choice.labels) == 1:
            columns |= {r: positions for r, positions in choice.positions.items() if r != q}
            notes += choice.labels
        else:
            raise InputError(
                f"time has several values for an axis other than a linear {axis.name!r}, from "
                f"{choice.labels[0]} on. Give one, and call again with ax= for another curve."
            )
    if q not in columns:
        columns = _whole_axis(fit, q) | columns
    times = np.zeros((len(columns[q]), len(names)))
    for r, positions in columns.items():
        times[:, r] = positions % 1 if schema.axes[r].period else positions
    kept, sites = list(columns) + [SPACE] * (site is not None), _site(schema, site)
    estimate = coefficient.estimate(kept, sites, times)[0]
    width = coefficient.half_width(kept, sites, times, level, simultaneous=simultaneous)[0]

    if site is not None:
        notes.insert(0, f"{schema.east} = {site[0]:g}, {schema.north} = {site[1]:g}")
    if left_out := sorted(coefficient.axes - set(kept)):
        notes.append("mean over " + ", ".join("space" if r < 0 else names[r] for r in left_out))
    (ax,) = panels(ax, 1, 1, (6.8, 3.8))
    x, lower, upper = along(ax, schema, axis, columns[q]), estimate - width, estimate + width
    (line,) = ax.plot(x, estimate, label="; ".join(notes).replace("$", r"\$"))
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, linewidth=0)
    if lower.min() < 0 < upper.max():
        ax.axhline(0, color="0.5", linewidth=0.8, zorder=1)
    # With several curves, each one's own label tells them apart.
    alone = len(ax.collections) == 1
    band = f"{100 * level:g}% {'simultaneous ' * simultaneous}band"
    title = "; ".join([*(notes if alone else []), band])
    ax.set_title(title, fontsize="medium", **LITERAL)
    ax.set_ylabel(coefficient.label, **LITERAL)
    return ax


def _whole_axis(fit: Fitted, q: int) -> dict[int, Vector]:
    """Return the positions to draw, on the axis and on the cycles that go with it."""
    axes, template = fit._model.design.coding.schema.axes, fit._extent.template
    axis, positions = axes[q], observed_positions(fit._model.design.bases.time[q])
    if axis.period is not None:
        start = cycle_start(axis)
        positions = np.unique([start, *(start + (positions - start) % 1), start + 1])
    elif template is not None and axis.coord in template.coords.variables:
        positions = np.unique(positions_in(axis, template.coords[axis.coord]).values)
        positions = positions[np.isfinite(positions)]
    elif fit._extent.times is not None:
        positions = np.unique(axis.positions(fit._extent.times[axis.coord]))
    if not len(positions):
        raise InputError(
            f"No coefficient may vary along {axis.name!r}, so the fit has not kept its times. Say "
            "which to draw with time=."
        )
    shortest = np.ptp(positions) * (cycle_length(axis) or 1) / _MOST_REPEATS
    cycles = cycles_along(axes, q, positions).items()
    return {q: positions} | {r: at for r, at in cycles if cycle_length(axes[r]) >= shortest}


def _site(schema: Schema, site: Any) -> Matrix:
    if site is None:
        return np.full((1, 2 + schema.geographic), NOWHERE)
    try:
        pair = np.asarray(site, float)
    except (TypeError, ValueError):
        pair = np.empty(0)
    if pair.shape != (2,) or not np.isfinite(pair).all():
        raise InputError(f"site is {site!r}. Give two numbers: {schema.east!r}, {schema.north!r}.")
    return Sites.of(schema, {schema.east: pair[:1], schema.north: pair[1:]}).points
