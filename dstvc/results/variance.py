"""The posterior variance of a linear combination at each cell of a frame."""

from collections.abc import Iterator

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector, as_single
from dstvc.bases.frame import Frame
from dstvc.results.model import Loadings, Model

_NUMBERS = 2**20  # in a temporary array


class Variance:
    """For loadings on the given fixed effects and varying covariates."""

    def __init__(self, model: Model, fixed: list[int], varying: list[int]) -> None:
        layout, posterior = model.design.layout, model.posterior
        self._fixed, self._varying = fixed, varying
        # A head column is a row of Ê times a factor in time: a slot of F̂ times one loading.
        others = np.arange(layout.fixed, len(posterior.head))
        covariates, rows, slots = layout.locate(posterior.head[others])
        used = np.flatnonzero(np.isin(covariates, varying))
        used = used[np.lexsort((slots[used], covariates[used]))]
        chosen = np.concatenate([fixed, others[used]]).astype(np.intp)
        self._covariance = model.covariance[np.ix_(chosen, chosen)]
        none = np.zeros(len(fixed), np.intp)
        self._rows, self._slots = np.append(none, rows[used]), np.append(none, slots[used])
        place = len(fixed) + np.searchsorted(varying, covariates[used])
        place += len(varying) * (slots[used] == 0)
        self._loads = np.append(np.arange(len(fixed)), place)
        fresh = np.diff(self._slots, prepend=-1) | np.diff(self._loads, prepend=-1)
        self._starts = np.flatnonzero(fresh)

        doubt = np.zeros(layout.size)
        doubt[posterior.doubtful] = posterior.doubtful_sd**2
        self._doubt = {p: layout.gamma(doubt)[[p]] for p in varying if layout.gamma(doubt)[p].any()}

        self._count = len(posterior.draws)
        if self._count:
            # Both kinds of draws are scaled into the range of float32, which halves the work.
            self._unit = float(np.abs(posterior.unit * posterior.draws[0]).max())
            unit = (posterior.unit / self._unit).astype(np.float32)
            control = posterior.signs * (unit * posterior.control_sd).astype(np.float32)
            stack = model.everywhere(as_single(np.vstack([unit * posterior.draws, control])))
            self._fixed_draws = stack[:, : layout.fixed]
            gamma = stack[:, layout.fixed :].reshape(-1, *layout.shape)
            self._draws = {p: np.ascontiguousarray(gamma[:, p]) for p in varying}
            self._control = layout.gamma(stack[-1].astype(float) ** 2)

    def at(self, frame: Frame, loadings: Loadings) -> Array:
        loads = [
            *(loadings.fixed[k] for k in self._fixed),
            *(loadings.varying[p] for p in self._varying),
            *(
                loadings.varying[p] + _by_site(frame, loadings.spatial.get(p))
                for p in self._varying
            ),
        ]
        variance = np.maximum(self._head(frame, loads), 0)
        for p, doubt in self._doubt.items():
            variance += np.square(loadings.varying[p]) * _squared(frame).field(doubt)[0]
        return np.asarray(variance + self._tail(frame, loadings) if self._count else variance)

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
            covariance = np.empty((len(basis), count, count))
            for j in range(count):
                own, rest = slice(edges[j], edges[j + 1]), slice(edges[j], None)
                products = basis[:, own] @ self._covariance[own, rest]
                products *= basis[:, rest]
                sums = np.add.reduceat(products, starts[j:] - starts[j], axis=1)
                covariance[:, j, j:] = covariance[:, j:, j] = sums
            yield from covariance

    def _tail(self, frame: Frame, loadings: Loadings) -> Array:
        """Return the draws' mean square, corrected by how far the controls' misses its own mean.

        The correction counts as much as draws and controls are correlated at that cell.
        """
        count = self._count
        light = frame.single
        sums: Array = np.zeros(())
        for first in range(0, count, 8):
            batch = np.r_[first : first + 8, count + first : count + first + 8]
            values = self._combined(light, loadings, batch)
            draws, controls = values[:8], values[8:]
            pairs = (draws, draws), (controls, controls), (draws, controls)
            sums = sums + np.array([np.einsum("i...,i...->...", *pair) for pair in pairs], float)
        squares, control_squares, products = sums / count
        squared = _squared(frame)
        known = sum(
            np.square(load / self._size(loadings)) * squared.field(self._control[[p]])[0]
            for p, load in loadings.varying.items()
        )
        ratio = (known + 1e-300) / (control_squares + 1e-300)
        trust = np.minimum(products**2 / (squares * control_squares + 1e-300), 1)
        return np.asarray((self._unit * self._size(loadings)) ** 2 * squares * ratio**trust)

    def _combined(self, frame: Frame, loadings: Loadings, batch: Index) -> Array:
        size, ndim = self._size(loadings), 2 if frame.cells is None else 1
        loads = np.array(np.broadcast_arrays(*(loadings.fixed[k] for k in self._fixed)))
        loads = (loads.reshape(len(loads), *(loads.shape[1:] or (1,) * ndim)) / size).astype(
            np.float32
        )
        values = np.tensordot(self._fixed_draws[batch][:, self._fixed], loads, 1)
        for p, load in loadings.varying.items():
            field = frame.field(self._draws[p][batch])
            field *= np.asarray(load / size, np.float32)
            field += values
            values = field
        for p, load in loadings.spatial.items():
            spatial = self._draws[p][batch, :, 0] @ frame.sites.T * (load / size).astype(np.float32)
            values += spatial[..., None] if frame.cells is None else spatial[:, frame.cells[0]]
        return values

    @staticmethod
    def _size(loadings: Loadings) -> float:
        """Return a scale of the loadings. Those of a predictor, which vary by cell, are near 1."""
        loads = [*loadings.fixed.values(), *loadings.varying.values()]
        return 1.0 if any(map(np.ndim, loads)) else float(np.abs(np.array(loads)).max())


def _by_site(frame: Frame, values: Vector | None) -> Array | float:
    if values is None:
        return 0.0
    return values[:, None] if frame.cells is None else values[frame.cells[0]]


def _squared(frame: Frame) -> Frame:
    """Return the frame that takes independent columns' variances to the cells'."""
    return Frame(frame.sites**2, frame.times**2, frame.cells)
