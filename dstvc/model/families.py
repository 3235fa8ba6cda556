"""Response distributions, each with its usual link. η is the linear predictor.

A log-likelihood is split into a kernel, which a pass sums, and a part without η, which the
response's histogram gives. The negative binomial's variance is μ + dispersion · μ².
"""

import numpy as np
from scipy import special

from dstvc.arrays import Array, Vector
from dstvc.errors import unknown
from dstvc.model.quantiles import count_quantile, success_quantile

_MOST_ETA = 200.0


class Family:
    """The Gaussian family, whose methods the others replace.

    A `linear` family is fitted by least squares, with σ² for its scale. Another may have a `shape`:
    the start of a dispersion that passes estimate. y lies within `support`.
    """

    name = "gaussian"
    linear = True
    shape: float | None = None
    support = -np.inf, np.inf
    overdispersed_as: str | None = None  # the family to take if y varies more than this one allows

    def start(self, y: Array, weight: Array, typical: Array) -> Array:
        """Return means to start from: between y and the mean of the model without covariates."""
        return np.asarray((y + typical) / 2)

    def draw(self, random: np.random.Generator, mean: Array, dispersion: float) -> Array:
        return np.asarray(random.normal(mean, np.sqrt(dispersion)))

    def quantile(
        self, share: float, eta: Vector, variance: Vector, weight: Vector, dispersion: float
    ) -> Vector:
        """Return a quantile of y, where η is normal with this mean and variance."""
        return np.asarray(eta + special.ndtri(share) * np.sqrt(variance + dispersion / weight))

    def mean(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    def kernel(self, y: Array, eta: Array, mean: Array, dispersion: float) -> Array:
        return np.asarray(-0.5 * (y - mean) ** 2)

    def saturated(self, y: Array, dispersion: float) -> Array:
        """Return the kernel where the mean is y itself."""
        return np.zeros_like(y)

    def constant(self, y: Array, dispersion: float) -> Array:
        return np.zeros_like(y)

    def working(self, y: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        """Return the expected information in η, and the score."""
        return np.ones_like(mean), y - mean

    def residual(self, y: Array, eta: Array, dispersion: float) -> Array:
        """Return the deviance residual at unit weight."""
        mean = self.mean(eta)
        lost = self.saturated(y, dispersion) - self.kernel(y, eta, mean, dispersion)
        return np.asarray(np.sign(y - mean) * np.sqrt(2 * np.maximum(lost, 0)))


class Poisson(Family):
    name = "poisson"
    linear = False
    support = 0, np.inf
    overdispersed_as: str | None = "negative_binomial"

    def draw(self, random: np.random.Generator, mean: Array, dispersion: float) -> Array:
        return np.asarray(random.poisson(np.minimum(mean, 1e15)))

    def quantile(
        self, share: float, eta: Vector, variance: Vector, weight: Vector, dispersion: float
    ) -> Vector:
        return count_quantile(share, eta, variance, 0.0 if self.shape is None else dispersion)

    def mean(self, eta: Array) -> Array:
        return np.asarray(np.exp(np.clip(eta, -_MOST_ETA, _MOST_ETA)))

    def link(self, mean: Array) -> Array:
        return np.asarray(np.log(mean))

    def kernel(self, y: Array, eta: Array, mean: Array, dispersion: float) -> Array:
        return np.asarray(y * eta - mean)

    def saturated(self, y: Array, dispersion: float) -> Array:
        return np.asarray(special.xlogy(y, y) - y)

    def constant(self, y: Array, dispersion: float) -> Array:
        return np.asarray(-special.gammaln(y + 1))

    def working(self, y: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        return mean, y - mean


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    shape = 0.3
    overdispersed_as = None

    def draw(self, random: np.random.Generator, mean: Array, dispersion: float) -> Array:
        if dispersion:
            mean = mean * random.gamma(1 / dispersion, dispersion, mean.shape)
        return super().draw(random, mean, dispersion)

    def kernel(self, y: Array, eta: Array, mean: Array, dispersion: float) -> Array:
        return np.asarray(y * eta - (y + 1 / dispersion) * np.log1p(dispersion * mean))

    def saturated(self, y: Array, dispersion: float) -> Array:
        return np.asarray(special.xlogy(y, y) - (y + 1 / dispersion) * np.log1p(dispersion * y))

    def constant(self, y: Array, dispersion: float) -> Array:
        size = 1 / dispersion
        return np.asarray(-special.betaln(y + 1, size) - np.log(y + size) - y * np.log(size))

    def working(self, y: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        shrink = 1 / (1 + dispersion * mean)
        return mean * shrink, (y - mean) * shrink


class Binomial(Family):
    name = "binomial"
    linear = False
    support = 0, 1

    def start(self, y: Array, weight: Array, typical: Array) -> Array:
        return np.asarray((weight * y + typical) / (weight + 1))

    def draw(self, random: np.random.Generator, mean: Array, dispersion: float) -> Array:
        return np.asarray(random.random(mean.shape) < mean)

    def quantile(
        self, share: float, eta: Vector, variance: Vector, weight: Vector, dispersion: float
    ) -> Vector:
        trials = np.maximum(np.rint(weight), 1)
        return np.asarray(success_quantile(share, eta, variance, trials) / trials)

    def mean(self, eta: Array) -> Array:
        return np.asarray(1 / (1 + np.exp(-np.clip(eta, -_MOST_ETA, 35))))

    def link(self, mean: Array) -> Array:
        return np.asarray(special.logit(mean))

    def kernel(self, y: Array, eta: Array, mean: Array, dispersion: float) -> Array:
        return np.asarray(y * eta - np.maximum(eta, 0) + np.log(np.maximum(mean, 1 - mean)))

    def saturated(self, y: Array, dispersion: float) -> Array:
        return np.asarray(special.xlogy(y, y) + special.xlogy(1 - y, 1 - y))

    def working(self, y: Array, mean: Array, dispersion: float) -> tuple[Array, Array]:
        return mean * (1 - mean), y - mean


FAMILIES = {one.name: one for one in (Family(), Poisson(), NegativeBinomial(), Binomial())}


def family_named(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise unknown("family", name, FAMILIES)
    return FAMILIES[name]
