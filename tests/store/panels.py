"""Small panels, and what it means for two fits to be the same."""

import numpy as np
import pandas as pd
import xarray as xr

import dstvc
from dstvc.plan import Plan

MODEL = {
    "y": "y",
    "x": ["x"],
    "space": ("east", "north"),
    "time": [dstvc.Linear("time"), dstvc.Cyclic("time", 6)],
}
FIGURES = "loglik bic aic sigma r2_adj edf nobs converged deviance dispersion".split()  # noqa: SIM905


def panel(sites=24, times=18, seed=0):
    """Return a cube with gaps, a site without data, a category, weights and an offset."""
    random = np.random.default_rng(seed)
    east, north = random.uniform(size=(2, sites, 1))
    time, shape = np.arange(times), (sites, times)
    x, soil = random.normal(0.3, 1, shape), np.resize(["clay", "loam", "sand"], sites)
    intercept = 2 * np.sin(3 * east) + np.sin(time * np.pi / 3) + (soil == "sand")[:, None]
    slope = 1 + 3 * (north - 0.5) * np.cos(time * np.pi / times) + north
    y = intercept + slope * x + random.normal(0, 0.3, shape)
    y[random.random(shape) < 0.1] = y[3] = np.nan
    cell = ("site", "time")
    variables = {
        "y": (cell, y, {"units": "K"}),
        "x": (cell, x),
        "soil": ("site", soil),
        "weight": (cell, random.uniform(0.5, 2, shape)),
        "known": ("time", random.normal(0, 0.1, times)),
    }
    coords = {"east": ("site", east[:, 0]), "north": ("site", north[:, 0]), "time": time}
    return xr.Dataset(variables, coords | {"site": np.arange(sites)})


def assert_identical(a, b, data, at=None):
    """Check that two fits give every result to the last bit."""
    for name in FIGURES:
        assert getattr(a, name) == getattr(b, name), name
    pd.testing.assert_frame_equal(a.terms, b.terms, check_exact=True)
    pd.testing.assert_frame_equal(a.fixed, b.fixed, check_exact=True)
    for result in (
        lambda fit: fit.coefficients(at),
        lambda fit: fit.component("space", at),
        lambda fit: fit.sample(2, at, seed=1),
        lambda fit: fit.residuals(data),
        lambda fit: fit.interval(data),
    ):
        if isinstance(data, xr.Dataset):
            xr.testing.assert_identical(result(a).compute(), result(b).compute())
        else:
            assert result(a).equals(result(b))


def assert_agree(fit, reference, share=1e-3, at=None):
    """Check for the same terms, and coefficients within a share of their standard errors."""
    assert fit.nobs == reference.nobs
    assert fit.terms["selected"].tolist() == reference.terms["selected"].tolist()
    wanted = reference.coefficients(at)[["estimate", "std_error"]].compute()
    found = fit.coefficients(at).estimate.transpose(*wanted.estimate.dims).compute()
    xr.testing.assert_equal(found.isnull(), wanted.estimate.isnull())
    assert float((abs(found - wanted.estimate) / wanted.std_error).max()) < share


# Coarse in space for a panel of 400 sites or more, at rank 20 or less.
COARSE_MESH = Plan(mesh_sums=2**10)
COARSE = MODEL | {"space": dstvc.Space("east", "north", rank=12)}
