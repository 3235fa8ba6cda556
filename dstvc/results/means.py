"""The posterior of weighted means of a coefficient, from the same means of its basis.

A coefficient is linear in Ê Γ F̂', so its mean under weights W is Γ times the entries of Ê' W F̂.
Where W is a weight for each site times one for each time, that is a mean of Ê times a mean of F̂.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.data.tile import Tile
from dstvc.model.layout import SPACE
from dstvc.results.model import Loadings, Model
from dstvc.results.variance import Variance

_POINTS = 4096  # evaluated at once
_FEW = 16  # means, which cost less one by one than it does to set up a `Variance`


@dataclass(frozen=True)
class Sums:
    """Weighted sums for each group: of Ê, of F̂ or of their products, and of each term's fading.

    The first entry of the basis is 1, so its sum is the group's weight.
    """

    basis: Array
    fading: Matrix

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(self.basis + other.basis, self.fading + other.fading)

    @property
    def weight(self) -> Vector:
        return self.basis.reshape(len(self.basis), -1)[:, 0]

    def means(self) -> "Sums":
        """Return the sums over their weight, and zeros for an empty group."""
        weight = np.where(self.weight > 0, self.weight, 1)
        return Sums((self.basis.T / weight).T, self.fading / weight[:, None])


def site_sums(model: Model, sites: Matrix, weights: csr_array) -> Sums:
    """Return the sums over distinct sites, for weights of groups × sites."""
    bases = model.design.bases
    near = np.zeros((weights.shape[0], len(bases.from_knots())))
    fading = np.zeros((weights.shape[0], len(model.prior_variance)))
    for points, part in _pieces(sites, weights):
        near += part @ bases.near_knots(points)
        fading += part @ _fading(model, {SPACE: points})
    return Sums(near @ bases.from_knots(), fading)


def time_sums(model: Model, times: Matrix, weights: csr_array) -> Sums:
    """Return the sums over times, for weights of groups × times."""
    bases = model.design.bases
    basis = np.zeros((weights.shape[0], bases.shape[1]))
    fading = np.zeros((weights.shape[0], len(model.prior_variance)))
    for points, part in _pieces(times, weights):
        narrow, back = bases.at_stretch(points)
        basis += (part @ narrow) @ back.T
        fading += part @ _fading(model, _by_axis(points))
    return Sums(basis, fading)


def cell_sums(model: Model, tile: Tile, count: int) -> Sums:
    """Return the sums over a tile, whose values are a `weight` and a `group` below `count`."""
    bases = model.design.bases
    sums = Sums(np.zeros((count, *bases.shape)), np.zeros((count, len(model.prior_variance))))
    for _, stretch in tile.filled().stretches():
        times, by_time = bases.at_times(stretch.times), _fading(model, _by_axis(stretch.times))
        for _, slab in stretch.slabs():
            weight, group = (
                np.broadcast_to(slab.values[name], slab.shape).ravel()
                for name in ("weight", "group")
            )
            used = np.flatnonzero(weight)
            if not used.size:
                continue
            sites, by_site = bases.at_sites(slab.sites), _fading(model, {SPACE: slab.sites})
            used = used[np.argsort(group[used], kind="stable")]
            for cells in np.split(used, 1 + np.flatnonzero(np.diff(group[used]))):
                site, time = slab.locate(cells)
                (rows, row), (columns, column) = _renumbered(site), _renumbered(time)
                frame = Frame(sites[rows], times[columns], (row, column))
                sums.basis[group[cells[0]]] += frame.project(weight[cells][None])[0]
                if by_site.any() or by_time.any():
                    both = _either(by_site[site], by_time[time])
                    sums.fading[group[cells[0]]] += weight[cells] @ both
    return sums


def crossed_moments(model: Model, k: int, sites: Sums, times: Sums) -> Array:
    """Return the estimate and the standard error of β_k, as 2 × site groups × time groups."""
    shape = len(sites.basis), len(times.basis)
    if np.prod(shape) <= _FEW:
        a, b = (side.means().fading for side in (sites, times))
        basis = np.einsum("ai,bj->abij", sites.basis, times.basis)
        fading = np.outer(sites.weight, times.weight)[..., None] * _either(a[:, None], b)
        cells = Sums(np.concatenate(list(basis)), np.concatenate(list(fading)))
        return moments(model, k, cells).reshape(2, *shape)
    empty = np.outer(sites.weight > 0, times.weight > 0) == 0
    sites, times = sites.means(), times.means()
    base, loadings = model.coefficient(k)
    frame, mean = Frame(sites.basis, times.basis), model.posterior.mean
    estimate = np.full(empty.shape, base + sum(a * mean[j] for j, a in loadings.fixed.items()))
    for p, load in loadings.varying.items():
        estimate += load * frame.field(model.design.layout.gamma(mean)[[p]])[0]
    variance = Variance(model, list(loadings.fixed), sorted(loadings.varying)).at(frame, loadings)
    for t, prior in enumerate(_prior_variances(model, loadings)):
        if prior:
            variance = variance + prior * _either(sites.fading[:, [t]], times.fading[:, t]) ** 2
    return np.where(empty, np.nan, [estimate, np.sqrt(variance)])


def moments(model: Model, k: int, cells: Sums) -> Array:
    """Return the estimate and the standard error of β_k, as 2 × groups."""
    empty, cells = cells.weight == 0, cells.means()
    base, loadings = model.coefficient(k)
    posterior = model.posterior

    def on(columns: Index) -> Matrix:
        return _loads(model, loadings, cells.basis, columns)

    loads = on(posterior.columns)
    variance = np.square(on(posterior.head) @ posterior.head_root.T).sum(axis=1)
    variance += np.square(on(posterior.doubtful)) @ posterior.doubtful_sd**2
    variance += cells.fading**2 @ _prior_variances(model, loadings)
    if len(posterior.draws):
        variance += _tail_variance(model, loads * posterior.unit)
    estimate = base + loads @ posterior.mean[posterior.columns]
    return np.where(empty, np.nan, [estimate, np.sqrt(variance)])


def _loads(model: Model, loadings: Loadings, basis: Array, columns: Index) -> Matrix:
    """Return each group's multiple of the columns, given its mean of the basis."""
    layout = model.design.layout
    loads, fixed = np.zeros((len(basis), len(columns))), columns < layout.fixed
    loads[:, fixed] = [loadings.fixed.get(j, 0.0) for j in columns[fixed]]
    covariates, rows, slots = layout.locate(columns[~fixed])
    for p, load in loadings.varying.items():
        own = covariates == p
        loads[:, np.flatnonzero(~fixed)[own]] = load * basis[:, rows[own], slots[own]]
    return loads


