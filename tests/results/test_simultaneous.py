import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import dstvc
from benchmarks.claims import coverage

PLACE = {"space": ("east", "north"), "time": "time"}


@pytest.fixture(scope="module")
def panel():
    return dstvc.simulate(40, 15, period=None, truth=("S", "ST_int", "LM")).compute()


@pytest.fixture(scope="module")
def fit(panel):
    terms = {"Intercept": "S", "x2": "ST_int", "x3": "LM"}
    return dstvc.fit(panel, "y", ["x2", "x3"], **PLACE, terms=terms)


def width(found):
    return (found["upper"] - found["estimate"]) / found["std_error"]


def share_inside(found, draws):
    inside = (found.lower <= draws) & (draws <= found.upper)
    return inside.all([dim for dim in found.dims if dim != "covariate"]).mean("draw").values


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_that_share_of_whole_draws_lies_within_the_bounds(fit, level):
    found = fit.coefficients(level=level, simultaneous=True).compute()
    error = np.sqrt(level * (1 - level) * (1 / 500 + 1 / 1000))
    assert_allclose(share_inside(found, fit.sample(1000, seed=5).compute()), level, atol=3 * error)


def test_only_the_bounds_change_and_those_of_a_constant_do_not(fit):
    found, pointwise = (fit.coefficients(simultaneous=one).compute() for one in (True, False))
    others = ["estimate", "std_error", "p_value"]
    xr.testing.assert_equal(found[others], pointwise[others])
    xr.testing.assert_allclose(found.sel(covariate="x3"), pointwise.sel(covariate="x3"))
    assert found.attrs["bounds"] == "simultaneous"
    widths = width(found).sel(covariate="x2")
    assert np.ptp(widths.values) < 1e-9
    assert 3 < widths.mean() < stats.t(fit.nobs - fit.edf).isf(0.025 / 600)  # Bonferroni's


def test_the_bounds_hold_over_the_cells_asked_for_in_any_form(fit, panel):
    rows = panel.x2.to_dataframe().reset_index()
    whole = width(fit.coefficients(simultaneous=True)).isel(site=0, time=0).values
    lazy = fit.coefficients(dd.from_pandas(rows, npartitions=3), simultaneous=True)
    for found in fit.coefficients(rows, simultaneous=True), lazy.compute():
        assert_allclose(width(found).iloc[0], whole, rtol=1e-6)
    few, one = (width(fit.coefficients(rows[:n], simultaneous=True))["x2"][0] for n in (3, 1))
    assert one == pytest.approx(width(fit.coefficients(rows[:1]))["x2"][0])
    assert one < few < 2.5 < whole[1]


def test_a_field_of_more_cells_than_are_drawn_is_still_covered(fit):
    at = {"east": np.linspace(0.1, 0.9, 100), "north": np.linspace(0.1, 0.9, 100), "time": [3]}
    found = fit.coefficients(at, level=0.8, simultaneous=True).sel(covariate=["x2"]).compute()
    draws = fit.sample(300, at, seed=5).sel(covariate=["x2"]).compute()
    assert 0.72 < share_inside(found, draws) < 0.9


def test_the_true_field_lies_within_the_bounds_in_most_simulations():
    simultaneous, pointwise = coverage(runs=8, sites=30, times=12)
    assert simultaneous.mean() >= 0.75
    assert pointwise[:, 1].mean() <= 0.25


def test_a_level_beyond_the_draws_is_refused(fit):
    with pytest.raises(dstvc.InputError, match=r"reach 0\.999 at most"):
        fit.coefficients(level=0.99999, simultaneous=True)
