"""One small panel in several forms, and ways to compare fits of it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dstvc

SITES, TIMES = 24, 8
# Every candidate is kept, so that a misread coordinate always shows in the result.
KEEP_ALL = dstvc.Options(criterion=None)
PLAIN = dstvc.Options(criterion=None, noise="independent")


def cube(sites=SITES, times=TIMES, seed=0):
    """Return y and x over (site, t), with an intercept that varies over both."""
    rng = np.random.default_rng(seed)
    east, north = rng.uniform(size=(2, sites))
    t = np.arange(float(times))
    x = rng.normal(size=(sites, times))
    y = (2 * np.sin(3 * east) + north)[:, None] + np.sin(t * 5 / times) + 2 * x
    y += 0.3 * rng.normal(size=x.shape)
    dims = "site", "t"
    coords = {"east": ("site", east), "north": ("site", north), "t": t}
    return xr.Dataset({"y": (dims, y), "x": (dims, x)}, coords)


def table(**options):
    return cube(**options).to_dataframe().reset_index()


def fit(data, y="y", x="x", **given):
    """Fit an intercept with every main effect, and constant slopes."""
    usual = {"space": ("east", "north"), "time": "t", "options": KEEP_ALL}
    return dstvc.fit(data, y, x, **usual | {"terms": {"Intercept": "STc", ...: "LM"}} | given)


def linear(data, y="y", x="x", **given):
    """Fit least squares."""
    return fit(data, y, x, **{"terms": "LM", "options": PLAIN} | given)


def assert_same_fit(found, expected, tolerance=1e-5):
    assert found.nobs == expected.nobs
    assert found.loglik == pytest.approx(expected.loglik, abs=100 * tolerance)
    assert found.edf == pytest.approx(expected.edf, rel=100 * tolerance)
    np.testing.assert_allclose(found.fixed.estimate, expected.fixed.estimate, atol=10 * tolerance)
    assert list(found.terms["rank"]) == list(expected.terms["rank"])


def least_squares(y, *columns, weights=1.0):
    """Return the coefficients and their standard errors over the complete rows."""
    y, weights, *columns = (np.ravel(a) for a in np.broadcast_arrays(y, weights, *columns))
    rows = np.column_stack([y, np.ones(len(y)), *columns]).astype(float)
    used = ~np.isnan(rows).any(axis=1) & (weights > 0)
    rows = rows[used] * np.sqrt(weights[used, None], dtype=float)
    inverse = np.linalg.pinv(rows[:, 1:])
    estimate = inverse @ rows[:, 0]
    variance = np.sum((rows[:, 0] - rows[:, 1:] @ estimate) ** 2) / (len(rows) - len(estimate))
    return pd.DataFrame(
        {"estimate": estimate, "std_error": np.sqrt(variance * (inverse**2).sum(1))}
    )


def assert_least_squares(found, y, *columns, weights=1.0, tolerance=1e-7):
    expected = least_squares(y, *columns, weights=weights)
    np.testing.assert_allclose(found.fixed[list(expected)], expected, rtol=tolerance)


def refused(message):
    return pytest.raises(dstvc.InputError, match=message)
