"""The posterior variance of a linear combination at each cell of a frame."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import prod

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector, as_single
from dstvc.bases.frame import Frame
from dstvc.results.model import Loadings, Model
from dstvc.results.stretch import Stretch

_NUMBERS = 2**20  # in a temporary array
_IN_CACHE = 2**17


class Variance:
    """For loadings on the given fixed effects and varying covariates."""

    def __init__(self, model: Model, fixed: Sequence[int], varying: Sequence[int]) -> None:
        layout, posterior = model.design.layout, model.posterior
        self._fixed, self._varying = list(fixed), list(varying)
        # A head column is a row of Ê times a factor in time: a slot of F̂ times one loading.
        others = np.arange(layout.fixed, len(posterior.head))
        covariates, rows, slots = layout.locate(posterior.head[others])
        used = np.flatnonzero(np.isin(covariates, varying))
        used = used[np.lexsort((slots[used], covariates[used]))]
        chosen = np.concatenate([self._fixed, others[used]]).astype(np.intp)
        self._covariance = model.covariance[np.ix_(chosen, chosen)]
        none = np.zeros(len(fixed), np.intp)
        self._rows, self._slots = np.append(none, rows[used]), np.append(none, slots[used])
        place = len(fixed) + np.searchsorted(varying, covariates[used])
        place += len(varying) * (slots[used] == 0)
        self._loads = np.append(np.arange(len(fixed)), place)
        fresh = np.diff(self._slots, prepend=-1) | np.diff(self._loads, prepend=-1)
        self._starts = np.flatnonzero(fresh)
        self._blocks: dict[bytes, tuple[Matrix, Matrix]] = {}

        doubt = np.zeros(layout.size)
        doubt[posterior.doubtful] = posterior.doubtful_sd**2
        self._doubt = {p: layout.gamma(doubt)[[p]] for p in varying if layout.gamma(doubt)[p].any()}

        # Both kinds of draws are scaled into the range of float32, which halves the work.
        self._unit = float(np.abs(posterior.unit * posterior.draws[:1]).max(initial=0))
        self._count = len(posterior.draws) if self._unit else 0
        if not self._count:
            return
        unit = (posterior.unit / self._unit).astype(np.float32)
        control = (unit * posterior.control_sd).astype(np.float32)

        def drawn(first: int, count: int) -> Matrix:
            """Return the draws and then the controls, for a run of the layout's columns."""
            own = np.flatnonzero((first <= posterior.columns) & (posterior.columns < first + count))
            values = np.zeros((2 * self._count, count), np.float32)
            values[:, posterior.columns[own] - first] = np.vstack(
                [unit[own] * posterior.draws[:, own], control[own] * posterior.signs[:, own]]
            )
            return as_single(values)

        size = prod(layout.shape[1:])
        self._fixed_draws = drawn(0, layout.fixed)
        self._draws = {
            p: drawn(layout.fixed + p * size, size).reshape(-1, *layout.shape[1:]) for p in varying
        }
        self._control = {p: draws[-1:].astype(float) ** 2 for p, draws in self._draws.items()}

    @classmethod
    def of(cls, model: Model, loadings: Loadings) -> "Variance":
        return model.kept(8, cls, tuple(loadings.fixed), tuple(sorted(loadings.varying)))

    def at(self, frame: Frame, loadings: Loadings) -> Array:
        head = self._head(frame, self._head_loads(frame, loadings))
        return self._total(_squared(frame), loadings, head, self._tail_sums(frame, loadings))

    def on_grid(self, sites: Matrix, stretch: Stretch, loadings: Loadings) -> Array:
        """Return it at all sites × the stretch's times, for loadings that are `timeless`."""
        anchored = Frame(sites, stretch.anchors)
        head = self._head_on_grid(sites, stretch, self._head_loads(anchored, loadings))
        sums = np.empty((3 if self._count else 0, *head.shape), np.float32)
        if self._count:
            values = self._combined(anchored.single, loadings, slice(None)).transpose(1, 0, 2)
            for where, spread in _spread(values, stretch):
                draws, controls = spread[:, : self._count], spread[:, self._count :]
                sums[:, *where] = _products("sit,sit->st", draws, controls)
        return self._total(Frame(sites**2, stretch.squares), loadings, head, sums)

    def _head_loads(self, frame: Frame, loadings: Loadings) -> list[Array | float]:
        return [
            *(loadings.fixed[k] for k in self._fixed),
            *(loadings.varying[p] for p in self._varying),
            *(
                loadings.varying[p] + _by_site(frame, loadings.spatial.get(p))
                for p in self._varying
            ),
        ]

    def _total(self, squared: Frame, loadings: Loadings, head: Array, sums: Array) -> Array:
        """Return the head's variance, plus that of terms in doubt and the tail's from its sums."""
        variance, size = np.maximum(head, 0), self._size(loadings)
        for p, doubt in self._doubt.items():
            variance += np.square(loadings.varying[p]) * squared.field(doubt)[0]
        if self._count:
            known = sum(
                np.square(load / size) * squared.field(self._control[p])[0]
                for p, load in loadings.varying.items()
            )
            means = sums.astype(float) / self._count
            variance += (self._unit * size) ** 2 * controlled(means, known)
        return np.asarray(variance)

    def _head_on_grid(self, sites: Matrix, stretch: Stretch, loads: list[Array | float]) -> Array:
        """Return f' C f, with f the factors in time and C the covariance of their coefficients.

        Most factors have only the constant row of Ê, so that their part is the same at all sites.
        """
        by_site = np.hstack([np.broadcast_to(load, (len(sites), 1)) for load in loads])
        starts, sizes = self._starts, np.diff(self._starts, append=len(self._rows))
        alike = (by_site == by_site[0]).all(axis=0)[self._loads[starts]]
        alike &= np.add.reduceat(self._rows, starts) == 0
        own, common = np.flatnonzero(~alike), starts[alike]
        columns = np.flatnonzero(np.repeat(~alike, sizes))
        if (key := alike.tobytes()) not in self._blocks:
            whole = self._covariance
            self._blocks[key] = whole[np.ix_(columns, columns)], whole[:, common]
        covariance, with_common = self._blocks[key]

        # The columns that do not depend on the site, as loads of the anchors.
        rest = stretch.anchors[:, self._slots[common]] * by_site[0, self._loads[common]]
        crossed = with_common @ rest.T
        result = np.empty((len(sites), len(stretch.times)))
        shared = rest @ crossed[common]
        for run, used, weights in stretch.runs:
            result[:, run] = np.einsum("it,it->t", shared[np.ix_(used, used)] @ weights, weights)
        if not own.size:
            return result

        basis = sites[:, self._rows[columns]] * by_site[:, self._loads[columns]]
        edges, slots = np.cumsum([0, *sizes[own]]), self._slots[starts[own]]
        factors = stretch.anchors[:, slots].T @ stretch.weights.T
        step = max(1, _NUMBERS // (len(own) * max(len(own), len(rest))))
        for first in range(0, len(sites), step):
            some, total = basis[first : first + step], result[first : first + step]
            images = _between_factors(some, covariance, edges) @ stretch.anchors[:, slots].T
            for j, (start, stop) in enumerate(pairwise(edges)):
                images[:, j] += 2 * some[:, start:stop] @ crossed[columns[start:stop]]
            for where, spread in _spread(images, stretch):
                total[where] += np.einsum("sit,it->st", spread, factors[:, where[1]])
        return result

    def _head(self, frame: Frame, loads: list[Array | float]) -> Array:
        sites, times = frame.sites, frame.times
        shape = (len(sites), len(times)) if frame.cells is None else frame.cells[0].shape
        result = np.empty(shape)
        constant = all(np.ndim(load) == 0 for load in loads)
        spread = (
            np.array(loads)
            if constant
            else np.stack([np.broadcast_to(a, shape) for a in loads], -1)
        )

        def factors(
            cells: Index | slice | int, time: Index | slice, columns: Index | slice
        ) -> Matrix:
            load = (spread if constant else spread[cells])[..., self._loads[columns]]
            return np.asarray(times[time][:, self._slots[columns]] * load)

        if frame.cells is not None and shape[0] < 16 * len(sites):
            step = _NUMBERS // len(self._rows)
            for start in range(0, shape[0], step):
                cells = slice(start, start + step)
                z = factors(cells, frame.cells[1][cells], slice(None))
                z *= sites[frame.cells[0][cells]][:, self._rows]
                result[cells] = np.einsum("ij,ij->i", z @ self._covariance, z)
            return result
        shared = factors(0, slice(None), self._starts) if constant and frame.cells is None else None
        for site, covariance in enumerate(self._by_site(sites)):
            where: Index | int = site
            if frame.cells is not None:
                where = np.flatnonzero(frame.cells[0] == site)
                f = factors(where, frame.cells[1][where], self._starts)
            else:
                f = factors(site, slice(None), self._starts) if shared is None else shared
            result[where] = np.einsum("ij,ij->i", f @ covariance, f)
        return result

    def _by_site(self, sites: Matrix) -> Iterator[Matrix]:
        """Yield, for each site, the covariance of the coefficients of the factors in time."""
        starts, count = self._starts, len(self._starts)
        edges = np.append(starts, len(self._rows))
        step = max(1, 4 * _NUMBERS // max(count**2, 8 * len(self._rows)))
        for first in range(0, len(sites), step):
            basis = sites[first : first + step][:, self._rows]
            yield from _between_factors(basis, self._covariance, edges)

    def _tail_sums(self, frame: Frame, loadings: Loadings) -> Array:
        count, sums = self._count, np.zeros(())
        light = frame.single if count else frame
        for first in range(0, count, 8):
            batch = np.r_[first : first + 8, count + first : count + first + 8]
            values = self._combined(light, loadings, batch)
            sums = sums + np.array(_products("i...,i...->...", values[:8], values[8:]), float)
        return sums

    def _combined(self, frame: Frame, loadings: Loadings, batch: Index | slice) -> Array:
        """Return the combination in some of the draws and their controls."""
        size, ndim = self._size(loadings), 2 if frame.cells is None else 1
        loads = np.array(np.broadcast_arrays(*(loadings.fixed[k] for k in self._fixed)))
        loads = (loads.reshape(len(loads), *(loads.shape[1:] or (1,) * ndim)) / size).astype(
            np.float32
        )
        values = np.tensordot(self._fixed_draws[batch][:, self._fixed], loads, 1)
        for p, loads in loadings.spatial.items():
            spatial = self._draws[p][batch, :, 0] @ frame.sites.T * as_single(loads / size)
            values = values + (
                spatial[..., None] if frame.cells is None else spatial[:, frame.cells[0]]
            )
        if frame.cells is None:
            values = values * frame.times[:, 0]  # which is not 1 at every anchor
        for p, load in loadings.varying.items():
            field = frame.field(self._draws[p][batch])
            field *= np.asarray(load / size, np.float32)
            field += values
            values = field
        return values

    @staticmethod
    def _size(loadings: Loadings) -> float:
        """Return a scale of the loadings. Those of a predictor, which vary by cell, are near 1."""
        loads = [*loadings.fixed.values(), *loadings.varying.values()]
        return 1.0 if any(map(np.ndim, loads)) else float(np.abs(np.array(loads)).max())


def parts_of_error(model: Model, loadings: Loadings) -> list[tuple[Model, Loadings]]:
    """Return the independent parts of a prediction's error, which takes φ for the slopes alone."""
    (working, excess), design = model.split, model.design
    if excess is None:
        return [(working, loadings)]
    # A slope's error counts as far as its covariate lies from what the intercept can follow.
    apart = {p: design.mixing[p, p] * loadings.fixed[design.varying[p]] for p in model.varies if p}
    return [(working, loadings), (excess, Loadings(loadings.fixed, apart))]


def controlled(means: Array, known: Array | float) -> Array:
    """Return the draws' mean square, corrected by how far the controls' misses its `known` mean.

    `means` are those of the two squares and of their product. The correction counts as much as
    draws and controls are correlated.
    """
    squares, control_squares, products = means
    ratio = (known + 1e-300) / (control_squares + 1e-300)
    trust = np.minimum(products**2 / (squares * control_squares + 1e-300), 1)
    power = np.log(np.clip(ratio, 1e-37, 1e37), dtype=np.float32)
    return np.asarray(squares * np.exp(trust * power, dtype=np.float32))


def _products(subscripts: str, draws: Array, controls: Array) -> list[Array]:
    pairs = (draws, draws), (controls, controls), (draws, controls)
    return [np.einsum(subscripts, *pair) for pair in pairs]


def _between_factors(basis: Matrix, covariance: Matrix, edges: Index) -> Array:
    """Return, for each row of the basis, the covariance of its sums between the edges."""
    count = len(edges) - 1
    result = np.empty((len(basis), count, count))
    for j in range(count):
        own, rest = slice(edges[j], edges[j + 1]), slice(edges[j], None)
        products = basis[:, own] @ covariance[own, rest]
        products *= basis[:, rest]
        sums = np.add.reduceat(products, edges[j:-1] - edges[j], axis=1)
        result[:, j, j:] = result[:, j:, j] = sums
    return result


def _spread(values: Array, stretch: Stretch) -> Iterator[tuple[tuple[slice, slice], Array]]:
    """Yield values of site × any × anchor at the times, in pieces that fit the cache."""
    for run, used, weights in stretch.runs:
        narrow, weights = values.take(used, axis=2), weights.astype(values.dtype, copy=False)
        step = max(1, _IN_CACHE // (values.shape[1] * weights.shape[1]))
        for first in range(0, len(values), step):
            some = narrow[first : first + step]
            spread = some.reshape(-1, len(used)) @ weights
            yield (slice(first, first + step), run), spread.reshape(*some.shape[:2], -1)


def _by_site(frame: Frame, values: Vector | None) -> Array | float:
    if values is None:
        return 0.0
    return values[:, None] if frame.cells is None else values[frame.cells[0]]


def _squared(frame: Frame) -> Frame:
    """Return the frame that takes independent columns' variances to the cells'."""
    return Frame(frame.sites**2, frame.times**2, frame.cells)
