"""A coefficient over space."""

from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize

from dstvc.arrays import Array, Mask
from dstvc.errors import InputError
from dstvc.model.layout import SPACE
from dstvc.plots.canvas import LITERAL, label, panels
from dstvc.plots.layers import draw
from dstvc.plots.sites import Sites
from dstvc.plots.times import chosen_times
from dstvc.plots.values import Coefficient
from dstvc.results.fit import Fitted, _level

_MOST_PANELS = 48
_DIVERGING = colormaps["RdBu_r"]
_MUTED = ListedColormap(["0.8"])


def coefficient_map(
    fit: Fitted,
    name: str,
    at: Any,
    time: Any,
    centre: float | None,
    mute: bool,
    simultaneous: bool,
    level: float,
    ax: Any,
) -> Any:
    schema = fit._model.design.coding.schema
    coefficient, choices, level = Coefficient(fit, name), chosen_times(schema, time), _level(level)
    if centre is not None and not (isinstance(centre, Real) and np.isfinite(centre)):
        raise InputError(f"centre is {centre!r}. Give the value in the middle of the colours.")
    shape = [len(choice.labels) for choice in choices]
    if np.prod(shape) > _MOST_PANELS:
        raise InputError(
            f"time asks for {np.prod(shape):,} panels, and the limit is {_MOST_PANELS}. Give fewer."
        )
    picks = list(product(*map(range, shape)))
    kept, times = [SPACE], np.zeros((len(picks), len(schema.axes)))
    for k, choice in enumerate(choices):
        for q, positions in choice.positions.items():
            kept, times[:, q] = [*kept, q], positions[[pick[k] for pick in picks]]
    sites, seen = _sites(fit, at)
    values, points = np.full((len(seen), len(picks)), np.nan), sites.points[seen]
    values[seen] = coefficient.estimate(kept, points, times)
    muted = np.zeros(values.shape, bool)
    if mute or simultaneous:
        width = coefficient.half_width(kept, points, times, level, simultaneous=simultaneous)
        muted[seen] = np.abs(values[seen]) <= width

    columns, size = _arrangement(shape, sites.shape)
    axes, colours = panels(ax, len(picks), columns, size), _colours(values[seen], centre)
    fitted = None if fit._extent.template is None else fit._extent.template.coords
    left_out = [schema.axes[q].name for q in sorted(coefficient.axes - set(kept))]
    mean = [f"mean over {', '.join(left_out)}"] if left_out else []
    for k, (one, pick) in enumerate(zip(axes, picks, strict=True)):
        artist = draw(one, sites, fitted, np.where(muted[:, k], np.nan, values[:, k]), **colours)
        if muted[:, k].any():
            draw(one, sites, fitted, np.where(muted[:, k], 0.0, np.nan), cmap=_MUTED)
        title = [choice.labels[i] for choice, i in zip(choices, pick, strict=True)]
        label(one, "\n".join(title + mean), *sites.labels)
        if ax is None and k % columns:
            one.set_ylabel("")
        if ax is None and k + columns < len(picks):
            one.set_xlabel("")
    kind = "simultaneous bounds hold" if simultaneous else "interval holds"
    note = f"\nlight grey: {100 * level:g}% {kind} 0" if mute or simultaneous else ""
    below = sites.shape > 2.5
    bar = axes[0].figure.colorbar(
        artist, ax=list(axes), location="bottom" if below else "right",
        shrink=0.5 if below else 0.85, aspect=30 if below else 20,
    )  # fmt: skip
    bar.set_label(coefficient.label + note, **LITERAL)
    return axes if len(axes) > 1 else axes[0]


def _sites(fit: Fitted, at: Any) -> tuple[Sites, Mask]:
    """Return the sites, and which of them to draw."""
    schema, template = fit._model.design.coding.schema, fit._extent.template
    at = fit._extent.places(schema) if at is None else at
    if at is not None:
        sites = Sites.of(schema, at)
        return sites, np.ones(sites.east.size, bool)
    if template is None or not {schema.east, schema.north} <= set(template.coords.variables):
        raise InputError(
            "This fit has not kept its sites. Say where to draw with at=: a table or a Dataset "
            f"with {schema.east!r} and {schema.north!r}."
        )
    seen = template.coords.assign({schema.y: template.seen})[schema.y]
    sites, marks = Sites.under(schema, seen.where(seen))
    return sites, np.isfinite(marks).ravel()


def _arrangement(shape: list[int], ratio: float) -> tuple[int, tuple[float, float]]:
    """Return the number of columns, and a panel's size. Two lists of times make a table."""
    count, lists = int(np.prod(shape)), [length for length in shape if length > 1]
    ratio = float(np.clip(ratio, 0.5, 5.0))
    columns = 1 if ratio > 2.5 else count if count <= 4 else min(int(np.ceil(count**0.5)), 6)
    columns = lists[-1] if len(lists) > 1 and lists[-1] <= 6 else columns
    if ratio > 2.5:
        return columns, (10 / columns**0.5, 9 / columns**0.5 / ratio + 0.7 + 0.8 * columns / count)
    height = (4.2 if count == 1 else 2.6) / max(ratio, 1) ** 0.5
    return columns, (
        max(height * ratio + 0.5, 2.1) + 1.3 / columns,
        height + 0.6 + 0.2 * len(shape),
    )


def _colours(values: Array, centre: float | None) -> dict[str, Any]:
    """Return red above the centre and blue below. Values of one sign get one of the two."""
    low, high = values.min(), values.max()
    if centre is None and (low > 0 or high < 0):
        # A constant's rounding errors are no pattern.
        room = 0 if high - low > 1e-12 * abs(high) else 0.1 * abs(high)
        shades = _DIVERGING(np.linspace(0.58, 1, 256) if low > 0 else np.linspace(0, 0.36, 256))
        return {"cmap": ListedColormap(shades), "norm": Normalize(low - room, high + room)}
    centre = centre or 0.0
    reach = max(high - centre, centre - low)
    reach = reach if reach > 1e-12 * abs(centre) else 0.1 * abs(centre) or 1.0
    return {"cmap": _DIVERGING, "norm": Normalize(centre - reach, centre + reach)}
