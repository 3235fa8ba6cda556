"""Checks of the residuals: their size by site and by time, and whether they are independent."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dstvc.arrays import Array, Index, Matrix
from dstvc.bases.points import even_sample
from dstvc.data.cube import Cube
from dstvc.data.panel import panel_of
from dstvc.data.schema import Schema
from dstvc.data.tile import Tile
from dstvc.errors import InputError, warn
from dstvc.graphs.graph import run_pass, share
from dstvc.plan import plan
from dstvc.results.dependence import Correlation, autocorrelation, moran, numbered
from dstvc.results.fit import Fitted
from dstvc.results.labels import cycle_length, site_coordinates, time_values
from dstvc.results.totals import BIN_EDGES, Gathered, Request, Totals, gather, merge
from dstvc.runtime.progress import Progress

_REGION_SITES = 1024
_LAGS = np.arange(1, 25)
# A correlation of 0.1 at lag 1 makes the standard error of a mean about a tenth too small.
_MATTERS = 0.1
_SURE = 3.0  # standard errors
_OF_SITES = "Moran's I of the sites' means"
_ADVICE = (
    "The standard errors assume independent noise, so {effect}. Fit with the default "
    "Options(noise='auto'), or add the covariate, time axis or process that is missing."
)
_ALLOWED = "The slopes' selection and standard errors allow for that."


def diagnose(fit: Fitted, data: Any) -> xr.Dataset:
    """Return the checks, and warn if the fit wrongly took the noise to be independent."""
    found = checks(fit, data)
    if not found["independent"] and fit._model.noise.kind == "independent":
        warn(found.attrs["verdict"])
    return found


def checks(fit: Fitted, data: Any) -> xr.Dataset:
    model = fit._model
    schema, space = model.design.coding.schema, model.design.bases.space
    names = [name for name in schema.variables if name != schema.weights or fit._weights_in(data)]
    panel = panel_of(data, schema, names)
    if isinstance(panel, Cube):
        panel.check_dimensions()
    cube = panel if isinstance(panel, Cube) and not panel.listed else None
    count = max(space.points // _REGION_SITES, 2) if space.points > plan().diagnosed_sites else 0
    regions = space.knots[even_sample(space.knots, count)] if count else space.knots[:0]
    most = plan().diagnosed_cells
    request = Request(model, fit.sigma or 1.0, regions, most, None if cube else most)
    gathered = run_pass(panel, gather, request, merge, Progress(None), "Checking residuals")
    if not gathered.overall[0]:
        raise InputError(
            f"{schema.y!r} has no value in any cell that has the covariates and coordinates, so "
            "there are no residuals. Give data with observations."
        )
    found = _dependence(schema, gathered)
    found.attrs["verdict"], found["independent"] = _verdict(
        found, fit.edf / fit.nobs, model.noise.kind
    )
    parts = [_sizes(schema, gathered, side, cube) for side in ("site", "time")]
    parts = [_overall(gathered), *parts[: 2 if schema.axes else 1], found]
    taken = [name for part in parts for name in {*part.variables, *part.dims}]
    for name in taken:
        if taken.count(name) > 1:
            raise InputError(f"The result needs the name {name!r}. Rename it in the data.")
    result = xr.merge(parts, join="exact", compat="equals", combine_attrs="drop_conflicts")
    if model.design.family.linear and schema.y in schema.units and not schema.weights:
        for name in {"rmse", "rmse_by_site", "rmse_by_time"} & set(result):
            result[name].attrs["units"] = schema.units[schema.y]
    return result


def _overall(gathered: Gathered) -> xr.Dataset:
    count, _, squares = gathered.overall
    centres = (BIN_EDGES[1:] + BIN_EDGES[:-1]) / 2
    return xr.Dataset(
        {
            "rmse": ((), np.sqrt(squares / count), {"long_name": "residual RMSE"}),
            "histogram": ("residual_bin", gathered.histogram, {"long_name": "residuals"}),
        },
        {"residual_bin": ("residual_bin", centres.round(9), {"long_name": "residual / σ"})},
    )


def _sizes(schema: Schema, gathered: Gathered, side: str, cube: Cube | None) -> xr.Dataset:
    """Return the RMSE and the count by site or by time: on a cube's own dims, or as a list."""
    totals = gathered.sites if side == "site" else gathered.times
    if cube is None:
        order = np.argsort(numbered(totals.points))
        labels = (_site_labels if side == "site" else _time_labels)(schema, totals.points[order])
        lone = side == "time" and len(labels) == 1
        dims: Any = (next(iter(labels)) if lone else side,)
        coords, sums = xr.Dataset(coords={n: (dims, v) for n, v in labels.items()}), totals.sums
        sums = sums[:, order]
    else:
        axes = [-1] if side == "site" else range(len(schema.axes))
        margin = Cube(cube.data, schema, (), axes)
        sums = margin.field(_by_site if side == "site" else _by_time, share(totals), 3).compute()
        coords, dims = margin.coordinates(), margin.dims
        # Both sides would bring the coordinates that have no dimension.
        timed = {axis.coord for axis in schema.axes}
        scalars = [name for name, one in coords.coords.items() if not one.ndim]
        coords = coords.drop_vars([n for n in scalars if (n in timed) == (side == "site")])
    rmse = np.sqrt(sums[2] / np.where(sums[0] > 0, sums[0], np.nan))
    values = {
        f"rmse_by_{side}": (dims, rmse, {"long_name": "residual RMSE"}),
        f"count_by_{side}": (dims, sums[0].astype(np.int64), {"long_name": "observations"}),
    }
    return xr.Dataset(values, coords.compute().coords)


