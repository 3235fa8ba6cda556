"""Noise with heavy tails."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from dstvc.arrays import Array, Vector
from dstvc.families.base import Outline
from dstvc.families.bounds import student_multiple
from dstvc.families.scales import Shaped


@dataclass(frozen=True)
class Student(Shaped):
    """y is η plus Student's t times √(dispersion / weight). `shape` is its degrees of freedom."""

    shape: float = 4.0

    name = "student_t"
    title = "Student's t"
    suits = "any numbers, with outliers"
    # Its score falls again for a large residual, so it cannot tell a noisy site from a quiet one.
    uneven = False
    robust = True
    shapes = 1.0, 200.0
    shape_name = "degrees_of_freedom"

    @property
    def scale(self) -> float:
        return 1.0

    @property
    def caution(self) -> str | None:
        if self.typical_weight < self.heaviest / 2:
            return None
        return (
            "is fitted exactly in so many cells that the scale of Student's t fell to zero, and "
            "intervals mean nothing. Ties are the usual cause: use family='gaussian', or "
            "'tweedie' for amounts with zeros."
        )

    def start(self, y: Array, weight: Array, typical: Array) -> Array:
        return np.broadcast_to(typical, y.shape)

    def working(self, y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
        freedom, precision, error = self.shape, weight / self.dispersion, y - mean
        residual = (freedom + 3) * error / (freedom + precision * error**2)
        return precision * ((freedom + 1) / (freedom + 3)), residual

    def deviance(self, y: Array, eta: Array, weight: Array) -> Array:
        squares = weight * (y - eta) ** 2 / (self.shape * self.dispersion)
        return np.asarray((self.shape + 1) * np.log1p(squares))

    def saturated(self, y: Array, weight: Array) -> Array:
        log_precision = np.log(weight / (self.shape * self.dispersion))
        return np.asarray(0.5 * log_precision - special.betaln(0.5, self.shape / 2))

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        error, noise = np.sqrt(variance), np.sqrt(self.dispersion / weight)
        multiple = student_multiple(share, self.shape, np.arctan2(error, noise))
        return np.asarray(eta + multiple * np.hypot(error, noise))

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        return np.asarray(mean + self.sigma * random.standard_t(self.shape, mean.shape))

    def started(self, outline: Outline) -> Self:
        variance = (outline.deviation / special.stdtrit(self.shape, 0.75)) ** 2 or outline.variance
        return self._starting(outline, float(variance))
