"""The estimate and the standard error of a coefficient's means, from the sums of its basis."""

from math import prod

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.results.means import LevelMeans, Sums, either
from dstvc.results.model import Loadings, Model
from dstvc.results.tail import controlled
from dstvc.results.variance import Variance, parts_of_error

_FEW = 16  # means, which cost less one by one than it does to set up a `Variance`
_NUMBERS = 2**23  # in a temporary array


def groups_at_once(model: Model) -> int:
    """Return how many groups' sums over cells fit in memory together."""
    sites = model.design.bases.space.points if model.level_variance else 0
    return max(
        _NUMBERS // max(prod(model.design.bases.shape), len(model.posterior.columns), sites), 1
    )


def crossed_moments(model: Model, k: int, sites: Sums, times: Sums) -> Array:
    """Return those of β_k as 2 × site groups × time groups."""
    shape, levels = (len(sites.basis), len(times.basis)), None if k else sites.levels
    empty = np.outer(sites.weight > 0, times.weight > 0) == 0
    sites, times = sites.means(), times.means()
    # The levels of a region's sites lean on the basis in a way that no one point of it does.
    if prod(shape) <= _FEW or (levels is not None and not levels.alone):
        pairs, step = np.indices(shape).reshape(2, -1), groups_at_once(model)
        runs = np.split(pairs, range(step, prod(shape), step), axis=1)
        found = [moments(model, k, _paired(sites, times, *run)) for run in runs]
        return np.concatenate(found, axis=1).reshape(2, *shape)
    base, loadings = model.coefficient(k)
    frame, mean = Frame(sites.basis, times.basis), model.posterior.mean
    estimate = np.full(shape, base + sum(a * mean[j] for j, a in loadings.fixed.items()))
    for p, load in loadings.varying.items():
        estimate += load * frame.field(model.design.layout.gamma(mean)[[p]])[0]
    variance = np.zeros(shape)
    if levels is not None:
        estimate += levels.estimate[:, None]
        variance += levels.variance[:, None]
    for part, one in _errors(model, k, levels):
        variance += Variance.of(part, one).at(frame, one)
    for t, prior in enumerate(_prior_variances(model, loadings)):
        if prior:
            variance += prior * either(sites.fading[:, [t]], times.fading[:, t]) ** 2
    return np.where(empty, np.nan, [estimate, np.sqrt(variance)])


def moments(model: Model, k: int, cells: Sums) -> Array:
    """Return those of β_k as 2 × groups."""
    empty, cells, levels = cells.weight == 0, cells.means(), None if k else cells.levels
    (base, loadings), columns = model.coefficient(k), model.posterior.columns
    estimate = base + _loads(model, loadings, cells, columns) @ model.posterior.mean[columns]
    variance = cells.fading**2 @ _prior_variances(model, loadings)
    if levels is not None:
        estimate, variance = estimate + levels.estimate, variance + levels.variance
    for part, one in _errors(model, k, levels):
        posterior = part.posterior
        head, doubtful = (_loads(part, one, cells, c) for c in (posterior.head, posterior.doubtful))
        variance += np.square(head @ posterior.head_root.T).sum(axis=1)
        variance += np.square(doubtful) @ posterior.doubtful_sd**2
        if len(posterior.draws):
            variance += _tail_variance(part, _loads(part, one, cells, columns) * posterior.unit)
    return np.where(empty, np.nan, [estimate, np.sqrt(variance)])


def _paired(sites: Sums, times: Sums, site: Index, time: Index) -> Sums:
    """Return the means over the cells of these pairs of groups, from the means of each side."""
    basis = sites.basis[site, :, None] * times.basis[time, None, :]
    levels = None if sites.levels is None else sites.levels[site]
    return Sums(basis, either(sites.fading[site], times.fading[time]), levels)


def _errors(model: Model, k: int, levels: LevelMeans | None) -> list[tuple[Model, Loadings]]:
    """Return the independent parts of a mean's error. With levels it is a prediction at x = 0."""
    loadings = model.coefficient(k)[1]
    if levels is None:
        return [(model, loadings)]
    means = list(levels.fixed.T[..., None])
    return parts_of_error(model, model.with_levels(loadings, means, levels.spatial[..., 0]))


def _loads(model: Model, loadings: Loadings, cells: Sums, columns: Index) -> Matrix:
    """Return each group's multiple of the columns, given its means."""
    layout = model.design.layout
    loads, places = (
        np.zeros((len(cells.basis), len(columns))),
        np.flatnonzero(columns >= layout.fixed),
    )
    for j, load in loadings.fixed.items():
        loads[:, columns == j] = load
    covariates, rows, slots = layout.locate(columns[places])
    for p, load in loadings.varying.items():
        own = covariates == p
        loads[:, places[own]] = load * cells.basis[:, rows[own], slots[own]]
    for p in loadings.spatial:
        assert cells.levels is not None
        own = (covariates == p) & (slots == 0)
        loads[:, places[own]] -= cells.levels.spatial[:, p, rows[own]]
    return loads


def _tail_variance(model: Model, loads: Matrix) -> Vector:
    """Return the tail's variance for each row of loads."""
    posterior = model.posterior
    size = np.maximum(np.abs(loads).max(axis=1), 1e-300)
    loads = loads / size[:, None]
    draws, loads = loads @ posterior.draws.T, loads * posterior.control_sd
    controls, known = loads @ posterior.signs.T, np.square(loads).sum(axis=1)
    means = np.mean([draws**2, controls**2, draws * controls], axis=2)
    return np.asarray(size**2 * controlled(means, known))


def _prior_variances(model: Model, loadings: Loadings) -> Vector:
    """Return the variance that each term gives the coefficient where its basis has faded."""
    loads = [loadings.varying.get(term.covariate, 0.0) for term in model.prior_variance]
    return np.asarray(np.square(np.array(loads)) * list(model.prior_variance.values()))
