"""Skewed amounts, with the log link and the variance dispersion · μ^power / weight."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dstvc.arrays import Array, Vector
from dstvc.families.base import stirling
from dstvc.families.bounds import log_gamma_cumulants, skewed_quantile
from dstvc.families.compound import compound_quantile, log_peak
from dstvc.families.links import LOG, MOST_ETA
from dstvc.families.scales import Scaled, Shaped
from dstvc.families.support import NEGATIVE, ZERO


class Gamma(Scaled):
    name = "gamma"
    title = "gamma"
    suits = "amounts above zero"
    link = LOG
    ratio = "mean ratio"
    refuses = NEGATIVE, ZERO

    def variance(self, mean: Array) -> Array:
        return mean**2

    def working(self, y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
        return weight / self.dispersion, y / mean - 1

    def deviance(self, y: Array, eta: Array, weight: Array) -> Array:
        gap = np.log(y) - np.maximum(eta, -MOST_ETA)
        return np.asarray(2 * weight * (np.expm1(gap) - gap))

    def saturated(self, y: Array, weight: Array) -> Array:
        return np.asarray(stirling(weight / self.dispersion) - np.log(y))

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        first, second, third = log_gamma_cumulants(weight / self.dispersion)
        return skewed_quantile(share, eta + first, variance + second, third)

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        dispersion = max(self.dispersion, 1e-30)
        drawn = mean * random.gamma(1 / dispersion, dispersion, mean.shape)
        return np.asarray(np.maximum(drawn, 1e-37))  # which float32 does not round to zero


@dataclass(frozen=True)
class Tweedie(Shaped):
    """The sum of a Poisson number of gamma amounts, which may be none. `shape` is the power."""

    shape: float = 1.5

    name = "tweedie"
    title = "Tweedie"
    suits = "amounts that may be zero"
    link = LOG
    ratio = "mean ratio"
    refuses = (NEGATIVE,)
    unreached: ClassVar[dict[float, str]] = {0.0: "zero"}
    shapes = 1.01, 1.99
    shape_name = "power"

    def variance(self, mean: Array) -> Array:
        return np.asarray(mean**self.shape)

    def working(self, y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
        return weight / self.dispersion * mean ** (2 - self.shape), y / mean - 1

    def deviance(self, y: Array, eta: Array, weight: Array) -> Array:
        up, down, log = 2 - self.shape, 1 - self.shape, np.log(y + (y == 0))
        gap = np.clip(eta, -MOST_ETA, MOST_ETA) - log
        lost = np.expm1(up * gap) / up - np.where(y == 0, -1 / up, np.expm1(down * gap) / down)
        return np.asarray(2 * weight * np.exp(up * log) * lost)

    def saturated(self, y: Array, weight: Array) -> Array:
        result, some = np.zeros(y.shape), y > 0
        log = np.log(y[some])
        result[some] = log_peak(self._log_events(log, weight[some]), self.shape) - log
        return result

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        return compound_quantile(share, eta, variance, self._log_events(eta, weight), self.shape)

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        power = self.shape
        events = np.minimum(mean ** (2 - power) / (max(self.dispersion, 1e-30) * (2 - power)), 1e15)
        each = (2 - power) / (power - 1)
        return np.asarray(random.gamma(random.poisson(events) * each) * mean / (events * each))

    def _log_events(self, eta: Vector, weight: Vector) -> Vector:
        """Return the log of the expected number of amounts."""
        up = 2 - self.shape
        return np.asarray(up * eta + np.log(weight / (self.dispersion * up)))
