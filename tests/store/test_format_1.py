"""Stores that version 0.1.0 wrote, with what it computed before saving. Never write them anew."""

import json
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dstvc
from tests.panels import independent

FOLDER = Path(__file__).parent / "format_1"
ROWS = pd.DataFrame(
    {
        "lon": [10.2, 10.7, 14.0],
        "lat": [50.5, 50.1, 55.0],
        "time": [
            cftime.Datetime360Day(*day) for day in [(2000, 2, 30), (2002, 7, 1), (2009, 1, 1)]
        ],
        "x": [0.5, -1.0, 2.0],
        "soil": ["clay", "sand", "loam"],
        "weight": [1.0, 2.0, 0.5],
        "known": [0.0, 0.1, -0.2],
    }
)


def results(fit):
    fields = fit.coefficients().isel(site=[0, 17], time=[2, 11]).compute()
    return {
        "figures": [fit.nobs, fit.loglik, fit.bic, fit.aic, fit.sigma, fit.r2_adj, fit.edf],
        "selected": fit.terms["selected"],
        "tau2": fit.terms["tau2"],
        "fixed": fit.fixed[["estimate", "std_error"]],
        "estimate": fields.estimate,
        "std_error": fields.std_error,
        "prediction": fit.predict(ROWS),
        "interval": fit.interval(ROWS),
    }


def statistics_results(statistics):
    constant = statistics.fit(terms="LM", options=independent())
    terms = {"Intercept": ["space", "time_year"], "x": ["space", "space:time"]}
    varying = statistics.fit(terms=terms, options=independent(criterion=None))
    return {
        "constant model": [statistics.nobs, constant.loglik, *constant.fixed["estimate"]],
        "varying model": varying.coefficients().estimate.isel(site=[0, 17], time=[2, 11]),
    }


@pytest.fixture(scope="module")
def expected():
    return json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(scope="module")
def fit():
    return dstvc.load(f"zip::{FOLDER / 'fit.zip'}")


def test_a_fit_of_format_1_gives_what_it_gave(fit, expected):
    for name, values in results(fit).items():
        # A tail's share of a variance is summed in float32.
        tolerance = 1e-5 if name in ("std_error", "interval") else 1e-9
        np.testing.assert_allclose(np.ravel(values), expected[name], tolerance, err_msg=name)


def test_a_fit_of_format_1_has_its_cube_and_mask(fit):
    estimate = fit.coefficients().estimate
    assert list(estimate.covariate) == ["Intercept", "x", "soil[loam]", "soil[sand]"]
    assert estimate.site[estimate.isnull().all(["covariate", "time"]).values].item() == "s3"
    months = xr.date_range("2000", periods=18, freq="2MS", calendar="360_day")
    assert estimate.indexes["time"].equals(months)
    assert list(estimate.region.dtype.categories) == ["b", "a"]
    assert estimate.lon.attrs["valid_range"].tolist() == [0, 360]
    assert estimate.height == 2


def test_statistics_of_format_1_give_what_they_gave_and_take_new_parts(expected):
    statistics = dstvc.load(f"zip::{FOLDER / 'statistics.zip'}")
    found = statistics_results(statistics)
    np.testing.assert_allclose(found["constant model"], expected["constant model"], 1e-9)
    # The solver may improve, and so stop at other variances.
    np.testing.assert_allclose(
        found["varying model"].values.ravel(), expected["varying model"], atol=0.02
    )

    axes = [dstvc.Linear("time"), dstvc.Cyclic("time", "year")]
    part = dstvc.accumulate(
        ROWS.assign(y=1.0), "y", ["x", "soil"], space=("lon", "lat"), time=axes,
        weights="weight", offset="known", like=statistics,
    )  # fmt: skip
    assert (statistics + part).fit(terms="LM", options=independent()).nobs == statistics.nobs + 3


def test_statistics_of_format_1_say_that_they_can_only_assume_independence(expected):
    statistics = dstvc.load(f"zip::{FOLDER / 'statistics.zip'}")
    with pytest.warns(dstvc.FitWarning, match="without a sample.*only assume independent noise"):
        fit = statistics.fit(terms="LM")
    assert fit.noise.attrs["kind"] == "independent"
    assert fit.loglik == pytest.approx(expected["constant model"][1], rel=1e-9)
