"""The checks of `diagnose`, as four panels."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator
from scipy import stats

from dstvc.data.schema import Schema
from dstvc.plots.canvas import LITERAL, label, legend, panels, say
from dstvc.plots.layers import draw
from dstvc.plots.sites import Sites
from dstvc.plots.times import along, cycle_start, positions_in
from dstvc.results.diagnose import checks
from dstvc.results.fit import Fitted
from dstvc.results.labels import cycle_length


def residual_checks(fit: Fitted, data: Any, ax: Any) -> Any:
    schema = fit._model.design.coding.schema
    done = isinstance(data, xr.Dataset) and "verdict" in data.attrs and "rmse_by_site" in data
    found = data if done else checks(fit, data)
    axes, units = panels(ax, 4, 2, (5.4, 3.7)), found["rmse"].attrs.get("units")
    size = "RMSE" if fit._gaussian else "RMS deviance residual"
    size += f" ({units})" if units else ""

    sites, values = Sites.under(schema, found["rmse_by_site"])
    # A few sites with one large residual each should not take up all the colours.
    top = np.nanquantile(values, 0.995, method="higher")
    sites, template = sites.shaped_like(fit._extent.places(schema)), fit._extent.template
    fitted = None if template is None else template.coords
    artist = draw(axes[0], sites, fitted, values, cmap="viridis", norm=Normalize(vmax=top))
    bar = axes[0].figure.colorbar(artist, extend="max" if top < np.nanmax(values) else "neither")
    bar.set_label(size, **LITERAL)
    moran = np.fmax(found["moran_i"].item(), found["moran_i_of_sites"].item())
    title = "By site" + f"; the larger Moran's I is {moran:z.2f}" * bool(np.isfinite(moran))
    label(axes[0], title, *sites.labels)
    _by_time(axes[1], schema, found, size)
    _autocorrelation(axes[2], found)
    _histogram(axes[3], found, gaussian=fit._gaussian)
    if ax is None:
        axes[0].figure.suptitle(found.attrs["verdict"].partition(":")[0].rstrip("."), **LITERAL)
    return axes


def _by_time(ax: Any, schema: Schema, found: xr.Dataset, size: str) -> None:
    """Draw along the first linear axis, or else the first cycle, pooling over the others."""
    if not schema.axes:
        say(ax, "The model has no time axis.")
        return
    axis, counts = min(schema.axes, key=lambda a: a.period is not None), found["count_by_time"]
    if axis.coord in counts.coords:
        placed = xr.DataArray(positions_in(axis, counts[axis.coord]))
        positions = xr.broadcast(counts, placed)[1].values.ravel()
    else:
        positions = counts[axis.name].values / cycle_length(axis)
    if axis.period is not None:
        positions = cycle_start(axis) + (positions - cycle_start(axis)) % 1
    weights, rmse = counts.values.ravel(), found["rmse_by_time"].values.ravel()
    used = weights > 0
    positions, place = np.unique(positions[used], return_inverse=True)
    squares = np.bincount(place, (weights * rmse**2)[used]) / np.bincount(place, weights[used])
    label(ax, "By time", y=size)
    x = along(ax, schema, axis, positions)
    ax.plot(x, np.sqrt(squares), marker="." * (len(x) < 100), linewidth=1 if len(x) < 999 else 0.4)
    ax.axhline(found["rmse"].item(), color="0.3", linewidth=0.8, linestyle="--")
    ax.set_ylim(0, 1.08 * np.sqrt(squares.max()) or 1)


def _autocorrelation(ax: Any, found: xr.Dataset) -> None:
    if not np.isfinite(found["autocorrelation"]).any():
        say(ax, "No site has a series along a linear axis.")
        return
    entries = {}
    for name in found["linear_axis"].values:
        one = found.sel(linear_axis=name)
        band = 1.96 * one["autocorrelation_std_error"]
        (entries[str(name)],) = ax.plot(one["lag"], one["autocorrelation"], marker=".")
        shade = ax.fill_between(one["lag"], -band, band, color="0.5", alpha=0.25, linewidth=0)
    ax.axhline(0, color="0.3", linewidth=0.8)
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, -0.2), max(high, 0.2))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    label(ax, "Autocorrelation", "lag (steps)", "correlation")
    legend(ax, entries | {"95% if independent": shade})


def _histogram(ax: Any, found: xr.Dataset, *, gaussian: bool) -> None:
    centres, counts = found["residual_bin"].values, found["histogram"].values
    width = centres[1] - centres[0]
    ax.bar(centres, counts / counts.sum() / width, width, alpha=0.7)
    (normal,) = ax.plot(centres, stats.norm.pdf(centres), color="0.2", linewidth=1)
    label(ax, "Distribution", "residual / σ" if gaussian else "deviance residual", "density")
    legend(ax, {"standard normal": normal})
