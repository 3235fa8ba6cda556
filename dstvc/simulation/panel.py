"""Panels drawn from the model itself, lazily and at any size, with their true coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dstvc.arrays import Array, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.bases.points import distinct
from dstvc.bases.product import Bases
from dstvc.data.chunks import plan_tiles
from dstvc.data.cube import CubeSource
from dstvc.data.schema import INTERCEPT, describe
from dstvc.errors import InputError
from dstvc.families import FAMILIES
from dstvc.fitting.prepare import bases_of
from dstvc.graphs.graph import share
from dstvc.model.candidates import candidates, processes
from dstvc.model.layout import Layout, Term
from dstvc.plan import plan
from dstvc.simulation.weather import Weather
from dstvc.spec.axes import Cyclic, Linear, Space, TimeAxis


def simulate(
    sites: int = 200,
    times: int = 40,
    *,
    period: float | None = 10,
    truth: str | Sequence[str | Sequence[str]] = ("ST", "STc_int", "LM"),
    mean: Sequence[float] = (1.0, 2.0, -0.5),
    sd: Sequence[float] = (1.0, 2.0, 1.0),
    family: str = "gaussian",
    dispersion: float = 1.0,
    missing: float = 0.0,
    noise: Mapping[str, float] | str | None = None,
    covariates: Mapping[str, float] | str | None = None,
    dtype: Any = "float64",
    seed: int = 0,
) -> xr.Dataset:
    """Draw a panel. The defaults are the first case of the paper's basic experiment.

    Sites are uniform on the unit square, times are 0, 1, 2 …, and covariates are standard normal.
    A coefficient's processes have α = 1 and equal τ², and their sum is scaled to its sd.

    Parameters
    ----------
    sites, times
        The size of the panel.
    period
        That of the cycle, or None for no cycle.
    truth
        For each coefficient, or for all, a preset or a list of processes.
    mean, sd
        Of each coefficient, the intercept first. A constant coefficient ignores its sd.
    family, dispersion
        As in `dstvc.fit` and `Fit.dispersion`.
    missing
        The chance that a cell's response is missing.
    noise, covariates
        None for white ones, or ``"weather"`` for fields that are Matérn 3/2 in space and AR(1) in
        time. A mapping changes their `reach` (0.3), `rho` (0.7), `nugget` (0.1), the sd of the
        sites' `levels` (0), or how `uneven` their sd is from south to north (0). Where the response
        is not Gaussian, such noise goes into the linear predictor, with the variance `dispersion`.
    dtype
        The type of the variables.
    seed
        The same arguments and seed give the same panel.

    Returns
    -------
    xarray.Dataset
        Lazy `y`, `x2`, `x3` … and `beta` over site and time, with the coordinates `east`, `north`
        and `time`. `tau2` holds each coefficient's τ² after the scaling.
    """
    truth = [truth] * len(mean) if isinstance(truth, str) else truth
    _check(sites, times, (truth, mean, sd), missing, dispersion)
    names = [INTERCEPT, *(f"x{p + 1}" for p in range(1, len(mean)))]
    places = _places(seed, 0, sites)
    coords = {"east": ("site", places[:, 0]), "north": ("site", places[:, 1])}
    panel = xr.Dataset({"y": np.nan}, coords | {"time": ("time", np.arange(times))})
    space = Space("east", "north", spectrum="positive")
    axes: tuple[TimeAxis, ...] = (Linear("time", spectrum="positive"),)
    axes += () if period is None else (Cyclic("time", period, spectrum="positive"),)
    schema = describe(CubeSource(panel), "y", (), space, axes, None, None, family)
    found = candidates(dict(zip(names, truth, strict=True)), schema, {name: name for name in names})
    terms = [Term(names.index(name), processes(schema)[process]) for name, process in found]
    moments = np.column_stack([axis.positions(np.arange(times)) for axis in schema.axes])
    needed = {axis for term in terms for axis in term.axes}
    bases = bases_of(distinct(places)[0], moments, schema, space, axes, sites * times, needed)
    gamma, tau2 = _coefficients(Layout(0, len(names), bases), terms, moments, mean, sd, seed)

    weather = Weather.of(noise, "noise"), Weather.of(covariates, "covariates")
    on_knots = bases.from_knots @ gamma
    shared = share(_Truth(bases, on_knots, family, dispersion, missing, seed, *weather))
    chunks = plan_tiles(
        {0: (sites,), 1: (times,)}, [0], plan().simulated_cells, cut_above=plan().simulated_cells
    )

    def lazy(function: Any) -> Any:
        return da.blockwise(
            partial(function, np.dtype(dtype)), "pst", shared, None,
            da.arange(sites, chunks=(chunks[0],)), "s",
            da.from_array(moments, (chunks[1], -1)), "tb", new_axes={"p": len(names)},
            concatenate=True, meta=np.empty((0, 0, 0), dtype),
        )  # fmt: skip

    cell = ("site", "time")
    observed = {name: (cell, v) for name, v in zip(["y", *names[1:]], lazy(_observed), strict=True)}
    known = {"beta": (("covariate", *cell), lazy(_beta)), "tau2": ("covariate", tau2)}
    return panel.assign(observed | known).assign_coords(covariate=np.array(names, object))


@dataclass(frozen=True)
class _Truth:
    bases: Bases
    gamma: Array  # on the knots
    family: str
    dispersion: float
    missing: float
    seed: int
    noise: Weather | None
    covariates: Weather | None


def _check(
    sites: int, times: int, lists: tuple[Sequence[Any], ...], missing: float, dispersion: float
) -> None:
    if not all(isinstance(size, Integral) and size > 0 for size in (sites, times)):
        raise InputError(
            f"sites and times are {sites!r} and {times!r}. Give positive whole numbers."
        )
    if len(set(map(len, lists))) != 1 or not lists[0]:
        raise InputError(
            f"truth, mean and sd have the lengths {[len(one) for one in lists]}. Give each an "
            "entry for every coefficient, the intercept first."
        )
    if not (0 <= missing < 1 and dispersion >= 0):
        raise InputError(
            f"missing is {missing!r} and dispersion {dispersion!r}. Give a share from 0 to below "
            "1, and a dispersion of 0 or more."
        )


def _coefficients(
    layout: Layout,
    terms: list[Term],
    times: Matrix,
    mean: Sequence[float],
    sd: Sequence[float],
    seed: int,
) -> tuple[Array, Vector]:
    """Return the stack of Γ, with the means in it, and each coefficient's τ²."""
    vector = np.zeros(layout.size)
    for term in terms:
        points = np.prod([float(layout.basis(axis).points) for axis in term.axes])
        eigenvalues = layout.eigenvalues(term, frozenset(term.axes))
        random = np.random.default_rng([seed, 1, term.covariate, *(axis + 2 for axis in term.axes)])
        vector[layout.columns(term)] = np.sqrt(eigenvalues / points) * random.normal(
            size=len(eigenvalues)
        )
    gamma = layout.gamma(vector)
    basis = layout.bases.at_times(times)
    variance = np.einsum("plm,plm->p", gamma @ (basis.T @ basis / len(times)), gamma)
    tau2 = np.divide(np.square(sd), variance, out=np.zeros(len(gamma)), where=variance > 0)
    gamma *= np.sqrt(tau2)[:, None, None]
    gamma[:, 0, 0] = mean
    return gamma, tau2


