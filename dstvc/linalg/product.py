"""Z'Z Γ on a mesh: the fields that Γ gives at its cells, weighted, and projected back.

One matrix product takes all covariates and the whole batch from Γ to the sites, and one takes them
back. In between, a few sites at a time go to their cells, so that the fields fit the cache.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from dstvc.arrays import Array, Matrix, as_run, as_single, magnitude
from dstvc.bases.frame import Frame
from dstvc.linalg.entries import Entries, Part, Parts, pair_number
from dstvc.linalg.periods import Period
from dstvc.plan import plan
from dstvc.runtime.threads import each

_SHARES = 1, 2, 4
_CACHED = 2**16  # numbers in one field of a few sites
_FEW_ROWS, _CACHE_BYTES = 8, 2**21
_AT_SITES = 2**23  # numbers that a batch has at the sites

Piece: TypeAlias = Callable[[Array, list[Matrix]], list[Array]]  # as `_Share.times`


def mesh_product(
    frame: Frame, weights: Array, given: Entries, wanted: Entries, unit: float
) -> Callable[[Matrix], Matrix]:
    """Return `Margins.product`, in the type of the `weights`, which are in multiples of `unit`."""
    read, written = Parts.of(given, frame.times), Parts.of(wanted, frame.times)
    edges = np.linspace(0, len(frame.sites), _threads(len(frame.sites), written) + 1).astype(int)
    shares = [[_Share(frame, weights, read, written, a, b).times] for a, b in pairwise(edges)]
    packing = _Packing(read, written, given, wanted, weights.dtype, unit)
    return partial(packing.multiply, shares, len(frame.sites))


def product_by_periods(
    frame: Frame, periods: list[Period], given: Entries, wanted: Entries, unit: float
) -> Callable[[Matrix], Matrix]:
    """Return the same for the mesh of which these are the periods."""
    dtype = periods[0].weights.dtype
    times = as_single(frame.times) if dtype == np.float32 else frame.times
    read, written = Parts.of(given, times), Parts.of(wanted, times)
    pieces = [_InPeriod(period, read, written).times for period in periods]
    count = min(_threads(len(frame.sites), written), len(pieces))
    packing = _Packing(read, written, given, wanted, dtype, unit)
    shares = [pieces[start::count] for start in range(count)]
    return partial(packing.multiply, shares, max(frame.sites.shape[1], len(periods[0].frame.sites)))


def _threads(sites: int, written: Parts) -> int:
    """Work is shared out by the mesh's size alone, so the sums do not depend on the machine."""
    most = max(1, min(sites * written.depth * written.width // plan().thread_product, sites))
    return max(count for count in _SHARES if count <= most)


class _Packing:
    """Takes vectors to the form that the pieces of a product work in, and their sums back."""

    def __init__(
        self, read: Parts, written: Parts, given: Entries, wanted: Entries, dtype: Any, unit: float
    ) -> None:
        self._read, self._width = read, max(read.width, written.width, 1)
        self._dtype, self._unit, self._found_at = dtype, unit, written.places(wanted)
        self._source = np.full(read.size, len(given.numbers))
        self._source[read.places(given)] = np.arange(len(given.numbers))

    def multiply(self, shares: Sequence[Sequence[Piece]], sites: int, vectors: Matrix) -> Matrix:
        """Return the product. A piece holds fields at so many `sites`."""
        result = np.empty((len(vectors), len(self._found_at)))
        step = max(1, _AT_SITES // (sites * self._width))
        for some in (slice(start, start + step) for start in range(0, len(vectors), step)):
            size = magnitude(vectors[some])
            packed = self._packed(vectors[some], size)
            found = _added(each(partial(_of_share, *self._read.unpacked(packed)), shares))
            packed = np.hstack([one.reshape(len(packed), -1) for one in found], dtype=self._dtype)
            packed = packed.take(self._found_at, axis=1)
            np.multiply(packed, size * self._unit, out=result[some], dtype=float)
        return result

    def _packed(self, vectors: Matrix, size: float) -> Matrix:
        padded = np.zeros((len(vectors), vectors.shape[1] + 1), self._dtype)
        np.divide(vectors, size, out=padded[:, :-1], casting="same_kind")
        padded = as_single(padded) if self._dtype == np.float32 else padded
        return padded.take(self._source, axis=1)


def _of_share(gammas: Array, series: list[Matrix], pieces: Sequence[Piece]) -> list[Array]:
    return _added(piece(gammas, series) for piece in pieces)


def _added(results: Iterable[list[Array]]) -> list[Array]:
    totals = next(results := iter(results))
    for result in results:
        for total, one in zip(totals, result, strict=True):
            total += one
    return totals


class _InPeriod:
    """The product over one period, in the few functions of time that span its slots."""

    def __init__(self, period: Period, read: Parts, written: Parts) -> None:
        def turned(parts: Parts) -> tuple[Parts, Matrix]:
            functions, turn = period.local([part.slots for part in parts.mapped])
            return parts.during(period.times, functions), turn

        (own, self._into), (images, self._back) = turned(read), turned(written)
        self._share = _Share(period.frame, period.weights, own, images, 0, len(period.frame.sites))
        self._times = period.times

    def times(self, gammas: Array, series: list[Matrix]) -> list[Array]:
        series = [one[:, self._times] for one in series]
        found, *sums = self._share.times(self._into @ gammas, series)
        return [self._back.T @ found, *sums]


class _Grid:
    """The cells of a few sites that have every time. Fields are batch × site × time."""

    def __init__(self, frame: Frame, weights: Array, sites: slice) -> None:
        self.weights = weights[:, sites]

    def field(self, by_site: Array, part: Part) -> Array:
        by_site = by_site.swapaxes(1, 2)
        return by_site @ part.times if part.slots[-1] else by_site

    def project(self, values: Array, part: Part) -> Array:
        return np.asarray(part.times @ values.swapaxes(1, 2))

    def spread(self, series: Matrix) -> Array:
        return series[:, None]

    def gather(self, values: Array, part: Part) -> Matrix:
        return np.asarray(values.sum(axis=1) @ part.times.T)


class _Listed:
    """The listed cells of a few sites. Fields are batch × cell."""

    def __init__(self, frame: Frame, weights: Array, sites: slice) -> None:
        assert frame.cells is not None
        starts = np.searchsorted(frame.cells[0], np.arange(sites.start, sites.stop + 1))
        cells = slice(starts[0], starts[-1])
        self.weights, self._time = weights[:, cells], frame.cells[1][cells]
        self._site, self._starts = (
            as_run(frame.cells[0][cells] - sites.start),
            starts[:-1] - starts[0],
        )

    def field(self, by_site: Array, part: Part) -> Array:
        times = part.times.take(self._time, axis=1)
        return np.asarray(np.einsum("bmn,mn->bn", by_site[..., self._site], times))

    def project(self, values: Array, part: Part) -> Array:
        values = values[:, None] * part.times.take(self._time, axis=1)
        return values if isinstance(self._site, slice) else np.add.reduceat(values, self._starts, 2)

    def spread(self, series: Matrix) -> Array:
        return series.take(self._time, axis=1)

    def gather(self, values: Array, part: Part) -> Matrix:
        return np.asarray(values @ part.times.take(self._time, axis=1).T)


class _Share:
    """The product over a run of sites."""

    def __init__(
        self, frame: Frame, weights: Array, read: Parts, written: Parts, start: int, stop: int
    ) -> None:
        self._basis, self._read, self._written = frame.sites[start:stop], read, written
        kind = _Grid if frame.cells is None else _Listed
        self._numbers = weights[0].size / len(frame.sites)  # that a field has at a site
        self._numbers *= 1 if frame.cells is None else max(read.width, written.width, 16) / 16
        step = max(1, int(_CACHED / self._numbers))
        runs = [slice(a, min(a + step, stop)) for a in range(start, stop, step)]
        self._runs = [
            (slice(s.start - start, s.stop - start), kind(frame, weights, s)) for s in runs
        ]

    def times(self, gammas: Array, series: list[Matrix]) -> list[Array]:
        """Return the mapped parts as batch × width × row, and then each shared one."""
        read, written, count, sites = self._read, self._written, len(gammas), len(self._basis)
        given = _times(gammas.reshape(-1, read.depth), self._basis[:, : read.depth].T)
        found = np.empty((count, written.width, sites), gammas.dtype)
        maps, images = read.split(given.reshape(count, read.width, sites)), written.split(found)
        sums = [np.zeros((count, len(part.slots))) for part in written.shared]
        step = max(1, int(_CACHED / self._numbers / sites))
        for run, cells in self._runs:
            for some in (slice(start, start + step) for start in range(0, count, step)):
                fields = {
                    part.covariate: cells.field(values[some, :, run], part)
                    for part, values in zip(read.mapped, maps, strict=True)
                }
                for (p, *_), values in zip(read.shared, series, strict=True):
                    fields[p] = fields.get(p, 0) + cells.spread(values[some])
                covariates = {part.covariate for part in written.mapped + written.shared}
                weighted = {p: _weighted(cells.weights, p, fields) for p in covariates}
                for part, image in zip(written.mapped, images, strict=True):
                    image[some, :, run] = cells.project(weighted[part.covariate], part)
                for part, total in zip(written.shared, sums, strict=True):
                    total[some] += cells.gather(weighted[part.covariate], part)
        back = _times(found.reshape(-1, sites), self._basis[:, : written.depth])
        return [back.reshape(count, written.width, written.depth), *sums]


def _times(rows: Matrix, matrix: Matrix) -> Matrix:
    """Few rows take a cached matrix one by one, since BLAS would first copy it for all of them."""
    if len(rows) < _FEW_ROWS and matrix.nbytes <= _CACHE_BYTES:
        return np.asarray(rows[:, None] @ matrix)[:, 0]
    return np.asarray(rows @ matrix)


def _weighted(weights: Array, p: int, fields: dict[int, Array]) -> Array:
    terms = (weights[pair_number(p, q)] * field for q, field in fields.items())
    total: Array = next(terms)
    for term in terms:
        total += term
    return total
