"""Z'Z Γ on a mesh: the fields that Γ gives at its cells, weighted, and projected back."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Array, Index, Matrix, as_run, as_single
from dstvc.bases.frame import Frame
from dstvc.plan import plan
from dstvc.runtime.threads import each

_SHARES = 1, 2, 4
_CACHED = 2**18  # cells in a batch of fields, which should fit the cache


class _Part(NamedTuple):
    """The first `rows` rows and some slots of one covariate's Γ, with those columns of F̂."""

    covariate: int
    rows: int
    slots: Index
    times: Matrix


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
    read = _parts(active, frame)
    written = read if np.array_equal(active, asked) else _parts(asked, frame)
    if not (read and written):
        return np.zeros_like
    work = len(frame.sites) * sum(part.rows * len(part.slots) for part in written)
    most = max(1, min(work // plan().thread_product, len(frame.sites)))
    count = max(count for count in _SHARES if count <= most)
    edges = np.linspace(0, len(frame.sites), count + 1).astype(int)
    shares = [_Share(frame, read, written, weights, slice(a, b)) for a, b in pairwise(edges)]

    def multiply(stacks: Array) -> Array:
        gammas = [stacks[:, p, :rows].take(slots, axis=2) for p, rows, slots, _ in read]
        size = 1.0
        if weights.dtype == np.float32:
            size = max(max(gamma.max(), -gamma.min()) for gamma in gammas) or 1.0
            gammas = [as_single(gamma / size) for gamma in gammas]
        result = np.zeros(stacks.shape)
        found = each(lambda share: share.times(gammas), shares)
        for (p, rows, slots, _), *sums in zip(written, *found, strict=True):
            total = np.multiply(sum(sums[1:], sums[0]), size * unit, dtype=float)
            result[:, p, :rows][..., as_run(slots)] = total
        return result

    return multiply


def _parts(active: Array, frame: Frame) -> list[_Part]:
    parts = []
    for p, entries in enumerate(active):
        # A slot that only a time process uses needs no sum over the spatial basis.
        spatial = entries[1:].any(axis=0)
        depth = 1 + int(np.flatnonzero(entries.any(axis=1)).max(initial=0))
        for rows, used in (depth, spatial), (1, entries[0] & ~spatial):
            if used.any():
                slots = np.flatnonzero(used)
                parts.append(_Part(p, rows, slots, frame.part(rows, slots).times))
    return parts


class _Share:
    """The product over a run of sites."""

    def __init__(
        self, frame: Frame, read: list[_Part], written: list[_Part], weights: Array, sites: slice
    ) -> None:
        cells, kept = frame.cells, sites
        if cells is not None:
            # Cells are sorted by site.
            kept = slice(*np.searchsorted(cells[0], [sites.start, sites.stop]))
            cells = cells[0][kept] - sites.start, cells[1][kept]
        self._read, self._written = (
            [(p, Frame(frame.sites[sites, :rows], times, cells)) for p, rows, _, times in parts]
            for parts in (read, written)
        )
        self._weights = weights[:, kept]

    def times(self, gammas: list[Array]) -> list[Array]:
        """Return each part of the product, given each part of the stacks."""
        step = max(1, _CACHED // self._weights[0].size)
        batches = range(0, len(gammas[0]), step)
        found = [self._batch([gamma[i : i + step] for gamma in gammas]) for i in batches]
        return [np.concatenate(part) for part in zip(*found, strict=True)]

    def _batch(self, gammas: list[Array]) -> list[Array]:
        fields: dict[int, Array] = {}
        for (p, frame), gamma in zip(self._read, gammas, strict=True):
            field = frame.field(gamma)
            fields[p] = np.add(field, fields[p], out=field) if p in fields else field
        weighted = {p: self._weighted(p, fields) for p in dict(self._written)}
        return [frame.project(weighted[p]) for p, frame in self._written]

    def _weighted(self, p: int, fields: dict[int, Array]) -> Array:
        terms = (self._weights[pair_number(p, q)] * field for q, field in fields.items())
        total: Array = next(terms)
        for term in terms:
            total += term
        return total
