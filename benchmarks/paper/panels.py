"""What the simulated panels share: their variables, their axes, and the error of an estimate."""

import numpy as np
import xarray as xr

import dstvc
from dstvc.arrays import Array

COVARIATES = ("Intercept", "x2", "x3")
SYMBOLS = ("β₁", "β₂", "β₃")
PRESETS = ("LM", "S", "ST", "ST_int", "STc", "STc_int")


def fit_panel(
    panel: xr.Dataset, period: float | None, terms: object, options: dstvc.Options | None = None
) -> dstvc.Fit:
    time = [dstvc.Linear("time"), *([dstvc.Cyclic("time", period, name="cycle")] if period else [])]
    return dstvc.fit(
        panel, "y", COVARIATES[1:], space=("east", "north"), time=time, terms=terms,
        options=options or dstvc.Options(noise="independent"), progress=False,
    )  # fmt: skip


def by_cell(field: xr.DataArray) -> Array:
    """Return a field as covariate × cell, with the cells in the order site, time."""
    return field.transpose("covariate", "site", "time").to_numpy().reshape(len(COVARIATES), -1)


def rmse(estimate: Array, truth: Array) -> list[float]:
    """Return each coefficient's root mean squared error."""
    return np.sqrt(np.mean((estimate - truth) ** 2, axis=1)).tolist()