def _by_site(tile: Tile, totals: Totals) -> Array:
    return totals.at(tile.sites)


def _by_time(tile: Tile, totals: Totals) -> Array:
    return totals.at(tile.times)


def _site_labels(schema: Schema, sites: Matrix) -> dict[str, Any]:
    return dict(zip((schema.east, schema.north), site_coordinates(schema, sites), strict=True))


def _time_labels(schema: Schema, times: Matrix) -> dict[str, Any]:
    """Return each linear axis's coordinate, and the time into each cycle that has no such axis."""
    linear = {axis.coord for axis in schema.axes if axis.period is None}
    labels = {}
    for axis, positions in zip(schema.axes, times.T, strict=True):
        if axis.period is None:
            values = time_values(axis, positions)
            labels[axis.coord] = (
                values.tz_localize(None) if isinstance(values, pd.Index) else values
            )
        elif axis.coord not in linear:
            labels[axis.name] = (positions * cycle_length(axis)).round(6)
    return labels


def _dependence(schema: Schema, gathered: Gathered) -> xr.Dataset:
    linear = [q for q, axis in enumerate(schema.axes) if axis.period is None]
    series, maps, sites = gathered.series, gathered.maps, gathered.sites
    z = _centred(series)
    lagged = [autocorrelation(_series(series, q), series.points[:, q], z, _LAGS) for q in linear]
    most = plan().diagnosed_cells
    sites = Totals(sites.keys[:most], sites.sums[:, :most], most)
    figures: list[tuple[str, Any, Any, str]] = [
        ("autocorrelation", ("linear_axis", "lag"), lagged, "residual autocorrelation"),
        (
            "moran_i",
            (),
            moran(numbered(maps.keys[:, :1]), maps.points, _centred(maps)),
            "Moran's I of the residuals at one time",
        ),
        (
            "moran_i_of_sites",
            (),
            moran(np.zeros(len(sites.keys), np.intp), sites.points, _centred(sites)),
            "Moran's I of the sites' mean residuals",
        ),
    ]
    names = np.array([schema.axes[q].name for q in linear], object)
    found = xr.Dataset(coords={"linear_axis": names, "lag": _LAGS})
    for name, dims, pairs, label in figures:
        values = np.reshape(pairs, (*(found.sizes[dim] for dim in dims), 2))
        found[name] = dims, values[..., 0], {"long_name": label}
        found[f"{name}_std_error"] = dims, values[..., 1], {"long_name": "if independent"}
    return found


def _centred(totals: Totals) -> Array:
    mean = totals.sums[1].sum() / totals.sums[0].sum()
    return np.asarray(totals.residuals - mean * np.sqrt(totals.sums[0]))


def _series(cells: Totals, q: int) -> Index:
    """Number the series along an axis: a site, at one position on each axis that it leaves free.

    A date fixes its hour, so hourly data is one series. A month does not, so it has 24.
    """
    times = cells.points
    own = numbered(times[:, [q]]).max()
    free = [r for r in range(times.shape[1]) if numbered(times[:, [q, r]]).max() > own]
    return numbered(np.column_stack([cells.keys[:, 0], times[:, free]]))


def _verdict(found: xr.Dataset, leverage: float, kind: str) -> tuple[str, bool]:
    def figure(name: str, **where: Any) -> Correlation:
        return Correlation(*(found[n].sel(where).item() for n in (name, f"{name}_std_error")))

    figures = {
        f"autocorrelation along {axis!r}": figure("autocorrelation", linear_axis=axis, lag=1)
        for axis in found["linear_axis"].values
    } | {"Moran's I at one time": figure("moran_i")}
    # Fitting leaves neighbouring residuals a little opposed, and the sites' means strongly so.
    bias = leverage / max(1 - leverage, 1e-9)
    opposed = [n for n, (r, error) in figures.items() if -r - bias > max(_MATTERS, _SURE * error)]
    known = [name for name, one in figures.items() if np.isfinite(one.value)]
    figures[_OF_SITES] = figure("moran_i_of_sites")
    alike = [name for name, (r, error) in figures.items() if r > max(_MATTERS, _SURE * error)]

    def quoted(names: Iterable[str]) -> str:
        return ", ".join(f"{name} is {figures[name].value:z.2f}" for name in names)

    if alike or opposed:
        effect = "intervals are too narrow and false terms are likely" if alike else "they are off"
        advice = _ADVICE.format(effect=effect) if kind == "independent" else _ALLOWED
        return f"The residuals do not look independent: {quoted(alike + opposed)}. {advice}", False
    if not known and np.isnan(figures[_OF_SITES].value):
        return "There are too few neighbouring residuals to judge their independence.", True
    return f"The residuals show no dependence that matters: {quoted(known or [_OF_SITES])}.", True
