"""Panels that leave the calibration little or nothing to work with still fit, in silence."""

import numpy as np
import pytest

import dstvc
from tests.noise.panels import MODEL, Draws


def panel(sites, times, noise=0.3):
    draws = Draws(sites, times)
    x = draws.field(0.7)
    return draws.cube(y=2 * x + noise * (draws.field(0.7) + draws.by_site()), x=x)


def scattered():
    rows = panel(150, 1).to_dataframe().reset_index()
    return rows.assign(time=np.random.default_rng(0).uniform(0, 20, 150))


SHAPES = {
    "one site": (lambda: panel(1, 80), {}),
    "one short record": (lambda: panel(1, 14, noise=0.1), {}),
    "two sites": (lambda: panel(2, 40), {}),
    "one time": (lambda: panel(60, 1), {}),
    "two times": (lambda: panel(40, 2), {}),
    "no time axis": (lambda: panel(30, 5).to_dataframe().reset_index(), {"time": ()}),
    "a cycle alone": (lambda: panel(15, 24), {"time": dstvc.Cyclic("time", 12)}),
    "tiny": (lambda: panel(8, 3), {}),
    "scattered": (scattered, {}),
    "a perfect fit": (lambda: panel(15, 12, noise=0), {}),
    "a site seen once": (lambda: panel(15, 12).pipe(lambda d: d.where(d.time <= 2 * d.site)), {}),
    "wild weights": (lambda: panel(15, 12).assign(w=lambda d: 2.0**d.site), {"weights": "w"}),
}


@pytest.mark.filterwarnings("ignore:.*(distinct|drops out|cannot all be precisions)")
@pytest.mark.parametrize(("make", "change"), SHAPES.values(), ids=SHAPES)
def test_an_odd_panel_gives_its_slope_and_finite_intervals(make, change):
    data = make()
    fit = dstvc.fit(data, **MODEL | change)
    slope = fit.fixed.loc["x"]
    assert fit.converged
    assert abs(slope.estimate - 2) < 4 * slope.std_error + 1e-9 < 2
    bounds = fit.interval(data)
    assert np.count_nonzero(np.asarray(bounds["lower"] <= bounds["upper"])) == fit.nobs
    assert "nan" not in str(fit.summary())


def test_sites_that_differ_in_level_alone_are_fitted_exactly():
    draws = Draws(40, 12)
    x = draws.field()
    data = draws.cube(y=2 * x + draws.by_site(), x=x)
    fit = dstvc.fit(data, **MODEL | {"space": dstvc.Space("east", "north", rank=5)})
    assert fit.fixed.estimate["x"] == pytest.approx(2, abs=0.01)
    assert abs(fit.residuals(data)).max() < 0.05


@pytest.mark.parametrize("times", range(12, 20))
def test_a_trend_without_noise_leaves_the_intercept_no_negative_sum_of_squares(times):
    x = 3 * np.arange(times) / times
    fit = dstvc.fit(Draws(30, times).cube(y=x, x=x), **MODEL)
    assert fit.fixed.estimate["x"] == pytest.approx(1)
    assert (fit.fixed.std_error < 1e-4).all()
