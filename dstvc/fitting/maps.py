"""The spatial basis under which each site's own coefficients, in the sample, are likeliest.

The paper's range is the spacing of the sites. Its vectors gather in crowded places and end at a
gap, so they draw a broad field badly. Its prior is also the same in all directions, and as wide at
a quiet site as at a restless one. Each of the three may change.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Mask, Matrix, Vector
from dstvc.bases.geometry import distances
from dstvc.bases.moran import TIE, Basis, moran_basis
from dstvc.bases.points import even_sample
from dstvc.bases.turns import scaled
from dstvc.model.layout import log_spectrum
from dstvc.noise.cells import Cells
from dstvc.reml.likelihood import Values
from dstvc.reml.schur import Conditioned, best_fit
from dstvc.runtime.threads import each
from dstvc.thresholds import (
    EVEN_GAIN,
    GAIN_PER_VECTOR,
    PRIOR_ROWS,
    STRETCHES,
    UNEVEN_SITES,
    WORTH_STRETCHING,
)

_MOST_SITES = 8192
_SKETCH = 100  # vectors, which cost a tenth of what 400 do
_EXACT = 2  # sites for each vector, beyond which knots draw broad vectors as well and far sooner


class _Rival(NamedTuple):
    """A basis with what it adds to l, what that must exceed, and its values at the maps' sites.

    `grams` has their Gram matrix for each map.
    """

    gain: float
    price: float
    basis: Basis
    values: Matrix
    grams: list[Matrix]

    @property
    def merit(self) -> float:
        return self.gain - self.price


@dataclass(frozen=True)
class Maps:
    """Some covariates' information and score at some sites, whose noise has a `variance`.

    `own` is the basis that the cells have, with its values there and its Gram matrices.
    """

    points: Matrix
    variance: Vector
    information: Matrix
    score: Matrix
    own: tuple[Basis, Matrix, list[Matrix]]

    @classmethod
    def of(cls, cells: Cells, covariates: list[int], weight: Vector, residual: Vector) -> "Maps":
        """Return each covariate's map, given the others' on the basis that the cells have."""
        x = cells.varying[covariates]
        variance = _variances(cells, x[np.array(covariates) > 0], weight, residual)
        if not cells.design.family.linear or _spiky(cells, weight, residual):
            # Such a response's variance at a site rests on the same few events as its level.
            variance = np.ones(len(variance))
        weight = weight / variance[cells.site]
        information, fitted = cells.by_site(weight * x * x), np.zeros((len(x), len(variance)))
        some, basis = even_sample(cells.tile.sites, _MOST_SITES), cells.design.bases.space
        there = basis.at(points := cells.tile.sites[some])
        own = basis, there, each(partial(_gram, there), information[:, some])
        for k, column in enumerate(x):
            map_ = information[k, some], cells.by_site(weight * column * residual)[some]
            fitted[k, some] = there @ _fit(basis, there, own[2][k], *map_)[1]
            residual = residual - column * fitted[k, cells.site]
        score = cells.by_site(weight * x * residual) + information * fitted
        return cls(points, variance[some], information[:, some], score[:, some], own)

    def likeliest(self, basis: Basis, points: Matrix) -> Basis:
        """Return the basis, or a like one on these points that is clearly likelier."""
        # A small map's vectors are all there at any range, and the long one is the safer.
        small = basis.spectrum == "auto"
        rivals = [self._rival(basis, EVEN_GAIN * small)]
        price = 0.0 if small else EVEN_GAIN + GAIN_PER_VECTOR * basis.budget
        broad = self._rival(_broad(basis, points, 1.0), price)
        if broad.merit > WORTH_STRETCHING * rivals[0].merit and points.shape[1] > 1:
            broad = self._stretched(broad, points)
        rivals.append(broad)
        if not small:
            rivals = [max(rivals, key=lambda rival: rival.merit)]
        if np.var(np.log(self.variance)) > UNEVEN_SITES:
            rivals += [self._scaled(one) for one in rivals if len(self.points) > one.basis.rank]
        return max(rivals, key=lambda rival: rival.merit).basis

    def _rival(self, basis: Basis, price: float) -> _Rival:
        if basis is self.own[0]:
            return self._weighed(price, *self.own)
        values = basis.at(self.points)
        return self._weighed(price, basis, values, each(partial(_gram, values), self.information))

    def _stretched(self, even: _Rival, points: Matrix) -> _Rival:
        """Return the rival with distances to the north stretched, for as long as that pays.

        A direction shows in the broad vectors. So a large basis is stretched only if a sketch, with
        those alone, gains by it.
        """

        @cache
        def sketched(stretch: float) -> float:
            sketch = _broad(replace(even.basis, budget=_SKETCH), points, stretch)
            return self._rival(sketch, 0.0).gain

        large = even.basis.rank > 2 * _SKETCH
        best, price = even, even.price + 2 * EVEN_GAIN
        for stretches in STRETCHES[: 1 + (even.basis.geometry == "flat")]:
            for stretch in stretches if best is even and even.merit > price else ():
                if large and sketched(stretch) < sketched(best.basis.stretch):
                    break
                other = self._rival(_broad(even.basis, points, stretch), price)
                if other.merit <= best.merit:
                    break
                best = other
        return best

    def _scaled(self, rival: _Rival) -> _Rival:
        spectrum = _spectra(rival.basis)[0]
        basis, turn = scaled(rival.basis, spectrum, rival.values, np.sqrt(self.variance))
        grams = [turn.T @ gram @ turn for gram in rival.grams]
        return self._weighed(rival.price + EVEN_GAIN, basis, rival.values @ turn, grams)

    def _weighed(self, price: float, basis: Basis, values: Matrix, grams: list[Matrix]) -> _Rival:
        maps = zip(grams, self.information, self.score, strict=True)
        gain = sum(each(lambda one: _fit(basis, values, *one)[0], maps))
        return _Rival(gain, price, basis, values, grams)


def _spiky(cells: Cells, weight: Vector, residual: Vector) -> bool:
    """Return whether one cell holds most of a site's noise, at the sites that hold most of it."""
    squares = weight * residual**2
    totals, long = cells.by_site(squares), np.diff(cells.starts) >= PRIOR_ROWS
    largest = np.maximum.reduceat(squares, cells.starts[:-1])
    return bool(largest @ long > totals @ long * 2 / 3)


