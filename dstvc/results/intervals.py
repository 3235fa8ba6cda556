"""From a mean and a variance to bounds and p-values."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special

from dstvc.arrays import Array, Vector
from dstvc.results.model import Model

FIELDS = {
    "estimate": "estimated coefficient",
    "std_error": "standard error",
    "lower": "lower bound",
    "upper": "upper bound",
    "p_value": "pointwise p-value",
}
# Past this many degrees of freedom, Student's t is the normal to four digits, and ten times slower.
_NORMAL = 10_000


def multiplier(level: float, freedom: float) -> float:
    """Return the half-width of an interval, in standard errors."""
    share = 0.5 + level / 2
    return float(special.ndtri(share) if freedom > _NORMAL else special.stdtrit(freedom, share))


def p_value(freedom: float, ratio: Array) -> Array:
    """Return the two-sided p-value of an estimate that is `ratio` times its standard error."""
    below = -np.abs(ratio)
    return np.asarray(
        2 * (special.ndtr(below) if freedom > _NORMAL else special.stdtr(freedom, below))
    )


def wald(estimate: Any, error: Any, level: float, freedom: float) -> dict[str, Any]:
    """Return the five fields of a coefficient, for NumPy or Dask arrays."""
    return {name: wald_field(name, estimate, error, level, freedom) for name in FIELDS}


def wald_field(name: str, estimate: Any, error: Any, level: float, freedom: float) -> Any:
    """Return one of them."""
    if name in ("estimate", "std_error"):
        return estimate if name == "estimate" else error
    if name != "p_value":
        return estimate + (1 if name == "upper" else -1) * multiplier(level, freedom) * error
    if isinstance(ratio := estimate / error, np.ndarray):
        return p_value(freedom, ratio)
    return ratio.map_blocks(partial(p_value, freedom), meta=np.empty((0,) * ratio.ndim))


def constant_parts(
    model: Model, estimate: Vector, error: Vector, explained: Vector
) -> dict[str, Vector]:
    """Return the columns of `Fit.fixed`."""
    rows = [wald(estimate[[k]], error[[k]], 0.95, model.freedom_of(k)) for k in range(len(error))]
    found = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
    found["variance_explained"] = explained
    order = "estimate", "std_error", "p_value", "variance_explained", "lower", "upper"
    return {name: found[name] for name in order}


def predictive_bounds(
    model: Model, eta: Array, variance: Array, weight: Array | None, level: float
) -> tuple[Array, Array]:
    """Return bounds for an observation of this weight, or for the mean if that is None."""
    family = model.family
    if weight is None or family.linear:
        noise = 0.0 if weight is None else model.dispersion / weight
        width = multiplier(level, model.freedom) * np.sqrt(variance + noise)
        return family.link.mean(eta - width), family.link.mean(eta + width)
    known = np.isfinite(eta + weight)
    eta, variance, weight = (
        np.broadcast_to(a, known.shape)[known] for a in (eta, variance, weight)
    )
    bounds = np.full((2, *known.shape), np.nan)
    for bound, share in zip(bounds, (0.5 - level / 2, 0.5 + level / 2), strict=True):
        bound[known] = family.quantile(share, eta, variance, weight)
    return bounds[0], bounds[1]