def _places(seed: int, first: int, count: int) -> Matrix:
    """Return some of the sites. Tasks draw their own, which keeps them out of the graph."""
    stream = np.random.PCG64([seed, 0]).advance(2 * first)
    return np.random.Generator(stream).uniform(size=(count, 2))


def _beta(dtype: Any, truth: _Truth, numbers: Vector, times: Matrix) -> Array:
    sites = _places(truth.seed, int(numbers[0]), len(numbers))
    beta = np.empty((len(truth.gamma), len(sites), len(times)), dtype)
    basis = truth.bases.at_times(times)
    for start in range(0, len(sites), 1024):
        rows = slice(start, start + 1024)
        beta[:, rows] = Frame(truth.bases.near_knots(sites[rows]), basis).field(truth.gamma)
    return beta


def _observed(dtype: Any, truth: _Truth, numbers: Vector, times: Matrix) -> Array:
    """Return y and then the covariates."""
    beta = _beta(dtype, truth, numbers, times)
    random = np.random.default_rng([truth.seed, 2, int(numbers[0]), int(times[0, 0])])
    values = random.standard_normal(beta.shape, np.float32).astype(dtype, copy=False)
    first, start = int(numbers[0]), int(times[0, 0])
    for p, layer in enumerate(values):
        if (weather := truth.covariates if p else truth.noise) is not None:
            places, run = _places(truth.seed, first, len(numbers)), range(start, start + len(times))
            layer[:] = weather.draw([truth.seed, 3, p], places, first, run)
    eta = beta[0] + np.einsum("pst,pst->st", beta[1:], values[1:])
    family = replace(FAMILIES[truth.family], dispersion=truth.dispersion)
    if family.linear or truth.noise is not None:
        eta = eta + np.sqrt(truth.dispersion) * values[0]
    if not family.linear:
        eta = family.draw(random, family.link.mean(eta.astype(float)))
    values[0] = eta
    if truth.missing:
        values[0][random.random(eta.shape, np.float32) < truth.missing] = np.nan
    return values
