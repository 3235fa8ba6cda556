"""Many sites under covariates that they all share: the sums over space are taken once.

Every pair's weights at a time are then a multiple of one map. A complete grid has the same map at
all times, and a short record has few.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector, as_run, as_single, magnitude, single_in_units
from dstvc.bases.frame import Frame
from dstvc.linalg.entries import Entries, between, pair_number
from dstvc.linalg.moments import SLAB, Side, gram_of, moments
from dstvc.runtime.threads import each

_MOST_NUMBERS = 2**24
_SAME = 1e-12  # the share of a site's largest weight by which rounding may part two maps


@dataclass(frozen=True)
class ByTime:
    """Σ_s W_st Ê_sl Ê_sk is factors[pair, t] · sums[kinds[t]], and `times` is F̂."""

    times: Matrix
    factors: Matrix
    kinds: Index
    sums: Array

    @classmethod
    def of(cls, frame: Frame, weights: Array) -> "ByTime | None":
        """Return None unless the sums cost less than the blocks and products of one selection."""
        (sites, rows), (times, slots) = frame.sites.shape, frame.times.shape
        if frame.cells is not None or rows < 2 or 2 * times * rows > sites * slots:
            return None
        size = np.abs(weights[0])  # those of condensed times have either sign
        usual, heaviest = size.max(axis=1), size.argmax(axis=0)
        if not (unit := usual.max()) > 0:
            return None
        usual = np.maximum(usual / unit, 1e-100)
        factors = weights[:, heaviest, np.arange(times)] / usual[heaviest]
        maps, rounding = weights[0] / np.where(factors[0], factors[0], 1), _SAME * usual
        for table, factor in zip(weights[1:], factors[1:], strict=True):
            if (np.abs(table - factor * maps).max(axis=1) > rounding * np.abs(factor).max()).any():
                return None
        seen: dict[bytes, int] = {}
        keys = (np.rint(one / rounding).tobytes() for one in maps.T)
        kinds = np.array([seen.setdefault(key, len(seen)) for key in keys])
        if len(seen) > min(slots, _MOST_NUMBERS // rows**2):
            return None
        whole = gram_of(frame.sites, usual)
        sums, firsts = np.empty((len(seen), rows, rows)), np.unique(kinds, return_index=True)[1]

        def fill(kind: int) -> None:
            own = maps[:, firsts[kind]]
            lacking = np.where(np.abs(usual - own) > rounding, usual - own, 0)
            if np.count_nonzero(lacking) < np.count_nonzero(own):
                sums[kind] = whole - gram_of(frame.sites, lacking)
            else:
                sums[kind] = gram_of(frame.sites, own)

        each(fill, range(len(sums)))
        return cls(frame.times, factors, kinds, sums)

    def of_maps(self, shares: Vector) -> Matrix:
        by_kind = np.bincount(self.kinds, shares * self.factors[0])
        used = np.flatnonzero(np.abs(by_kind) > _SAME * np.abs(by_kind).max())
        return np.tensordot(by_kind[used], self.sums[as_run(used)], 1)

    def block(self, pair: int, rows: Side, slots: Side) -> Matrix:
        weights = (self.kinds == np.arange(len(self.sums))[:, None]) * self.factors[pair]
        in_time = moments(weights, self.times[:, slots.first], self.times[:, slots.second])
        in_space = self.sums[:, as_run(rows.first)][:, :, as_run(rows.second)]
        if rows.pairs * slots.pairs <= SLAB:
            found = in_space.swapaxes(0, 1).swapaxes(1, 2) @ in_time.reshape(len(in_time), -1)
            found = found.reshape(*in_space.shape[1:], *in_time.shape[1:])
            first, second = rows.in_first[:, None], slots.in_first[:, None]
            return found[first, rows.in_second, second, slots.in_second]
        products = (
            rows.spread(a) * slots.spread(b) for a, b in zip(in_space, in_time, strict=True)
        )
        return np.asarray(sum(products))

    def product(self, given: Entries, wanted: Entries, single: bool) -> Callable[[Matrix], Matrix]:
        sums, unit = self._single if single else (self.sums, 1.0)
        read, written = given.covariates, wanted.covariates
        factors = self.factors[[[pair_number(p, q) for p in read] for q in written]]
        largest = np.abs(factors).max() or 1.0
        typed = as_single if single else np.asarray
        factors, times = typed(np.moveaxis(factors, 2, 0) / largest), typed(self.times)
        groups = [as_run(np.flatnonzero(self.kinds == kind)) for kind in range(len(sums))]

        def multiply(stacks: Array) -> Array:
            gammas = stacks[:, as_run(np.array(read))].transpose(3, 1, 0, 2)
            size, (count, rows) = magnitude(gammas), gammas.shape[2:]
            fields = times @ typed(gammas / size).reshape(len(gammas), -1)
            fields = fields.reshape(len(times), len(read), -1)
            # time × covariate × (batch, row)
            fields = factors * fields if len(read) == 1 else factors @ fields
            for group, square in zip(groups, sums, strict=True):
                own = fields[group]
                fields[group] = (own.reshape(-1, rows) @ square).reshape(own.shape)
            found = (times.T @ fields.reshape(len(times), -1)).reshape(
                -1, len(written), count, rows
            )
            result = np.zeros(stacks.shape)
            result[:, written] = found.transpose(2, 1, 3, 0)
            result *= size * largest * unit
            return result

        return between(given, wanted, multiply)

    @cached_property
    def _single(self) -> tuple[Array, float]:
        return single_in_units(self.sums)
