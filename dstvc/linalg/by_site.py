"""Few sites with long records: the sums over time are taken once, for each pair of slots."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Matrix, as_single, single_in_units
from dstvc.bases.frame import Frame
from dstvc.linalg.entries import Entries, between, pair_number
from dstvc.linalg.moments import moments
from dstvc.runtime.threads import each

_LONG = 2048  # times, over which a long axis has a low rank


@dataclass(frozen=True)
class BySite:
    """`sums` is Σ_t W_st F̂_tm F̂_tn as pair × site × slot × slot, and `sites` is Ê."""

    sites: Matrix
    sums: Array

    @classmethod
    def of(cls, frame: Frame, weights: Array) -> "BySite | None":
        sites, (times, slots) = len(frame.sites), frame.times.shape
        size = len(weights) * sites * slots**2
        if frame.cells is not None or sites > 64 or times < 4 * slots or size > 2**25:
            return None
        weights = weights.reshape(-1, times)

        def stretch(start: int) -> tuple[Array, Matrix]:
            short, back = _narrowed(frame.times[start : start + _LONG])
            return moments(weights[:, start : start + _LONG], short, short), back

        parts = each(stretch, range(0, times, _LONG))
        backs = np.hstack([back for _, back in parts])
        total = np.empty((len(weights), slots, slots))

        def add(k: int) -> None:
            np.matmul(backs, np.vstack([sums[k] @ back.T for sums, back in parts]), out=total[k])

        each(add, range(len(weights)))
        return cls(frame.sites, total.reshape(-1, sites, slots, slots))

    def product(self, given: Entries, wanted: Entries, single: bool) -> Callable[[Matrix], Matrix]:
        sums, unit = self._single if single else (self.sums, 1.0)
        read, written = given.covariates, wanted.covariates
        # Reading the sums is most of the cost, so both orders of a pair are taken together.
        uses: dict[int, list[tuple[int, int]]] = {}
        for p in read:
            for q in written:
                uses.setdefault(pair_number(p, q), []).append((p, q))

        def multiply(stacks: Array) -> Array:
            by_site = np.tensordot(self.sites, stacks, (1, 2))  # site × batch × covariate × slot
            images, size = np.zeros_like(by_site), np.abs(by_site).max() or 1.0
            by_site = as_single(by_site / size) if single else by_site / size
            for pair, orders in uses.items():
                found = np.hstack([by_site[:, :, p] for p, _ in orders]) @ sums[pair]
                for k, (_, q) in enumerate(orders):
                    images[:, :, q] += found[:, k * len(stacks) : (k + 1) * len(stacks)]
            return np.moveaxis(np.tensordot(size * unit * self.sites.T, images, 1), 0, 2)

        return between(given, wanted, multiply)

    @cached_property
    def _single(self) -> tuple[Array, float]:
        return single_in_units(self.sums)


def _narrowed(times: Matrix) -> tuple[Matrix, Matrix]:
    """Return (U, V) with F̂ = U V'. Over a short stretch of a long axis, U is narrow."""
    values, vectors = np.linalg.eigh(times.T @ times)  # several times sooner than `spanned`
    vectors = vectors[:, values >= 1e-14 * values[-1]]
    if vectors.shape[1] < 0.8 * times.shape[1]:
        return times @ vectors, vectors
    return times, np.eye(times.shape[1])
