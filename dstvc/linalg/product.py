"""Z'Z Γ on a mesh: the fields that Γ gives at its cells, weighted, and projected back."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Array, Index
from dstvc.bases.frame import Frame
from dstvc.runtime.threads import each

_LEAST_SHARED = 2**23  # multiplications that are worth a thread
_SHARES = 1, 2, 4


class _Part(NamedTuple):
    """The first `rows` rows and some slots of one covariate's Γ."""

    covariate: int
    rows: int
    slots: Index


def pair_number(p: int, q: int) -> int:
    """Return where the weights of two covariates stand among all pairs."""
    return max(p, q) * (max(p, q) + 1) // 2 + min(p, q)


def mesh_product(frame: Frame, weights: Array, active: Array) -> Callable[[Array], Array]:
    """Return the map from stacks of Γ (batch, covariate, row, slot) to Z'Z Γ.

    Sites are shared out by the mesh's size alone, so the sums do not depend on the machine.
    """
    parts = _parts(active)
    if not parts:
        return np.zeros_like
    frames = [frame.part(part.rows, part.slots) for part in parts]
    work = len(frame.sites) * sum(part.rows * len(part.slots) for part in parts)
    most = max(1, min(work // _LEAST_SHARED, len(frame.sites)))
    count = max(count for count in _SHARES if count <= most)
    edges = np.linspace(0, len(frame.sites), count + 1).astype(int)
    shares = [_Share(parts, frames, weights, slice(a, b)) for a, b in pairwise(edges)]

    def multiply(stacks: Array) -> Array:
        gammas = [stacks[:, p, :rows].take(slots, axis=2) for p, rows, slots in parts]
        result = np.zeros_like(stacks)
        found = each(lambda share: share.times(gammas), shares)
        for (p, rows, slots), *sums in zip(parts, *found, strict=True):
            result[:, p, :rows][..., slots] = sum(sums[1:], sums[0])
        return result

    return multiply


def _parts(active: Array) -> list[_Part]:
    parts = []
    for p, entries in enumerate(active):
        # A slot that only a time process uses needs no sum over the spatial basis.
        spatial = entries[1:].any(axis=0)
        depth = 1 + int(np.flatnonzero(entries.any(axis=1)).max(initial=0))
        for rows, used in (depth, spatial), (1, entries[0] & ~spatial):
            if used.any():
                parts.append(_Part(p, rows, np.flatnonzero(used)))
    return parts


class _Share:
    """The product over a run of sites."""

    def __init__(self, parts: list[_Part], frames: list[Frame], weights: Array, sites: slice):
        self._covariates = [part.covariate for part in parts]
        cells, kept = frames[0].cells, sites
        if cells is not None:
            # Cells are sorted by site.
            kept = slice(*np.searchsorted(cells[0], [sites.start, sites.stop]))
            cells = cells[0][kept] - sites.start, cells[1][kept]
        self._frames = [Frame(frame.sites[sites], frame.times, cells) for frame in frames]
        self._weights = weights[:, kept]

    def times(self, gammas: list[Array]) -> list[Array]:
        """Return each part of the product, given each part of the stacks."""
        # For listed cells, reading Ê is the cost. A grid's fields should fit the cache.
        step = 1 if self._frames[0].cells is None else 8
        batches = range(0, len(gammas[0]), step)
        found = [self._batch([gamma[i : i + step] for gamma in gammas]) for i in batches]
        return [np.concatenate(part) for part in zip(*found, strict=True)]

    def _batch(self, gammas: list[Array]) -> list[Array]:
        fields: dict[int, Array] = {}
        for p, frame, gamma in zip(self._covariates, self._frames, gammas, strict=True):
            field = frame.field(gamma)
            fields[p] = fields[p] + field if p in fields else field
        weighted = {p: self._weighted(p, fields) for p in fields}
        pairs = zip(self._covariates, self._frames, strict=True)
        return [frame.project(weighted[p]) for p, frame in pairs]

    def _weighted(self, p: int, fields: dict[int, Array]) -> Array:
        terms = (self._weights[pair_number(p, q)] * field for q, field in fields.items())
        total: Array = next(terms)
        for term in terms:
            total += term
        return total