def _variances(cells: Cells, x: Matrix, weight: Vector, residual: Vector) -> Vector:
    """Return each site's variance about its own level and slopes, over the mean of all."""

    def less(values: Vector, column: Vector) -> Vector:
        size = cells.by_site(weight * column**2)
        slope = cells.by_site(weight * column * values) / (size + 1e-9 * size.mean() + 1e-300)
        return np.asarray(values - column * slope[cells.site])

    constant = np.ones(len(weight))
    for column in constant, *(less(one, constant) for one in x):
        residual = less(residual, column)
    freedom = np.maximum(np.diff(cells.starts) - 1 - len(x), 0)
    squares = cells.by_site(weight * residual**2) * (freedom > 0)
    squares *= freedom.sum() / max(squares.sum(), 1e-300)
    return np.asarray((squares + PRIOR_ROWS) / (freedom + PRIOR_ROWS))


def _broad(basis: Basis, points: Matrix, stretch: float) -> Basis:
    """Return the basis whose range is the width of the map."""
    width = float(distances(basis.geometry, basis.knots, basis.knots, stretch).max())
    exact = not basis.reach and len(points) <= _EXACT * basis.budget
    other = moran_basis(
        points, basis.geometry, exact=exact, rank=basis.budget, range_=width,
        spectrum="full", stretch=stretch,
    )  # fmt: skip
    return replace(other, budget=basis.budget, grows=basis.grows)


def _seen(information: Vector) -> Mask:
    return np.asarray(information > 1e-9 * information.max())


def _gram(values: Matrix, information: Vector) -> Matrix:
    """Return the Gram matrix of the values less their mean, with the information as weights."""
    information = information * _seen(information)
    mean, root = information @ values / max(information.sum(), 1e-300), np.sqrt(information)
    gram = np.zeros((values.shape[1], values.shape[1]))
    for start in range(0, len(values), 1024):
        columns = values[start : start + 1024] - mean
        columns *= root[start : start + 1024, None]
        gram += columns.T @ columns
    return gram


def _fit(
    basis: Basis, values: Matrix, gram: Matrix, information: Vector, score: Vector
) -> tuple[float, Vector]:
    """Return what the basis adds to l, and its coefficients, for one map with noise of any size."""
    seen, best = _seen(information), (0.0, np.zeros(basis.rank))
    if (count := np.count_nonzero(seen)) < 3:
        return best
    information, score = information * seen, score * seen
    score -= information * (score.sum() / information.sum())
    if (total := float(np.sum(score[seen] ** 2 / information[seen]))) <= 0:
        return best
    problem = Values(int(count) - 1, total)
    given = Conditioned(gram, score @ values, total, 0.0)
    for spectrum in _spectra(basis):
        inside, size = np.flatnonzero(spectrum > 0), float(given.gram.diagonal().mean())
        logs = log_spectrum(spectrum[inside])
        # Bases are compared by their best likelihood, which a prior on α would lower unevenly.
        found = best_fit(
            problem, given.take(inside), logs, size, None, 0.1, regularised=True, flat=True
        )
        if found.gain > best[0]:
            best = found.gain, np.pad(found.mean, (0, basis.rank - len(inside)))
    return best


def _spectra(basis: Basis) -> list[Vector]:
    """Return the eigenvalues of each spectrum that a fit may give the basis."""
    positive, full = np.where(basis.eigenvalues > TIE, basis.eigenvalues, 0), basis.eigenvalues + 1
    return {"positive": [positive], "full": [full], "auto": [full, positive]}[basis.spectrum]
