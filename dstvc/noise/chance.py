"""φ for one covariate: what its placebos score on the real residuals, over that on drawn ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import csc_array
from scipy.special import digamma, softmax

from dstvc.arrays import Array, Index, Matrix, Vector, as_run
from dstvc.bases.frame import Frame
from dstvc.linalg.moments import gram_of
from dstvc.noise.cells import Cells
from dstvc.noise.pools import LONE_ROWS, Pools
from dstvc.thresholds import (
    CLEAR,
    PHI_FEW_ROWS,
    PHI_HIGH,
    PHI_MATTERS,
    PHI_OCTAVES,
    PHI_SPREADS,
    PLACEBOS,
)

_NUMBERS = 2**21  # in a temporary array
_RESOLVED = 1e-6  # the share of a sum of squares below which rounding might decide
_EVERY = 4  # one in so many placebos is scored on the lone slots


@dataclass(frozen=True)
class Scorer:
    """Weighted residuals, ready to be scored: `single` holds them in float32.

    `sites` and `times` have the vectors that stand for the pools, each in a run. A map is also
    scored on the `map_rows` of Γ.
    """

    cells: Cells
    pools: Pools
    weighted: Matrix
    single: Matrix
    sites: Matrix
    times: Matrix
    map_rows: Index

    @classmethod
    def of(cls, cells: Cells, pools: Pools, weighted: Matrix, *, like_maps: bool) -> "Scorer":
        """Only placebos with `like_maps` need further rows, since signs never repeat each other."""
        weighted = weighted / np.abs(weighted).max()
        sites = cells.frame.sites.take(pools.rows, axis=1).T.astype(np.float32, order="C")
        times = cells.frame.times.take(pools.slots, axis=1).T.astype(np.float32, order="C")
        single = weighted.astype(np.float32)
        map_rows = pools.map_rows if like_maps else pools.map_rows[:0]
        return cls(cells, pools, weighted, single, sites, times.take(cells.time, axis=1), map_rows)

    def log_inflation(
        self, placebos: Matrix, uneven: float = 0.0, *, white: bool = False
    ) -> tuple[Matrix, Matrix]:
        """Return log φ by octave × band, and its variance."""
        pools = self.pools
        scores = maps = np.zeros((), np.float32)
        for sites, values in self.by_site(placebos):
            scores = scores + self.sites[:, sites] @ values
            maps = maps + self._map_vectors[:, sites] @ values[:, :: len(pools.slots)].copy()
        sizes = pools.pooled(np.ones((len(pools.rows), len(pools.slots))))
        squares = pools.pooled(self.summed(np.square(scores, dtype=float)))
        octaves = np.equal.outer(pools.octave[self.map_rows], np.arange(len(sizes)))
        squares[..., 0] += self.summed(np.square(maps, dtype=float))[..., 0] @ octaves
        sizes[:, 0] += octaves.sum(axis=0)
        if not white:
            squares, sizes = self.with_lone_slots(placebos, self.sites, squares, sizes)
        log, variance = log_ratio(squares, sizes)
        return smoothed(log + uneven, variance, doubted=white)

    def with_lone_slots(
        self, placebos: Matrix, vectors: Matrix, squares: Array, sizes: Matrix
    ) -> tuple[Array, Matrix]:
        """Return the pools' squares and sizes, with those of many more slots in the lone rows of Γ.

        All shifts of a seasonal covariate are much the same, and so are all placebos of a gradient.
        A few slots would give such a row's φ from a few numbers. `vectors` begin with those rows.
        """
        pools, slots = self.pools, self.pools.lone_slots
        if not slots.size:
            return squares, sizes
        times = self._lone_times
        some, counts = placebos[::_EVERY].T.copy(), np.diff(self.cells.starts)
        bands = np.equal.outer(pools.band[slots], np.unique(pools.band))
        squares, sizes = squares.copy(), sizes.copy()
        for row, vector in enumerate(vectors[:LONE_ROWS]):
            sums = self._by_time @ (np.repeat(vector, counts)[:, None] * some)
            scores = (sums.reshape(len(times), -1).T @ times).reshape(len(squares), -1, len(slots))
            squares[:, row] += np.square(scores, dtype=float).sum(axis=1) @ bands
            sizes[row] += bands.sum(axis=0) / _EVERY
        return squares, sizes

    @cached_property
    def _map_vectors(self) -> Matrix:
        return self.cells.frame.sites.take(self.map_rows, axis=1).T.astype(np.float32, "C")

    @cached_property
    def _lone_times(self) -> Matrix:
        return self.cells.frame.times.take(self.pools.lone_slots, axis=1).astype(np.float32)

    @cached_property
    def _by_time(self) -> csc_array:
        """What sums a row's values times the residuals, as (time, residual) × row."""
        (count, rows), times = self.single.shape, len(self.cells.frame.times)
        places = np.arange(count * times, dtype=np.int32).reshape(times, count)
        starts = count * np.arange(rows + 1, dtype=np.int32)
        entries = self.single.T.ravel(), places.take(self.cells.time, axis=0).ravel(), starts
        return csc_array(entries, (count * times, rows))

    def of_the_mean(self, block: Index) -> tuple[Matrix, Matrix]:
        """Return the same for the intercept's constant, from its score in each neighbourhood."""
        squares = np.array([np.sum(np.bincount(block, row) ** 2) for row in self.weighted])
        sizes = np.full((1, 1), len(np.unique(block)) / PLACEBOS)
        log, doubt = smoothed(*log_ratio(squares[:, None, None], sizes))
        return np.maximum(log, 0), doubt * (log > 0)

    def beside_a_map(self, x: Vector, weight: Vector, patterns: Matrix) -> float:
        """Return the clustered log φ at its high end, if x's slope may have any map of `patterns`.

        A map that the model lacks would otherwise count as each site's own noise.
        """
        information = self.cells.by_site(weight * x**2)
        gram, scores = gram_of(patterns, information), self.cells.by_site(self.weighted * x)
        maps = patterns @ np.linalg.lstsq(gram, (scores @ patterns).T, rcond=_RESOLVED)[0]
        squares = np.sum((scores - information * maps.T) ** 2 + _RESOLVED * scores**2, axis=1)
        freedom = max(information.sum() ** 2 / (information @ information) - len(gram), 1)
        return float(np.log(squares[0] / squares[1:].mean()) + PHI_HIGH * np.sqrt(2 / freedom))

    def unevenness(self, x: Vector, placebos: Matrix) -> float:
        """Return the log of how much larger the noise is where x is large than where placebos are.

        A shift parts the two, as when both have a season.
        """
        usual, squares = np.einsum("ij,ij->j", placebos, placebos), self.weighted**2
        ratios = squares @ x**2 / np.maximum(squares @ usual, 1e-300)
        if not ratios.all():
            return 0.0
        # A rare event or level rests on a few residuals, which may all be small by chance.
        rows = np.sum(x**2) ** 2 / np.sum(np.square(x**2))
        return float(np.log(ratios[0] / ratios[1:].mean()) * rows / (rows + PHI_FEW_ROWS))

    def by_site(self, placebos: Matrix) -> Iterator[tuple[Index, Matrix]]:
        """Yield some sites at a time, with their scores as site × (placebo, residual, slot)."""
        starts, width = self.cells.starts, len(self.single) * len(self.times)
        counts = np.diff(starts)
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            pieces = 1 + len(alike) * (count + PLACEBOS) * width // _NUMBERS
            for sites in np.array_split(alike, min(pieces, len(alike))):
                rows = as_run((starts[sites, None] + np.arange(count)).ravel())
                own, single, times = (
                    _at(values, rows).reshape(-1, len(sites), count)
                    for values in (placebos, self.single, self.times)
                )
                timed = (single[:, None] * times).reshape(width, len(sites), count)
                left, right = own.swapaxes(0, 1), timed.transpose(1, 2, 0)
                scores = left * right if count == 1 else left @ right
                yield sites, scores.reshape(len(sites), -1)

    def summed(self, squares: Matrix) -> Array:
        """Return rows in that form summed over the placebos, as residual × row × slot."""
        shape = PLACEBOS, len(self.weighted)
        split = squares.reshape(len(squares), *shape, squares.shape[1] // prod(shape))
        return np.asarray(split.sum(axis=1).swapaxes(0, 1))


def _at(values: Matrix, columns: Index | slice) -> Matrix:
    return values[:, columns] if isinstance(columns, slice) else values.take(columns, axis=1)


def is_even(
    cells: Cells, pools: Pools, block: Index, covariates: list[int], weight: Vector, noise: Vector
) -> bool:
    """Return whether noise that should have a variance of 1 has about that, wherever it counts.

    For a white covariate that is White's variance over the model's, in each pool of columns. For
    the intercept it is that of the sums over neighbourhoods.
    """
    frame = cells.frame
    squares = Frame(frame.sites[:, pools.rows] ** 2, frame.times[:, pools.slots] ** 2, frame.cells)
    sums = np.bincount(block, np.sqrt(weight) * noise)
    logs = [np.log(max(sums @ sums / weight.sum(), 1))]
    for k in covariates:
        x = cells.column(k)
        expected = weight * (x - np.average(x, weights=weight)) ** 2
        real, usual = pools.pooled(squares.project(np.array([expected * noise**2, expected])))
        logs.append(np.abs(np.log((real + 1e-300) / (usual + 1e-300))).max())
    return bool(max(logs) < PHI_MATTERS)


def log_ratio(squares: Array, sizes: Matrix) -> tuple[Matrix, Matrix]:
    """Return the log of the real residuals' squares over the drawn ones', and its variance.

    Each pool has `sizes` columns. Shifts of a smooth covariate repeat each other. The draws'
    scatter shows by how much.
    """
    squares = squares + 1e-10 * squares.max() + 1e-300
    real, drawn = squares[0], squares[1:]
    freedom = PLACEBOS * sizes
    scatter = np.var(drawn / drawn.mean(axis=0), axis=0, ddof=1) * freedom / 2
    freedom = np.maximum(freedom / np.maximum(scatter.mean(axis=0), 1), 1)

    def bias(count: Matrix) -> Matrix:
        return np.asarray(digamma(count / 2) - np.log(count / 2))

    log = np.log(real / drawn.mean(axis=0)) - bias(freedom) + bias(freedom * len(drawn))
    return log, 2 / freedom * (1 + 1 / len(drawn))


def smoothed(log: Matrix, variance: Matrix, *, doubted: bool = True) -> tuple[Matrix, Matrix]:
    """Return the posterior mean and variance of log φ, which neighbouring pools share in part.

    If there is no reason for φ to differ from 1, it is `doubted`: both are then zero unless the
    pools together depart from zero, clearly and by enough to matter.
    """
    octave, band = (keys.ravel() for keys in np.indices(log.shape))
    near = np.exp(-np.abs(octave - octave[:, None]) / PHI_OCTAVES)
    # Without a slope over the octaves, the broadest, where φ is largest, would be drawn down.
    slope = (octave - octave.mean()) / PHI_OCTAVES
    kernel = (1 + near * (1 + (band == band[:, None])) / 2) / 2 + np.outer(slope, slope)
    values, noise = log.ravel(), np.diag(variance.ravel())

    def deviance(spread: float) -> float:
        covariance = spread * kernel + noise
        return float(
            np.linalg.slogdet(covariance)[1] + values @ np.linalg.solve(covariance, values)
        )

    # The likeliest spread alone would make φ jump, and the rounds swing between two models.
    deviances = np.array([deviance(spread) for spread in PHI_SPREADS])
    priors = np.multiply.outer(PHI_SPREADS, kernel)
    weights = np.average(np.linalg.solve(priors + noise, priors), 0, softmax(-deviances / 2)).T
    mean = weights @ values
    clear = deviance(0) - deviances.min() > CLEAR**2 and np.abs(mean).max() > PHI_MATTERS
    if doubted and not clear:
        return np.zeros_like(log), np.zeros_like(log)
    # The constant's error rests on one pool, whose neighbours may raise φ but not vouch for it.
    mean[0], share = max(mean[0], values[0]), np.append(1, weights.diagonal()[1:])
    return mean.reshape(log.shape), (share * variance.ravel()).reshape(log.shape)
