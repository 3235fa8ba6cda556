"""Counts, with the log link."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import digamma, polygamma

from dstvc.arrays import Array, Vector
from dstvc.families.base import Family, Outline, stirling, tabulated
from dstvc.families.links import LOG, MOST_ETA
from dstvc.families.quantiles import count_quantile
from dstvc.families.support import FRACTIONAL, NEGATIVE


class Poisson(Family):
    name = "poisson"
    title = "Poisson"
    suits = "counts"
    link = LOG
    ratio = "rate ratio"
    linear = scaled = uneven = False
    refuses = NEGATIVE, FRACTIONAL
    remedy = "Give counts. For a rate, give the count, with the log of the exposure as offset=."
    unreached: ClassVar[dict[float, str]] = {0.0: "zero"}
    overdispersed_as: ClassVar[str | None] = "negative_binomial"

    def rough_weight(self, size: Array) -> Array | None:
        return size + 0.1

    def variance(self, mean: Array) -> Array:
        return mean

    def working(self, y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
        return weight * mean, y / mean - 1

    def deviance(self, y: Array, eta: Array, weight: Array) -> Array:
        # From log μ/y, so that a huge count keeps its digits.
        none = y == 0
        gap = np.minimum(eta, MOST_ETA) - np.log(y + none)
        rise = np.expm1(gap)
        return np.asarray(2 * weight * (y * (rise - gap) + none * (rise + 1)))

    def saturated(self, y: Array, weight: Array) -> Array:
        size = np.maximum(y, 1)
        return np.asarray(weight * (y > 0.5) * (stirling(size) - np.log(size)))

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        return count_quantile(share, eta, variance, 0.0)

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        return np.asarray(random.poisson(np.minimum(mean, 1e15)))


class NegativeBinomial(Poisson):
    """The variance is μ + a μ², where the dispersion a is 1 / k."""

    name = "negative_binomial"
    title = "negative binomial"
    suits = "counts that vary more than Poisson's"
    estimated = True
    overdispersed_as = None

    def rough_weight(self, size: Array) -> Array | None:
        return None

    def variance(self, mean: Array) -> Array:
        return mean * (1 + self.dispersion * mean)

    def working(self, y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
        return weight * mean / (1 + self.dispersion * mean), y / mean - 1

    def deviance(self, y: Array, eta: Array, weight: Array) -> Array:
        size, mean = 1 / self.dispersion, self.link.mean(eta)
        # In ratios less 1, so that a huge count keeps its digits.
        gap = (mean - y) / (y + size)
        events, rest = (np.log1p(np.maximum(v, 1e-16 - 1)) for v in (gap * -size / mean, gap))
        return np.asarray(2 * weight * (y * events + size * rest))

    def saturated(self, y: Array, weight: Array) -> Array:
        size, count = np.array(1 / self.dispersion), np.maximum(y, 1)
        more = stirling(size) - stirling(count + size)
        return np.asarray(super().saturated(y, weight) + weight * (y > 0.5) * more)

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        return count_quantile(share, eta, variance, self.dispersion)

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        if self.dispersion:
            mean = mean * random.gamma(1 / self.dispersion, self.dispersion, mean.shape)
        return super().draw(random, mean)

    def started(self, outline: Outline) -> Self:
        return replace(super().started(outline), dispersion=0.3)

    def sums(self, y: Vector, eta: Vector, weight: Vector) -> Vector:
        """Return Σ of ∂l/∂k and ∂²l/∂k², three moments, and the weight and the count of y."""
        size, mean = 1 / self.dispersion, self.link.mean(eta)
        inverse = 1 / (size + mean)
        share, excess = mean * inverse, (mean - y) * inverse
        parts = (
            excess - np.log1p(self.dispersion * mean),
            self.dispersion * share - excess * inverse,
            share * share,
            share,
            excess**2 - share * inverse,
        )
        values, weights = tabulated(y, weight)
        sums = np.array([*(weight @ part for part in parts), weights.sum(), weights @ values])
        sums[0] += weights @ (digamma(values + size) - digamma(size))
        sums[1] += weights @ (polygamma(1, values + size) - polygamma(1, size))
        return sums

    def stepped(self, sums: Vector, edf: float) -> tuple[Self, float]:
        dispersion, size = self.dispersion, 1 / self.dispersion
        first, second, squares, shares, _, weight, events = sums
        # −½ log|H| adds to the score, since each working weight falls as the dispersion grows.
        score = -(size**2) * first + 0.5 * edf * size * squares / shares
        # By the chain rule. Fitted means flatten that curvature, so steps would overshoot: its
        # floor is the expected information of small counts.
        observed = -(size**4 * second + 2 * size**3 * first)
        information = max(observed, 0.5 * size**2 * squares / (1 + dispersion))
        floor = 1e-4 / max(1.0, events / weight)
        # At a maximum near zero, steps go straight there. Elsewhere they stay within a factor of 4.
        slight = dispersion**2 * information < 25 and shares < weight / 2
        least = floor if slight else max(dispersion / 4, floor)
        new = float(max(dispersion + score / information, least))
        return replace(self, dispersion=new), float(abs(new - dispersion) * np.sqrt(information))

    def guessed(self, sums: Vector) -> Self:
        """Return the family whose a μ² is the excess of the squared residuals over μ."""
        return replace(self, dispersion=float(np.clip(sums[4] / sums[2], self.dispersion / 4, 100)))
