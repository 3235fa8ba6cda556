"""The fitted model, with its tables, figures and fields."""

from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dstvc.data.extent import Extent
from dstvc.data.panel import source_of
from dstvc.errors import InputError, unknown
from dstvc.model.candidates import processes
from dstvc.results import evaluate
from dstvc.results.curves import curve
from dstvc.results.fields import Fields
from dstvc.results.group_tables import group_table
from dstvc.results.model import Model
from dstvc.results.noise import noise_dataset
from dstvc.spec.options import Options


@dataclass(frozen=True)
class Figures:
    """`loglik_error` is the standard error of a stochastic l, and 0 for an exact one."""

    nobs: int
    loglik: float
    loglik_error: float
    bic: float
    aic: float
    edf: float
    deviance: float
    null_deviance: float
    converged: bool


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    """A selected and fitted model. `dstvc.Fit` adds its checks, pictures and store."""

    _model: Model
    _terms: pd.DataFrame
    _fixed: pd.DataFrame
    _figures: Figures
    _options: Options
    _extent: Extent

    @property
    def terms(self) -> pd.DataFrame:
        """A row for each candidate term: whether it is selected, its θ, size and share."""
        return self._terms.copy()

    @property
    def fixed(self) -> pd.DataFrame:
        """Each coefficient's constant part with its 95% interval, and the variance it explains."""
        return self._fixed.copy()

    @property
    def noise(self) -> xr.Dataset:
        """What was found of the noise: its correlations, how sites differ, and what that costs."""
        return noise_dataset(self._model, self.nobs)

    @property
    def nobs(self) -> int:
        """The number of complete cells of positive weight."""
        return self._figures.nobs

    @property
    def loglik(self) -> float:
        """The restricted log-likelihood, by Laplace's approximation if y is not Gaussian."""
        return self._figures.loglik

    @property
    def bic(self) -> float:
        return self._figures.bic

    @property
    def aic(self) -> float:
        return self._figures.aic

    @property
    def edf(self) -> float:
        """The effective number of parameters."""
        return self._figures.edf

    @property
    def deviance(self) -> float:
        """For a Gaussian response, the weighted sum of squared residuals."""
        return self._figures.deviance

    @property
    def dispersion(self) -> float:
        """σ² if Gaussian; a in a negative binomial's μ + aμ²; another family's φ, or else 1."""
        return self._model.dispersion

    @property
    def family_parameters(self) -> dict[str, float]:
        """Those that were estimated: `dispersion`, and a `power` or `degrees_of_freedom`."""
        return self._model.family.parameters

    @property
    def sigma(self) -> float:
        """The scale of Gaussian or Student's noise at unit weight, and 1 for other families."""
        return self._model.family.sigma

    @property
    def r2_adj(self) -> float:
        """The share of the deviance explained, adjusted for `edf`."""
        left = self.deviance / max(self.nobs - self.edf, 1e-9)
        return 1 - left / max(self._figures.null_deviance / (self.nobs - 1), 1e-300)

    @property
    def converged(self) -> bool:
        return self._figures.converged

    def coefficients(
        self, at: Any = None, *, level: float = 0.95, simultaneous: bool = False
    ) -> Any:
        """Return `estimate`, `std_error`, `lower`, `upper` and `p_value` of each coefficient.

        Parameters
        ----------
        at
            A Dataset, a mapping or a table with the coordinates. By default the cube that was
            fitted, with sites that had no data missing, or a fitted table's sites × times.
        level
            The coverage of the intervals.
        simultaneous
            Whether each coefficient's bounds are to hold at all of these cells at once, and not
            at each by itself. `p_value` stays pointwise.
        """
        return self._fields.coefficients(at, _level(level), simultaneous=bool(simultaneous))

    def average(
        self,
        at: Any = None,
        *,
        over: Any = None,
        weights: Any = None,
        by: Any = None,
        level: float = 0.95,
    ) -> Any:
        """Return means of the coefficients, with the variables of `coefficients`.

        Parameters
        ----------
        at
            As in `coefficients`. By default the fitted sites that had data, at all fitted times.
        over
            The dimensions or coordinates to average over, or ``"space"``. By default all.
        weights
            ``"area"``, an array, a name in `at`, or a list of these to multiply. A missing weight
            leaves its cell out.
        by
            Labels, with a mean for each: an array, a name such as ``"time.season"``, a mask from
            regionmask, or a list of these. Their name becomes a dimension.
        level
            The coverage of the intervals.
        """
        return self._fields.average(at, over, weights, by, _level(level))

    def component(self, process: str, at: Any = None) -> Any:
        """Return one process of each coefficient, on its own dims, and zero where not selected.

        The components and `fixed.estimate` add up to the coefficient.
        """
        known = processes(self._model.design.coding.schema)
        if process not in known:
            raise unknown("process", process, known)
        return self._fields.component(process, known[process], at)

    def effect(self, name: str, at: Any = None, *, level: float = 0.95) -> xr.Dataset:
        """Return `estimate`, `std_error`, `lower` and `upper` of a covariate's curve, or its line.

        It is on the scale of the link, with mean zero over the observations. Where the slope
        varies, it is the mean over sites and times. Its attribute `edf` is 1 for a line.

        Parameters
        ----------
        name
            A `Smooth`, or any other covariate of numbers.
        at
            Its values, or a table that has them. By default 200 across the fitted range.
        level
            The coverage of the intervals.
        """
        return curve(self._model, name, at, _level(level))

    def group_effects(self, name: str) -> pd.DataFrame:
        """Return `estimate` and `std_error` of each label's level, and the same of its slopes.

        They are departures from the coefficients. `attrs` has their `sd` and `correlation`.
        """
        return group_table(self._model, name)

    def sample(self, n: int, at: Any = None, *, seed: int | None = None) -> Any:
        """Return `n` posterior draws of the coefficients, for intervals on any function of them."""
        if not isinstance(n, Integral) or n < 1:
            raise InputError(f"n is {n!r}. Give a whole number of draws, 1 or more.")
        if seed is None:
            seed = int(np.random.default_rng().integers(2**62))
        return self._fields.sample(int(n), at, int(Options(seed=seed).seed))

    def predict(self, data: Any, *, scale: str = "response") -> Any:
        """Return the mean of the response, or with ``scale="link"`` the linear predictor."""
        if scale not in ("response", "link"):
            raise unknown("scale", scale, ("response", "link"))
        function, in_units = partial(evaluate.predictions, scale), self._gaussian or scale != "link"
        labels = {"prediction": "predicted" if in_units else "linear predictor of"}
        return self._fields.at_observations(data, function, labels, in_units=in_units)["prediction"]

    def residuals(self, data: Any) -> Any:
        """Return y less its prediction; for a response that is not Gaussian, deviance residuals."""
        extra = self._model.design.coding.schema.y, self._weights_in(data)
        labels = {"residual": "residual of" if self._gaussian else "deviance residual of"}
        found = self._fields.at_observations(
            data, evaluate.residuals, labels, extra, in_units=self._gaussian
        )
        return found["residual"]

    def interval(self, data: Any, *, level: float = 0.95, kind: str = "observation") -> Any:
        """Return `lower` and `upper` for a new observation, or with ``kind="mean"`` for its mean.

        An observation has the weight that the data gives it, or 1 if the data has no weights.
        """
        if kind not in ("observation", "mean"):
            raise unknown("kind", kind, ("observation", "mean"))
        function = partial(evaluate.intervals, _level(level), kind)
        labels = {"lower": "lower bound of", "upper": "upper bound of"}
        return self._fields.at_observations(data, function, labels, [self._weights_in(data)])

    def __repr__(self) -> str:
        schema, selected = self._model.design.coding.schema, self._terms["selected"]
        return (
            f"<dstvc.Fit of {schema.y!r} on {list(schema.x)}, {self.nobs:,} observations, "
            f"{selected.sum()} of {len(selected)} terms selected>"
        )

    @property
    def _fields(self) -> Fields:
        return Fields(self._model, self._extent)

    @property
    def _gaussian(self) -> bool:
        return self._model.design.family.linear

    def _weights_in(self, data: Any) -> str | None:
        name = self._model.design.coding.schema.weights
        return name if name in source_of(data).names() else None


def _level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level is {level!r}. Give a share between 0 and 1, such as 0.95.")
    return float(level)
