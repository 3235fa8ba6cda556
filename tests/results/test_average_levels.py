"""Means of an intercept that includes a level for each site."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dstvc
from dstvc.results.profile import spreads


@pytest.fixture(scope="module")
def data():
    data = dstvc.simulate(60, 20, period=None, truth=("ST", "S"), mean=(1, 2), sd=(2, 1)).compute()
    own = xr.DataArray(np.random.default_rng(0).normal(size=60), dims="site")
    return data.assign(y=(data.y + own).where(data.time <= 3 + data.site))[["y", "x2"]]


@pytest.fixture(scope="module")
def fit(data):
    space = dstvc.Space("east", "north", rank=8)
    fit = dstvc.fit(data, "y", "x2", space=space, time="time", terms="ST")
    assert fit.noise.level_sd > 0.5
    return fit


def test_a_mean_over_nothing_is_the_field_with_its_levels(fit, data):
    field = fit.coefficients().compute()
    xr.testing.assert_allclose(fit.average(over=[]), field)
    few = data.isel(site=[0, 30], time=[2, 9])
    xr.testing.assert_allclose(fit.average(few, over=[]), fit.coefficients(few).compute())


@pytest.mark.parametrize("over", [["site"], ["time"], ["site", "time"]])
def test_means_over_old_and_new_sites_agree_with_draws_by_margins_and_by_cells(fit, data, over):
    at = data.isel(site=[*range(12), 0, 0]).chunk(site=5, time=7)
    at = at.assign_coords(east=at.east.compute() + 0.01 * (at.site > 8))
    found, ones = fit.average(at, over=over), xr.ones_like(at.x2)
    xr.testing.assert_allclose(fit.average(at, over=over, weights=ones), found)
    assert_allclose(found.estimate, fit.coefficients(at).estimate.mean(over))
    draws = fit.sample(600, at, seed=0).mean(over)
    assert_allclose(found.std_error, draws.std("draw"), rtol=0.12)


def test_a_curve_and_the_summary_include_the_levels(fit):
    ax, mean = fit.plot.curve("Intercept"), fit.average(over="site").sel(covariate="Intercept")
    assert_allclose(ax.lines[0].get_ydata(), mean.estimate)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [mean.lower.min(), mean.upper.max()], atol=0.01)
    pyplot.close(ax.figure)
    assert_allclose(spreads(fit._model), fit.coefficients().estimate.std(["site", "time"]))
    assert "site levels\n" in str(fit.summary())
    assert f"site levels sd {fit.noise.level_sd.item():.2g}" in str(fit.summary())
