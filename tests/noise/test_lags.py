import numpy as np
import pytest

import dstvc
from dstvc.noise.lags import is_lagged
from tests.noise.panels import MODEL, Draws

RUNS = np.arange(298) + np.arange(3)[:, None]


def test_the_last_value_is_known_on_any_scale():
    y = np.random.default_rng(0).poisson(2, 300)
    for x in y, np.log1p(y), -y / 7:
        assert is_lagged(np.roll(x, 1), y, RUNS)


def test_what_only_moves_with_the_response_is_no_lag():
    time, noise = np.arange(300), np.random.default_rng(0).normal(size=(2, 300))
    season = np.sin(time * np.pi / 6)
    assert not is_lagged(noise[0], noise[0] + 0.1 * noise[1], RUNS)
    assert not is_lagged(np.roll(season, 1) + 0.3 * noise[0], season + 0.3 * noise[1], RUNS)
    assert not is_lagged(time, time + 0.1 * noise[0], RUNS)


def test_an_autoregression_keeps_its_slope_when_neighbours_share_their_shocks():
    draws = Draws(30, 31)
    y = draws.field(0.7, 0.3)
    data = draws.cube(y=y, x=np.roll(y, 1, axis=1)).isel(time=slice(1, None))
    assert dstvc.fit(data, **MODEL).fixed.estimate["x"] == pytest.approx(0.7, abs=0.1)


def test_lagged_counts_are_forecast_as_well_as_by_their_true_model():
    draws = Draws(20, 81)
    shocks, level = 0.5 * draws.field(0.0, 0.3), 0.3 * draws.by_site()[:, 0]
    y, x = np.zeros((2, *draws.shape))
    for t in range(1, 81):
        x[:, t] = np.log1p(y[:, t - 1])
        y[:, t] = draws.random.poisson(np.exp(0.4 + level + 0.7 * x[:, t] + shocks[:, t]))
    data, mean = draws.cube(y=y, x=x), np.exp(0.4 + level[:, None] + 0.7 * x + 0.5**2 / 2)
    with pytest.warns(dstvc.FitWarning, match="overdispersed"):
        fit = dstvc.fit(data.isel(time=slice(1, 61)), **MODEL, family="poisson")
    ours, best = fit.predict(data).values[:, 61:], mean[:, 61:]
    assert fit.fixed.estimate["x"] == pytest.approx(0.7, abs=0.15)
    assert np.sum(ours - y[:, 61:] * np.log(ours)) - np.sum(best - y[:, 61:] * np.log(best)) < 60
    assert np.isfinite(fit.interval(data).upper).all()
