"""Z'Z Γ on a mesh: the fields that Γ gives at its cells, weighted, and projected back.

One matrix product takes all covariates and the whole batch from Γ to the sites, and one takes them
back. In between, a few sites at a time go to their cells, so that the fields fit the cache.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Array, Index, Matrix, as_run, as_single
from dstvc.bases.frame import Frame
from dstvc.plan import plan
from dstvc.runtime.threads import each

_SHARES = 1, 2, 4
_CACHED = 2**16  # numbers in one field of a few sites
_AT_SITES = 2**23  # numbers that a batch has at the sites


class _Part(NamedTuple):
    """Some slots of one covariate's Γ, with those columns of F̂ as rows."""

    covariate: int
    slots: Index
    times: Matrix


class _Parts(NamedTuple):
    """The entries of a stack of Γ: `mapped` slots to a `depth` of rows, and `shared` ones.

    Only a time process uses those, and it needs no sum over the spatial basis.
    """

    mapped: list[_Part]
    shared: list[_Part]
    depth: int

    @classmethod
    def of(cls, active: Array, frame: Frame) -> "_Parts":
        spatial = np.asarray(active[:, 1:].any(axis=1))
        mapped, shared = (
            [_Part(p, np.flatnonzero(s), frame.times.T[s]) for p, s in enumerate(used) if s.any()]
            for used in (spatial, active[:, 0] & ~spatial)
        )
        return cls(mapped, shared, 1 + int(np.flatnonzero(active.any(axis=(0, 2))).max(initial=0)))

    @property
    def width(self) -> int:
        return sum(len(part.slots) for part in self.mapped)

    def split(self, values: Array) -> list[Array]:
        """Return each mapped part's view of batch × width × anything."""
        edges = np.cumsum([0, *(len(part.slots) for part in self.mapped)])
        return [values[:, a:b] for a, b in pairwise(edges)]


def pair_number(p: int, q: int) -> int:
    """Return where the weights of two covariates stand among all pairs."""
    return max(p, q) * (max(p, q) + 1) // 2 + min(p, q)


def mesh_product(
    frame: Frame, weights: Array, active: Array, asked: Array, unit: float
) -> Callable[[Array], Array]:
    """Return the map from stacks of Γ (batch, covariate, row, slot) to Z'Z Γ.

    It works in the type of the `weights`, which are in multiples of `unit`. Sites are shared out by
    the mesh's size alone, so the sums do not depend on the machine.
    """
    if not (active.any() and asked.any()):
        return np.zeros_like
    read, written, sites = _Parts.of(active, frame), _Parts.of(asked, frame), len(frame.sites)
    most = max(1, min(sites * written.depth * written.width // plan().thread_product, sites))
    edges = np.linspace(0, sites, max(n for n in _SHARES if n <= most) + 1).astype(int)
    shares = [_Share(frame, weights, read, written, a, b) for a, b in pairwise(edges)]
    step = max(1, _AT_SITES // (sites * max(read.width, written.width, 1)))

    def multiply(stacks: Array) -> Array:
        result = np.zeros(stacks.shape)
        for start in range(0, len(stacks), step):
            batch(stacks[start : start + step], result[start : start + step])
        return result

    def batch(stacks: Array, result: Array) -> None:
        size = max(stacks.max(), -stacks.min()) or 1.0
        typed = as_single if weights.dtype == np.float32 else np.asarray
        gammas = np.empty((len(stacks), read.width, read.depth), weights.dtype)
        for (p, slots, _), gamma in zip(read.mapped, read.split(gammas), strict=True):
            gamma[:] = typed(stacks[:, p, : read.depth][..., as_run(slots)] / size).swapaxes(1, 2)
        series = [typed(stacks[:, p, 0, slots] / size) @ times for p, slots, times in read.shared]
        found = each(lambda share: share.times(gammas, series), shares)
        gammas, *series = (
            np.multiply(sum(one), size * unit, dtype=float) for one in zip(*found, strict=True)
        )
        for (p, slots, _), gamma in zip(written.mapped, written.split(gammas), strict=True):
            result[:, p, : written.depth][..., as_run(slots)] = gamma.swapaxes(1, 2)
        for (p, slots, _), sums in zip(written.shared, series, strict=True):
            result[:, p, 0, slots] = sums

    return multiply


class _Grid:
    """The cells of a few sites that have every time. Fields are batch × site × time."""

    def __init__(self, frame: Frame, weights: Array, sites: slice) -> None:
        self.weights = weights[:, sites]

    def field(self, by_site: Array, part: _Part) -> Array:
        by_site = by_site.swapaxes(1, 2)
        return by_site @ part.times if part.slots[-1] else by_site

    def project(self, values: Array, part: _Part) -> Array:
        return np.asarray(part.times @ values.swapaxes(1, 2))

    def spread(self, series: Matrix) -> Array:
        return series[:, None]

    def gather(self, values: Array, part: _Part) -> Matrix:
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

    def field(self, by_site: Array, part: _Part) -> Array:
        times = part.times.take(self._time, axis=1)
        return np.asarray(np.einsum("bmn,mn->bn", by_site[..., self._site], times))

    def project(self, values: Array, part: _Part) -> Array:
        values = values[:, None] * part.times.take(self._time, axis=1)
        return values if isinstance(self._site, slice) else np.add.reduceat(values, self._starts, 2)

    def spread(self, series: Matrix) -> Array:
        return series.take(self._time, axis=1)

    def gather(self, values: Array, part: _Part) -> Matrix:
        return np.asarray(values @ part.times.take(self._time, axis=1).T)


class _Share:
    """The product over a run of sites."""

    def __init__(
        self, frame: Frame, weights: Array, read: _Parts, written: _Parts, start: int, stop: int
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
        given = gammas.reshape(-1, read.depth) @ self._basis[:, : read.depth].T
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
        back = found.reshape(-1, sites) @ self._basis[:, : written.depth]
        return [back.reshape(count, written.width, written.depth), *sums]


def _weighted(weights: Array, p: int, fields: dict[int, Array]) -> Array:
    terms = (weights[pair_number(p, q)] * field for q, field in fields.items())
    total: Array = next(terms)
    for term in terms:
        total += term
    return total
