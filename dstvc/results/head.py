"""The exact part of a combination's variance: that of the head, given the tail."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.bases.recent import Recent
from dstvc.linalg.dense import bands
from dstvc.results.model import Loadings, Model, Pattern
from dstvc.results.stretch import Stretch

_NUMBERS = 2**20  # in a temporary array


class Head:
    """For loadings of the given pattern."""

    def __init__(self, model: Model, pattern: Pattern) -> None:
        layout, posterior = model.design.layout, model.posterior
        fixed, varying = self._fixed, self._varying = pattern.fixed, pattern.varying
        # A head column is a row of Ê times a factor in time: a slot of F̂ times one loading.
        others = np.arange(layout.fixed, len(posterior.head))
        covariates, rows, slots = layout.locate(posterior.head[others])
        used = np.flatnonzero(np.isin(covariates, varying))
        rows, slots, place = rows[used], slots[used], np.searchsorted(varying, covariates[used])
        loads, scales = len(fixed) + place + len(varying) * (slots == 0), np.ones(len(used))
        if pattern.numbers is not None:
            # Columns that differ only by a number are added up, and take the last loading: 1.
            plain = (slots > 0) | (not pattern.spatial)
            scales[plain] = np.array(pattern.numbers)[place[plain]]
            loads[plain] = len(fixed) + 2 * len(varying)
        none = np.zeros(len(fixed), np.intp)
        keys = np.hstack([[np.arange(len(fixed)), none, none], [loads, slots, rows]])
        (self._loads, self._slots, self._rows), merged = np.unique(
            keys, axis=1, return_inverse=True
        )
        chosen = np.concatenate([fixed, others[used]]).astype(np.intp)
        adding = csr_array((np.append(none + 1, scales), (merged.ravel(), np.arange(len(chosen)))))
        root = adding @ posterior.head_root.take(chosen, axis=1).T
        self._covariance = root @ root.T
        fresh = np.diff(self._slots, prepend=-1) | np.diff(self._loads, prepend=-1)
        self._starts = np.flatnonzero(fresh)
        self._blocks: dict[bytes, tuple[Matrix, Matrix]] = {}
        self._at_instant = Recent()

    def at(self, frame: Frame, loadings: Loadings) -> Array:
        sites, times, loads = frame.sites, frame.times, self._all_loads(frame, loadings)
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

    def on_grid(self, sites: Matrix, stretch: Stretch, loadings: Loadings) -> Array:
        """Return f' C f, with f the factors in time and C the covariance of their coefficients.

        Most factors have only the constant row of Ê, so that their part is the same at all sites.
        """
        loads = self._all_loads(Frame(sites, stretch.anchors), loadings)
        by_site = np.hstack([np.broadcast_to(load, (len(sites), 1)) for load in loads])
        if len(stretch.times) == 1:
            return self._on_map(sites, by_site, stretch.basis[0])[:, None]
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
        for run in stretch.runs:
            image = shared[np.ix_(run.used, run.used)] @ run.weights
            result[:, run.times] = np.einsum("it,it->t", image, run.weights)
        if not own.size:
            return result

        basis = sites[:, self._rows[columns]] * by_site[:, self._loads[columns]]
        edges, slots = np.cumsum([0, *sizes[own]]), self._slots[starts[own]]
        factors = stretch.anchors[:, slots].T
        step = max(1, _NUMBERS // (len(own) * max(len(own), len(rest))))
        for first in range(0, len(sites), step):
            some, total = basis[first : first + step], result[first : first + step]
            images = _between_factors(some, covariance, edges) @ factors
            for j, (start, stop) in enumerate(pairwise(edges)):
                images[:, j] += 2 * some[:, start:stop] @ crossed[columns[start:stop]]
            for run in stretch.runs:
                if run.is_narrow(len(some)):
                    total[:, run.times] += run.products([(images, factors[None])])[0]
                    continue
                at_times = factors[:, run.used] @ run.weights
                for where, values in run.spread(images):
                    total[where, run.times] += np.einsum("sit,it->st", values, at_times)
        return result

    def _on_map(self, sites: Matrix, by_site: Matrix, time: Vector) -> Vector:
        """Return it at one `time`'s F̂, where columns with one load and one row of Ê add up."""
        loads, rows, merged = self._maps

        def upper(time: Vector) -> Matrix:
            adding = csr_array((time[self._slots], (merged, np.arange(len(merged)))))
            covariance = adding @ (adding @ self._covariance).T
            return np.asarray(np.triu(covariance) + np.triu(covariance, 1))

        half, basis = self._at_instant.of(None, time, upper), sites[:, rows] * by_site[:, loads]
        result = np.zeros(len(sites))
        for band in bands(len(half)):
            images = basis[:, : band.stop] @ half[: band.stop, band]
            result += np.einsum("ij,ij->i", images, basis[:, band])
        return result

    @cached_property
    def _maps(self) -> tuple[Index, Index, Index]:
        """The distinct pairs of a load and a row of Ê, and which of them each column has."""
        (loads, rows), merged = np.unique([self._loads, self._rows], axis=1, return_inverse=True)
        return loads, rows, merged.ravel()

    def _all_loads(self, frame: Frame, loadings: Loadings) -> list[Array | float]:
        return [
            *(loadings.fixed[k] for k in self._fixed),
            *(loadings.varying[p] for p in self._varying),
            *(
                loadings.varying[p] + _by_site(frame, loadings.spatial.get(p))
                for p in self._varying
            ),
            1.0,
        ]

    def _by_site(self, sites: Matrix) -> Iterator[Matrix]:
        """Yield, for each site, the covariance of the coefficients of the factors in time."""
        starts, count = self._starts, len(self._starts)
        edges = np.append(starts, len(self._rows))
        step = max(1, 4 * _NUMBERS // max(count**2, 8 * len(self._rows)))
        for first in range(0, len(sites), step):
            basis = sites[first : first + step][:, self._rows]
            yield from _between_factors(basis, self._covariance, edges)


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


def _by_site(frame: Frame, values: Vector | None) -> Array | float:
    if values is None:
        return 0.0
    return values[:, None] if frame.cells is None else values[frame.cells[0]]
