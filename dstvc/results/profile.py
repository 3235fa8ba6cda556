"""One coefficient along some axes, averaged over the others, and its spread over all of them."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from dstvc.arrays import Array, Matrix, Vector
from dstvc.bases.moran import Basis
from dstvc.bases.points import NOWHERE, even_sample
from dstvc.bases.product import Bases
from dstvc.data.clock import Axis
from dstvc.model.layout import SPACE
from dstvc.model.noise import Sites
from dstvc.results.labels import cycle_length, time_values
from dstvc.results.model import Model

_MOST_TIMES = _MOST_SITES = 4096


def averaged(model: Model, kept: Collection[int]) -> Model:
    """Return the model whose coefficients are the means over all axes but those kept.

    Every basis vector has mean 0 over its axis's observed points, so the mean sets it to 0.
    """

    def basis(axis: int) -> Basis:
        own = model.design.layout.basis(axis)
        return own if axis in kept else replace(own, loadings=0 * own.loadings, shift=0 * own.shift)

    bases = Bases(basis(SPACE), tuple(map(basis, range(len(model.design.bases.time)))))
    prior = {t: v * (set(t.axes) <= set(kept)) for t, v in model.prior_variance.items()}
    design, noise = replace(model.design, bases=bases), model.noise
    if SPACE not in kept and noise.sites is not None:
        noise = replace(noise, sites=_pooled(noise.sites))
    return replace(model, design=design, prior_variance=prior, noise=noise)


def _pooled(sites: Sites) -> Sites:
    """Return the mean of the sites as one that lies `NOWHERE`. A real one sets the map's scale."""
    points = np.vstack([np.full_like(sites.points[0], NOWHERE), sites.points.max(axis=0)])

    def mean(values: Array) -> Array:
        return np.stack([values.mean(axis=0)] * 2)

    error = mean(sites.error) / len(sites.error)
    return Sites(points, np.ones(2), sites.ridge, mean(sites.level), error, mean(sites.means))


def observed_positions(basis: Basis) -> Vector:
    """Return an axis's observed points, or on a long axis points that are spread as they are."""
    knots = np.sort(basis.knots[:, 0])
    if basis.points <= len(knots) or not len(knots):
        return knots
    share = np.linspace(0, len(knots) - 1, min(basis.points, _MOST_TIMES))
    return np.asarray(np.interp(share, np.arange(len(knots)), knots))


def cycles_along(axes: tuple[Axis, ...], q: int, positions: Vector) -> dict[int, Vector]:
    """Return the phase of each cycle that these positions on an axis decide.

    A date decides every cycle on its coordinate, and a time of the week decides that of the day.
    """
    own, found = axes[q], {}
    for r, other in enumerate(axes):
        if r == q or other.period is None or other.coord != own.coord:
            continue
        repeats = cycle_length(own) / cycle_length(other)
        if own.period is None:
            found[r] = other.positions(time_values(own, positions))
        elif own.period != "year" and abs(repeats - round(repeats)) < 1e-9:
            found[r] = (positions * round(repeats)).round(6) % 1
    return found


def spreads(model: Model) -> Vector:
    """Return the sd of each estimated coefficient over the observed sites × the observed times."""
    design, moments = model.design, _time_moments(model)
    gamma, variance = design.layout.gamma(model.posterior.mean), np.zeros(len(design.names))
    fields = {
        k: sum(
            (load * gamma[p] for p, load in model.coefficient(k)[1].varying.items()), 0 * gamma[0]
        )
        for k in design.varying
    }
    for k, field in fields.items():
        # The spatial basis is orthonormal, so the rows of Γ add up.
        variance[k] = np.sum(field @ moments * field) - (field[0] @ moments[0]) ** 2
    if (sites := model.noise.sites) is not None and sites.has_levels:
        some = even_sample(sites.points, _MOST_SITES)
        spatial = design.bases.at_sites(sites.points[some]) @ (fields[0] @ moments[0])
        variance[0] += np.var(spatial + sites.level[some]) - np.var(spatial)
    return np.asarray(np.sqrt(np.maximum(variance, 0)))


def _time_moments(model: Model) -> Matrix:
    """Return the mean of F̂'F̂. An axis overlaps only with the cycles that it decides."""
    axes, bases = model.design.coding.schema.axes, model.design.bases
    moments = np.eye(bases.shape[1])
    # Each axis overwrites the ones that it decides, so the longest go last.
    for q in sorted(range(len(axes)), key=lambda q: cycle_length(axes[q]) or np.inf):
        if not bases.time[q].rank:
            continue
        positions = observed_positions(bases.time[q])
        if len(positions) < bases.time[q].points:
            # Even steps could fall in with a cycle, and see only one phase of it.
            offsets = np.arange(len(positions) - 1) * 0.6180339887498949 % 1
            positions = positions[:-1] + offsets * np.diff(positions)
        if cycles := cycles_along(axes, q, positions):
            times = np.zeros((len(positions), len(axes)))
            times[:, [q, *cycles]] = np.column_stack([positions, *cycles.values()])
            slots = np.r_[(0, *map(bases.slots, [q, *cycles]))]
            values = bases.at_times(times)[:, slots]
            moments[np.ix_(slots, slots)] = values.T @ values / len(values)
    return moments