def _tail_variance(model: Model, loads: Matrix) -> Vector:
    """Return the draws' mean square, corrected by the controls as `Variance` does at a cell."""
    posterior = model.posterior
    size = np.abs(loads).max(axis=1)
    loads = loads / size[:, None]
    draws, loads = loads @ posterior.draws.T, loads * posterior.control_sd
    controls, known = loads @ posterior.signs.T, np.square(loads).sum(axis=1)
    squares, control_squares = np.mean(draws**2, axis=1), np.mean(controls**2, axis=1)
    trust = np.mean(draws * controls, axis=1) ** 2 / (squares * control_squares + 1e-300)
    ratio = (known + 1e-300) / (control_squares + 1e-300)
    return np.asarray(size**2 * squares * ratio ** np.minimum(trust, 1))


def _prior_variances(model: Model, loadings: Loadings) -> Vector:
    """Return the variance that each term gives the coefficient where its basis has faded."""
    loads = [loadings.varying.get(term.covariate, 0.0) for term in model.prior_variance]
    return np.asarray(np.square(np.array(loads)) * list(model.prior_variance.values()))


def _fading(model: Model, points: dict[int, Matrix]) -> Matrix:
    """Return the share of each term's sd that the bases of these axes miss, as points × terms."""
    count = len(next(iter(points.values())))
    shares = np.zeros((count, len(model.prior_variance)))
    for axis in {axis for term in model.prior_variance for axis in term.axes} & points.keys():
        faded, between = model.design.layout.basis(axis).shortfall(points[axis])
        for t, term in enumerate(model.prior_variance):
            if axis in term.axes:
                rough = model.roughness(term, axis) * between if between.any() else 0
                shares[:, t] = np.sqrt(np.minimum(faded + rough, 1))
    return shares


def _either(a: Array, b: Array) -> Array:
    """Return the share of an sd that is missed, if space misses `a` of it and time `b`."""
    return np.asarray(np.sqrt(np.maximum(a**2 + b**2 - (a * b) ** 2, 0)))


def _by_axis(times: Matrix) -> dict[int, Matrix]:
    # Without a time axis the times still have to be counted.
    return {q: times[:, q : q + 1] for q in range(max(times.shape[1], 1))}


def _pieces(points: Matrix, weights: csr_array) -> Iterator[tuple[Matrix, csr_array]]:
    """Yield the points that have any weight, some at a time, with their columns of weights."""
    used, by_point = np.unique(weights.indices), weights.tocsc()
    for start in range(0, len(used), _POINTS):
        some = used[start : start + _POINTS]
        yield points[some], by_point[:, some]


def _renumbered(numbers: Index) -> tuple[Index, Index]:
    """Return the distinct numbers, and each one's place among them, without a sort."""
    present = np.bincount(numbers) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[numbers]
