"""The dependent fields that `simulate` draws."""

import numpy as np
import pytest
from dask.callbacks import Callback
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import dstvc

BARE = {"period": None, "truth": "LM", "mean": (0, 0), "sd": (0, 0)}


@pytest.mark.parametrize(("argument", "name"), [("noise", "y"), ("covariates", "x2")])
def test_a_field_is_matern_in_space_and_autoregressive_in_time(argument, name):
    data = dstvc.simulate(60, 4000, **BARE, **{argument: {"reach": 0.2, "rho": 0.6, "nugget": 0.3}})
    values, other = data[name].values, data[{"y": "x2", "x2": "y"}[name]].values
    for lag in range(4):
        assert np.mean(values * np.roll(values, lag, 1)) == pytest.approx(0.6**lag, abs=0.03)
    reach = np.sqrt(3) * pdist(np.column_stack([data.east, data.north])) / 0.2
    errors = np.corrcoef(values)[np.triu_indices(60, 1)] - 0.7 * (1 + reach) * np.exp(-reach)
    assert np.sqrt(np.mean(errors**2)) < 0.05
    assert abs(np.mean(other * np.roll(other, 1, 1))) < 0.02
    assert abs(np.mean(other * values)) < 0.02


def test_levels_unevenness_and_dispersion_set_each_sites_mean_and_sd():
    noise = {"rho": 0, "nugget": 1, "levels": 2, "uneven": 1}
    data = dstvc.simulate(300, 1000, **BARE, noise=noise, dispersion=4).compute()
    assert_allclose(data.y.std("time"), 2 * (0.5 + data.north), rtol=0.1)
    assert data.y.mean("time").std() == pytest.approx(4, rel=0.12)


def test_chunks_join_without_a_seam(planned):
    noise = {"rho": 0.9, "nugget": 0}
    whole = dstvc.simulate(50, 600, **BARE, noise=noise).y
    planned(simulated_cells=2000)
    cut = dstvc.simulate(50, 600, **BARE, noise=noise).y
    assert min(cut.data.numblocks) > 1
    assert_allclose(cut, whole, atol=2e-3)


def test_for_counts_the_noise_goes_into_the_log_mean():
    model = BARE | {"mean": (6, 0), "family": "poisson", "dispersion": 0.25}
    logs = np.log(dstvc.simulate(50, 2000, **model, noise="weather").y.values) - 6
    assert np.mean(logs**2) == pytest.approx(0.25, rel=0.1)
    assert np.mean(logs * np.roll(logs, 1, 1)) == pytest.approx(0.25 * 0.7, rel=0.12)


def test_a_huge_panel_is_lazy():
    tasks = []
    with Callback(pretask=lambda key, *_: tasks.append(key)):
        data = dstvc.simulate(100_000, 10_000, **BARE, noise="weather", covariates="weather")
    assert not tasks
    assert data.y.shape == (100_000, 10_000)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"noise": "red"}, "noise is 'red'. Give 'weather', or a mapping"),
        ({"covariates": {"range": 1}}, "covariates.*'range'.*'reach'"),
        ({"noise": {"rho": 1}}, "noise has rho=1. Give a number from 0 to 0.999"),
        ({"noise": {"levels": -1}}, "levels=-1. Give a number of 0 or more"),
        ({"noise": {"reach": "far"}}, "reach='far'"),
    ],
)
def test_settings_that_make_no_field_are_refused(given, message):
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.simulate(10, 10, **given)
