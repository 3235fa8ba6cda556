"""Placebos: covariates like a real one, which cannot have had a hand in the response.

What moves in time is shifted, by the same step at all sites. That keeps its dependence in space and
time. The sites' means become other maps that are as smooth. What else has no time to be shifted in
gets a random sign for each neighbourhood, as in the wild cluster bootstrap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Matrix, Vector, as_single
from dstvc.noise.records import Records
from dstvc.thresholds import CLEAR, LASTING, LEAST_SHIFT, PLACEBOS

_SWEEPS = 4


def is_white(x: Vector, records: Records) -> bool:
    """Return whether nothing ties a covariate's values together, so that φ is 1 in any even noise.

    Rows must be in the order of sites, and of times within them.
    """
    x = (x - x.mean()) / max(x.std(), 1e-300)
    ratios = []
    for groups in records.site, records.moment, records.block:
        counts = np.bincount(groups)
        means = np.bincount(groups, x)[counts > 0] ** 2 / counts[counts > 0]
        ratios.append((means.mean() - 1) * np.sqrt(len(means) / 2))
    ratios += [abs(v[1:] @ v[:-1]) / np.sqrt(len(v)) for v in (x, x[records.by_map])]
    sums = records.by_site(x) / np.sqrt(np.diff(records.starts))
    ratios.append(abs(sums @ sums[records.neighbours[:, 0]]) / np.sqrt(2 * len(sums)))
    return bool(max(ratios) < CLEAR)


@dataclass(frozen=True)
class Parts:
    """A covariate as what all sites share at each moment, each site's own course, and the rest.

    The rest is each site's mean, and whatever differs within a period. `x` is centred, and `moving`
    is x less the sites' means.
    """

    records: Records
    x: Vector
    shared: Vector
    moving: Vector
    weight: Vector

    @classmethod
    def of(cls, x: Vector, weight: Vector, records: Records) -> "Parts":
        x, table = (
            x - weight @ x / weight.sum(),
            csr_array((weight, records.moment, records.starts)),
        )
        of_site = np.maximum(records.by_site(weight), 1e-300)
        of_moment = np.maximum(np.bincount(records.moment, weight), 1e-300)
        by_site, by_moment = records.by_site(weight * x), np.bincount(records.moment, weight * x)
        shared = by_moment / of_moment
        for _ in range(_SWEEPS if records.long else 0):
            shared = (by_moment - (by_site - table @ shared) / of_site @ table) / of_moment
        return cls(records, x, shared, x - records.at_rows(by_site / of_site), weight)

    @cached_property
    def lasts(self) -> bool:
        """Whether much of what moves is a drift over the whole record.

        No shift gives an independent copy of that, and noise that drifts would go unseen.
        """
        records = self.records
        if not records.long:
            return False
        slow = 0.0
        for curve in records.curves:
            sums = records.by_site(curve * self.moving)
            slow += np.sum(sums**2 / np.maximum(records.by_site(curve**2), 1e-300))
        by_chance = 2 * len(records.neighbours) / len(records.site)
        return bool(slow > (by_chance + LASTING) * (self.moving @ self.moving))

    def unshifted(self, random: np.random.Generator) -> Matrix:
        """Return placebos that only change the signs of x."""
        return self._signed(self.x, self._signs(random))

    def placebos(self, random: np.random.Generator, *, straight: bool = False) -> Matrix:
        """Return them as placebo × row, in float32. `straight` counts a bend as chance."""
        records, grid = self.records, self.records.grid
        rest, signs = self.x - self.shared[records.moment], self._signs(random)
        shifting, curves = [(as_single(self.shared), records.moment)], []
        if grid is not None:
            total = np.maximum(records.by_site(self.weight), 1e-300)
            means = records.by_site(self.weight * rest) / total
            rest -= records.at_rows(means)
            course = grid.means(rest, self.weight)
            rest -= course[grid.cell]
            shifting.append((as_single(course).reshape(grid.shape), grid.cell))
            # A slope that the model lacks at a site must not pass for chance. Nor must a bend in
            # the response to a drift, which seldom follows it in a straight line.
            curves.append(self._along(self.moving))
            if self.lasts and not straight:
                bend = as_single(records.curves[1])
                curves.append(self._along(bend - curves[0](bend)))
        placebos = self._signed(rest, signs)
        if grid is not None:
            maps = _like_maps(means, records.patterns, signs, random)
            for values, own in zip(placebos, maps, strict=True):
                values += records.at_rows(own)
        shares = np.linspace(LEAST_SHIFT, 1 - LEAST_SHIFT, PLACEBOS)
        for values, share in zip(placebos, shares, strict=True):
            for part, place in shifting:
                values += _shifted(part, share).take(place)
            for along in curves:
                values -= along(values)
        return placebos

    def _signs(self, random: np.random.Generator) -> Matrix:
        """Return one for each neighbourhood, as placebo × site."""
        block = self.records.block[self.records.starts[:-1]]
        signs = random.choice(np.array([-1, 1], np.float32), (int(block.max()) + 1, PLACEBOS))
        return signs.T[:, block]

    def _signed(self, values: Vector, signs: Matrix) -> Matrix:
        records, single = self.records, as_single(values)
        placebos = np.empty((PLACEBOS, len(single)), np.float32)
        for sign, placebo in zip(signs, placebos, strict=True):
            np.multiply(records.at_rows(sign), single, out=placebo)
        return placebos

    def _along(self, curve: Vector) -> Callable[[Vector], Vector]:
        """Return what gives the part of some values that follows the curve, site by site."""
        records, weighted = self.records, self.weight * curve
        size = records.by_site(weighted * curve)
        weighted /= records.at_rows(size + 1e-9 * size.mean() + 1e-300)
        weighted, curve = as_single(weighted), as_single(curve)
        return lambda values: curve * records.at_rows(records.by_site(weighted * values))


def _like_maps(
    values: Vector, patterns: Matrix, signs: Matrix, random: np.random.Generator
) -> Matrix:
    """Return maps that are as smooth as the sites' values, as placebo × site.

    Each broad pattern gets a random sign, as in Moran spectral randomisation, and what is finer
    gets the sites' `signs`. Those alone would make a rough map of elevation, which misses the
    weather that the real one catches.
    """
    loads = values @ patterns
    fine = signs * (values - patterns @ loads)
    loads = random.choice([-1, 1], (len(signs), len(loads))) * loads
    return as_single(fine + (loads - fine @ patterns) @ patterns.T)


def _shifted(values: Array, share: float) -> Array:
    """Return the values later by a share of their last axis, whose end comes round."""
    count = values.shape[-1]
    return np.roll(values, min(max(round(share * count), 1), max(count - 1, 1)), axis=-1)
