"""A covariate's curve at given values, in the data's units."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dstvc.arrays import Vector
from dstvc.bases.frame import Frame
from dstvc.data.coding import Coding
from dstvc.data.values import numbers
from dstvc.errors import InputError, unknown
from dstvc.results.intervals import wald
from dstvc.results.labels import coefficient_units
from dstvc.results.model import Loadings, Model
from dstvc.results.variance import Variance

_POINTS = 200
_LAYERS = {
    "estimate": "effect of",
    "std_error": "standard error of the effect of",
    "lower": "lower bound of the effect of",
    "upper": "upper bound of the effect of",
}


def curve(model: Model, name: str, at: Any, level: float) -> xr.Dataset:
    """Return the effect of a covariate, whose mean over the observations is zero."""
    design, coding, schema = model.design, model.design.coding, model.design.coding.schema
    numeric = [one for one in schema.x if one not in schema.labelled]
    if not isinstance(name, str) or name not in numeric:
        raise unknown("covariate of numbers", name, numeric)
    x, k = _values(coding, name, at), design.names.index(name)
    known = np.nan_to_num(x, nan=coding.centre[k])
    loads = {k: (known - coding.centre[k]) / coding.spread[k]}
    if name in design.bends:
        loads |= dict(zip(design.bends[name].tolist(), coding.curves[name].at(known), strict=True))
    # Every basis vector has mean zero, so the constants alone give the mean over sites and times.
    frame = Frame(np.eye(1, design.layout.shape[1]), np.zeros((len(x), design.layout.shape[2])))
    frame.times[:, 0] = 1
    loadings = Loadings({j: load[None] for j, load in loads.items()}, {})
    error = np.sqrt(Variance(model, list(loads), []).at(frame, loadings)[0])
    estimate = sum(load * model.posterior.mean[j] for j, load in loads.items()) + 0 * x
    with np.errstate(invalid="ignore"):
        found = wald(estimate, error + 0 * x, level, model.freedom_of(k))
    units, own = coefficient_units(schema, ""), schema.units.get(name)
    dim = f"{name} value" if name in _LAYERS else name
    layers = {
        layer: (
            dim,
            found[layer],
            {"long_name": f"{text} {name}"} | ({"units": units} if units else {}),
        )
        for layer, text in _LAYERS.items()
    }
    attrs = {"edf": model.curves.get(name, 1.0)}
    return xr.Dataset(layers, {dim: (dim, x, {"units": own} if own else {})}, attrs)


def _values(coding: Coding, name: str, at: Any) -> Vector:
    bounds = coding.schema.bounds
    if at is None and bounds is not None:
        (low,), (high,) = bounds.covariates[name]
        return np.linspace(low, high, _POINTS)
    if hasattr(at, "keys") and not isinstance(at, pd.Series):
        if name not in at:
            raise unknown("variable of at", name, at.keys())
        at = at[name]
    given = np.atleast_1d(at.array if isinstance(at, pd.Series | pd.Index) else at)
    if at is None or given.ndim > 1 or not given.size:
        raise InputError(f"at has shape {np.shape(at)}. Give a list of values of {name!r}.")
    x = numbers(given, name).astype(float)
    if np.isinf(x).any():
        raise InputError(f"at has infinite values of {name!r}. Give finite ones.")
    return x
