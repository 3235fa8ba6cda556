"""The restricted likelihood, and its derivatives in θ.

With A = [X, Z V^½], H = A'A + diag(0, I), û = H⁻¹A'y and d = y'y − û'Hû, it depends on θ through
log|H| and d alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.gram import Gram
from dstvc.model.layout import Layout
from dstvc.model.noise import Calibration


class Criterion:
    """l as a function of log|H| and d, for a response whose sum of squares is `total`."""

    total: float
    known: bool

    @property
    def freedom(self) -> int:
        raise NotImplementedError

    def variance(self, residual: float) -> float:
        """Return σ² for a given d. In a perfect fit d is rounding error, and gets a floor."""
        return 1.0 if self.known else max(residual, 1e-13 * self.total) / self.freedom

    def loglik(self, logdet: float, residual: float) -> float:
        if self.known:
            return -0.5 * (logdet + residual)
        log_variance = np.log(2 * np.pi * self.variance(residual))
        return float(-0.5 * (logdet + self.freedom * (1 + log_variance)))


@dataclass(frozen=True)
class Problem(Criterion):
    """A weighted least-squares problem: the Gram matrix, [X Z]'Wy and y'Wy.

    `known` says that the noise variance is 1, as in the working model of a count. With a
    `calibration`, a column's prior variance is divided by its φ.
    """

    gram: Gram
    score: Vector
    total: float
    observations: int
    known: bool = False
    calibration: Calibration | None = None

    @cached_property
    def layout(self) -> Layout:
        if self.calibration is None:
            return self.gram.layout
        return replace(self.gram.layout, shapes=self.calibration.shapes, spares=True)

    def deflation(self, columns: Index) -> Vector:
        """Return 1 / √φ for some columns."""
        if self.calibration is None:
            return np.ones(len(columns))
        return np.asarray(self.calibration.inflation[columns] ** -0.5)

    def calibrates(self, covariate: int) -> bool:
        return self.calibration is not None and covariate in self.calibration.covariates

    @property
    def freedom(self) -> int:
        return self.observations - self.gram.free

    def less(self, coefficients: Vector) -> "Problem":
        """Return the problem for y less what these coefficients fit."""
        image = self.gram.times(coefficients)
        total = self.total - coefficients @ (2 * self.score - image)
        # After a perfect fit only rounding is left, which may be negative.
        total = max(total, np.finfo(float).eps * self.total)
        return replace(self, score=self.score - image, total=float(total))


@dataclass(frozen=True)
class Values(Criterion):
    """So many values, with no fixed effects."""

    count: int
    total: float = 0.0
    known: bool = False

    @property
    def freedom(self) -> int:
        return self.count


class RoughlyKnown(Values):
    """Columns whose noise should have a variance of 1, but may well have more.

    `count` has them, and the observations on which the belief in 1 rests.
    """

    def variance(self, residual: float) -> float:
        return max(residual / self.freedom, 1.0)

    def loglik(self, logdet: float, residual: float) -> float:
        variance = self.variance(residual)
        return float(-0.5 * (logdet + self.freedom * np.log(variance) + residual / variance))


@dataclass(frozen=True)
class Derivatives:
    """The gradient and the average information in (strength, alpha) of each term in turn.

    `edf` holds each term's effective number of parameters, column by column.
    """

    gradient: Vector
    information: Matrix
    edf: list[Vector]


def derivatives(
    problem: Criterion,
    residual: float,
    estimate: Vector,
    edf: Vector,
    inverse_form: Callable[[Matrix], Matrix],
    spectra: list[Vector],
    missing: Vector | None = None,
) -> Derivatives:
    """Return the derivatives, given û and 1 − diag(H⁻¹) over the terms' columns.

    In a column's log prior variance the gradient is (û²/σ² − edf)/2. `inverse_form` maps the rows
    of a matrix B to B H⁻¹ B'. If that is approximate, `missing` times itself makes up for it.
    """
    variance = problem.variance(residual)
    edges = np.cumsum([0, *map(len, spectra)])
    directions = np.zeros((2 * len(spectra), len(estimate)))
    for k, spectrum in enumerate(spectra):
        directions[2 * k, edges[k] : edges[k + 1]] = 1
        directions[2 * k + 1, edges[k] : edges[k + 1]] = spectrum
    moved = directions * estimate
    information = (moved @ moved.T - inverse_form(moved)) / (2 * variance)
    pull = moved @ estimate / variance
    if missing is not None:
        information += np.outer(directions @ missing, directions @ missing)
    if not problem.known:
        information -= np.outer(pull, pull) / (2 * problem.freedom)
    return Derivatives((pull - directions @ edf) / 2, information, np.split(edf, edges[1:-1]))
