"""The fitted model as tasks get it, and linear combinations of its coefficients at cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Matrix, Vector
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.reml.posterior import Posterior


@dataclass(frozen=True)
class Loadings:
    """Multiples of fixed effects and of varying covariates' fields: numbers, or arrays of cells."""

    fixed: dict[int, Array | float]
    varying: dict[int, Array | float]


@dataclass(frozen=True)
class Model:
    """`prior_variance` holds each selected term's at a typical observed cell, for x / size.

    `dispersion` is σ² for a Gaussian response. `freedom` is that of Student's t for intervals.
    """

    design: Design
    posterior: Posterior
    prior_variance: dict[Term, float]
    dispersion: float
    freedom: float

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def covariance(self) -> Matrix:
        """The head's, given the tail."""
        return self.posterior.head_root.T @ self.posterior.head_root

    @cached_property
    def varies(self) -> set[int]:
        """The varying covariates with a selected term."""
        return {term.covariate for term in self.prior_variance}

    def freedom_of(self, k: int) -> float:
        """Return the degrees of freedom of Student's t for the coefficient of column k of X."""
        return self.freedom

    def everywhere(self, values: Array) -> Array:
        """Return values for the model's columns as values for all columns of the layout."""
        result = np.zeros((*values.shape[:-1], self.design.layout.size), values.dtype)
        result[..., self.posterior.columns] = values
        return result

    def roughness(self, term: Term, axis: int) -> float:
        """Return the share of a term's prior variance that interpolation along an axis loses."""
        layout = self.design.layout
        variance = self._prior_sd[layout.columns(term)] ** 2
        variance = variance.reshape([layout.basis(one).rank for one in term.axes])
        by_vector = (
            np.moveaxis(variance, term.axes.index(axis), 0)
            .reshape(layout.basis(axis).rank, -1)
            .sum(axis=1)
        )
        return float(by_vector @ layout.basis(axis).roughness / by_vector.sum())

    @cached_property
    def _prior_sd(self) -> Vector:
        return self.everywhere(self.posterior.unit)

    def coefficient(self, k: int) -> tuple[float, Loadings]:
        """Return β_k in the data's units, as a number plus loadings."""
        design, coding = self.design, self.design.coding
        varying: dict[int, Array | float] = {
            p: 1 / coding.size[k] for p in self.varies if design.varying[p] == k
        }
        if k:
            return 0.0, Loadings({k: 1 / coding.spread[k]}, varying)
        fixed = dict(enumerate(-coding.centre / coding.spread)) | {0: 1.0}
        return coding.level, Loadings(fixed, varying)

    def predictor(self, x: Array) -> Loadings:
        """Return the loadings of the linear predictor, given X as column × cells."""
        design = self.design
        own, shift = design.mixing.diagonal(), design.mixing[:, 0]
        return Loadings(
            dict(enumerate(x)),
            {p: own[p] * x[design.varying[p]] + shift[p] if p else 1.0 for p in self.varies},
        )

    def draw(self, seed: int, number: int) -> tuple[Vector, dict[Term, float]]:
        """Return a posterior draw of all columns, and of each term where its basis has faded."""
        posterior, random = self.posterior, np.random.default_rng([seed, number])
        drawn = posterior.mean.copy()
        drawn[posterior.head] += random.normal(size=len(posterior.head)) @ posterior.head_root
        if count := len(posterior.draws):
            mix = (random.normal(size=count) / np.sqrt(count)).astype(np.float32)
            drawn[posterior.columns] += posterior.unit * (mix @ posterior.draws)
        far = {t: np.sqrt(v) * random.normal() for t, v in sorted(self.prior_variance.items())}
        drawn[posterior.doubtful] += posterior.doubtful_sd * random.normal(
            size=len(posterior.doubtful)
        )
        return drawn, far
