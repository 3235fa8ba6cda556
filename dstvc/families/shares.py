"""Yes/no responses and fractions, with the logit link."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from dstvc.arrays import Array, Vector
from dstvc.families.base import Family, stirling
from dstvc.families.bounds import fraction_quantile
from dstvc.families.links import LOGIT
from dstvc.families.quantiles import success_quantile
from dstvc.families.scales import Scaled
from dstvc.families.support import NO_SHARE, UNTRIED, Trait
from dstvc.thresholds import TELLING_FRACTION


class Binomial(Family):
    name = "binomial"
    title = "binomial"
    suits = "yes/no, or shares of trials"
    link = LOGIT
    ratio = "odds ratio"
    linear = scaled = uneven = False
    blurs = True
    refuses = (NO_SHARE,)
    doubts: ClassVar[tuple[Trait, ...]] = (UNTRIED,)
    remedy = "Give 0/1, booleans, or proportions with weights= as the numbers of trials."
    unreached: ClassVar[dict[float, str]] = {0.0: "zero", 1.0: "one"}

    def start(self, y: Array, weight: Array, typical: Array) -> Array:
        return np.asarray((weight * y + typical) / (weight + 1))

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean * (1 - mean))

    def working(self, y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
        variance = self.variance(mean)
        if self.blur:
            odds, (mean, variance) = (1 - mean) / mean, np.zeros((2, *np.shape(mean)))
            for step, mass in self.errors:
                shifted = 1 / (1 + odds * np.exp(-step))
                mean += mass * shifted
                variance += mass * shifted**2 * odds * np.exp(-step)
        return weight / self.scale * variance, (y - mean) / variance

    def deviance(self, y: Array, eta: Array, weight: Array) -> Array:
        lost = np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta)))
        if (y * (1 - y) > 0).any():
            lost += special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
        return np.asarray(2 * weight * lost)

    def saturated(self, y: Array, weight: Array) -> Array:
        result, mixed = np.zeros(y.shape), (y > 0) & (y < 1)
        trials, share = weight[mixed], y[mixed]
        ways = stirling(trials * share) + stirling(trials * (1 - share)) - stirling(trials)
        result[mixed] = ways - np.log(trials * share * (1 - share))
        return result

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        trials = np.maximum(np.rint(weight), 1)
        return np.asarray(success_quantile(share, eta, variance, trials) / trials)

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        return np.asarray(random.random(mean.shape) < mean)


class Quasibinomial(Scaled, Binomial):
    """A fraction varies as a share of n = weight / dispersion trials would, and has no likelihood.

    Only bounds need more than that. `shape` says how often y is exactly 0 or 1, as a multiple of
    how often such a share would be.
    """

    name = "quasibinomial"
    title = "quasibinomial"
    suits = "fractions from 0 to 1"
    scaled = uneven = True
    blurs = False
    doubts = ()
    remedy = "Give fractions. Divide percentages by 100."

    def start(self, y: Array, weight: Array, typical: Array) -> Array:
        return np.asarray((y + typical) / 2)

    def saturated(self, y: Array, weight: Array) -> Array:
        return np.full(y.shape, np.nan)

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        return fraction_quantile(share, eta, variance, weight / self.dispersion, self.shape)

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        size = np.clip(1 / max(self.dispersion, 1e-12) - 1, 1e-6, None)
        return np.asarray(random.beta(size * mean, size * (1 - mean)))

    def sums(self, y: Vector, eta: Vector, weight: Vector) -> Vector:
        mean, trials = self.link.mean(eta), np.maximum(weight / self.dispersion, 1)
        information, residual = self.working(y, mean, weight)
        # Open water is 0 year after year, or once in an age is not: neither tells the dispersion.
        typical = self.variance(self.link.mean(np.array(self.level)))
        telling = np.minimum(self.variance(mean) / (TELLING_FRACTION * typical), 1)
        parts = np.ones(len(y)), information * residual**2, y * (1 - y) == 0
        return np.array([*parts, mean**trials + (1 - mean) ** trials]) @ telling

    def stepped(self, sums: Vector, edf: float) -> tuple[Self, float]:
        new, drift = super().stepped(sums, edf)
        shape = float(sums[2] / max(sums[3], 1.0))
        turn = abs(shape - self.shape) / max(shape, self.shape, 1.0)
        return replace(new, shape=shape), max(drift, turn)
