"""What a family is: its support, start, deviance, parameters and quantiles."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from dstvc.arrays import Array, Vector
from dstvc.families.links import IDENTITY, Link
from dstvc.families.support import Trait

_NODES, _MASSES = special.roots_hermitenorm(5)


@dataclass(frozen=True)
class Outline:
    """A response as the survey saw it, with the mean `weight` of a cell.

    For a `robust` family, `deviation` is the median distance of y less its offset from its median.
    """

    mean: float
    variance: float
    weight: float
    deviation: float


@dataclass(frozen=True)
class Family:
    """The Gaussian family, whose methods the others replace, at some values of its parameters.

    η is the linear predictor, and every method works cell by cell. `level` is a typical η.
    A pass gives less weight to a cell whose scaled deviance is past `limit`. A family that
    `blurs` fits the mean of its log-likelihood over errors of η with the variance `blur`.
    """

    dispersion: float = 1.0
    shape: float = 0.0
    level: float = 0.0
    limit: float = np.inf
    blur: float = 0.0

    name: ClassVar[str] = "gaussian"
    title: ClassVar[str] = "Gaussian"
    suits: ClassVar[str] = "any numbers"
    link: ClassVar[Link] = IDENTITY
    ratio: ClassVar[str | None] = None  # what exp(coefficient) is called
    linear: ClassVar[bool] = True  # fitted by least squares, so that the solver finds σ²
    scaled: ClassVar[bool] = True  # the variance is in proportion to dispersion / weight
    uneven: ClassVar[bool] = True  # sites may have dispersions of their own
    robust: ClassVar[bool] = False  # it starts from the median
    estimated: ClassVar[bool] = False  # passes find its parameters
    blurs: ClassVar[bool] = False
    refuses: ClassVar[tuple[Trait, ...]] = ()
    doubts: ClassVar[tuple[Trait, ...]] = ()
    remedy: ClassVar[str] = ""  # how to give a response that it allows
    unreached: ClassVar[dict[float, str]] = {}  # the means that no finite η gives, in words
    overdispersed_as: ClassVar[str | None] = None  # the family for a y that varies more

    @property
    def parameters(self) -> dict[str, float]:
        """Those that a fit estimates, by the names that users see."""
        return {"dispersion": self.dispersion} if self.scaled or self.estimated else {}

    @property
    def sigma(self) -> float:
        """The scale of noise that is added to the mean, and otherwise 1."""
        return float(np.sqrt(self.dispersion)) if self.link is IDENTITY else 1.0

    @property
    def scale(self) -> float:
        """What the deviance is divided by to make twice a log-likelihood ratio."""
        return self.dispersion if self.scaled else 1.0

    @property
    def typical_weight(self) -> float:
        """The working weight of a typical cell."""
        mean = self.link.mean(np.array([self.level]))
        return float(self.working(mean, mean, np.ones(1))[0][0])

    @property
    def caution(self) -> str | None:
        """What a user must know of a response that led to these parameters, after its name."""
        return None

    def rough_weight(self, size: Array) -> Array | None:
        """Return about the working weight of a response of this size, or None if all are alike."""
        return None

    def start(self, y: Array, weight: Array, typical: Array) -> Array:
        """Return means to start from: between y and the mean of the model without covariates."""
        return np.asarray((y + typical) / 2)

    def variance(self, mean: Array) -> Array:
        """Return that of y at unit weight and scale."""
        return np.ones_like(mean)

    def working(self, y: Array, mean: Array, weight: Array) -> tuple[Array, Array]:
        """Return the expected information in η, and the score over it: the working residual."""
        return weight / self.dispersion, y - mean

    def deviance(self, y: Array, eta: Array, weight: Array) -> Array:
        return np.asarray(weight * (y - eta) ** 2)

    def blurring(self, y: Vector, eta: Vector, weight: Vector) -> float:
        """Return what the `blur` adds to the deviance of these cells."""
        if not self.blur:
            return 0.0
        lost = sum(mass * self.deviance(y, eta + step, weight) for step, mass in self.errors)
        return float(np.sum(lost - self.deviance(y, eta, weight)))

    @property
    def errors(self) -> list[tuple[float, float]]:
        """Gauss and Hermite's values of η's error, with their chances."""
        return list(zip(np.sqrt(self.blur) * _NODES, _MASSES / _MASSES.sum(), strict=True))

    def saturated(self, y: Array, weight: Array) -> Array:
        """Return the log-likelihood where the mean is y. The solver adds a linear one's σ²."""
        return np.asarray(0.5 * np.log(weight))

    def residual(self, y: Array, eta: Array, weight: Array) -> Array:
        """Return the deviance residual."""
        lost = np.maximum(self.deviance(y, eta, weight), 0)
        return np.asarray(np.sign(y - self.link.mean(eta)) * np.sqrt(lost))

    def quantile(self, share: float, eta: Vector, variance: Vector, weight: Vector) -> Vector:
        """Return a quantile of y, where η is normal with this mean and variance."""
        return np.asarray(eta + special.ndtri(share) * np.sqrt(variance + self.dispersion / weight))

    def draw(self, random: np.random.Generator, mean: Array) -> Array:
        return np.asarray(random.normal(mean, np.sqrt(self.dispersion)))

    def started(self, outline: Outline) -> Self:
        """Return the family with the parameters that the first pass is to use."""
        return replace(self, level=float(self.link.eta(np.array(outline.mean))))

    def sums(self, y: Vector, eta: Vector, weight: Vector) -> Vector:
        """Return what a pass must sum over cells for the next step in the parameters."""
        raise NotImplementedError

    def stepped(self, sums: Vector, edf: float) -> tuple[Self, float]:
        """Return the family with better parameters, and the step's length in standard errors."""
        raise NotImplementedError

    def guessed(self, sums: Vector) -> Self:
        """Return the family with rough parameters, from the sums at a rough fit."""
        return self.stepped(sums, 0.0)[0]


def stirling(x: Array) -> Array:
    """Return x log x − x − log Γ(x), without the cancellation that a large x would bring."""
    small, large = np.minimum(x, 100), np.maximum(x, 100)
    series = 0.5 * np.log(large / (2 * np.pi)) - (1 - 1 / (30 * large**2)) / (12 * large)
    exact = small * np.log(small) - small - special.gammaln(small)
    return np.asarray(np.where(x < 100, exact, series))


def tabulated(y: Vector, weight: Vector) -> tuple[Vector, Vector]:
    """Return values and their summed weights, which are few if y holds small counts."""
    if y.size and y.min() >= 0 and y.max() < 4096:
        whole = y.astype(np.intp)
        if (whole == y).all():
            totals = np.bincount(whole, weight)
            return np.flatnonzero(totals).astype(float), totals[totals != 0]
    return y, weight
