"""Simulated panels hold what they say they do."""

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import dstvc
from tests.oracle import Dense


@pytest.fixture(scope="module")
def panel():
    return dstvc.simulate().compute()


def predictor(panel):
    return (panel.beta[0] + panel.beta[1] * panel.x2 + panel.beta[2] * panel.x3).values


def test_coefficients_have_the_given_means_and_sds(panel):
    assert panel.beta.dims == ("covariate", "site", "time")
    assert_allclose(panel.beta.mean(["site", "time"]), [1, 2, -0.5], atol=1e-9)
    assert_allclose(panel.beta.std(["site", "time"]), [1, 2, 0], atol=1e-9)


def test_covariates_and_noise_are_independent_and_standard(panel):
    values = np.reshape([panel.x2, panel.x3, panel.y - predictor(panel)], (3, -1))
    assert_allclose(values @ values.T / values.shape[1], np.eye(3), atol=0.05)


def test_a_coefficient_is_a_draw_from_the_oracles_prior_at_the_stated_tau2():
    panel = dstvc.simulate(80, 40, truth=[["space:time"]], mean=[0], sd=[3]).compute()
    table = panel.isel(covariate=0).to_dataframe(["site", "time"]).reset_index()
    dense = Dense(table, [], {"time": ("time", None)})
    basis = dense.basis("space:time", table)
    gamma = basis.T @ table.beta
    assert_allclose(basis @ gamma, table.beta, atol=1e-8)
    scores = gamma**2 / (panel.tau2.item() * dense.eigenvalues("space:time"))
    assert scores.mean() == pytest.approx(1, abs=3 * np.sqrt(2 / len(scores)))


def test_a_cycle_repeats():
    beta = dstvc.simulate(9, 30, truth=[["space:time_10"]], mean=[0], sd=[1]).beta.values
    assert_allclose(beta[..., :20], beta[..., 10:], atol=1e-9)
    assert beta.std() == pytest.approx(1)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "negative_binomial", "binomial"])
def test_the_response_has_its_familys_mean_and_variance(family):
    panel = dstvc.simulate(
        100, 200, mean=[0.5, 0.3, 0.1], sd=[0.3] * 3, family=family, dispersion=0.5
    ).compute()
    eta = predictor(panel)
    mean, variance = {
        "gaussian": (eta, 0.5),
        "poisson": (np.exp(eta), np.exp(eta)),
        "negative_binomial": (np.exp(eta), np.exp(eta) + 0.5 * np.exp(2 * eta)),
        "binomial": (expit(eta), expit(eta) * expit(-eta)),
    }[family]
    scores = (panel.y.values - mean) / np.sqrt(variance)
    assert_allclose([scores.mean(), scores.var()], [0, 1], atol=0.05)


def test_the_seed_decides_the_panel(panel):
    assert dstvc.simulate().equals(panel)
    other = dstvc.simulate(seed=1, missing=0.3, dtype="float32").compute()
    assert other.y.dtype == other.beta.dtype == np.float32
    assert other.y.isnull().mean() == pytest.approx(0.3, abs=0.02)
    assert abs(np.corrcoef(other.x2.values.ravel(), panel.x2.values.ravel())[0, 1]) < 0.05


def test_chunks_share_the_coefficients_and_not_the_noise(panel, planned):
    planned(simulated_cells=100)
    chunked = dstvc.simulate()
    assert min(chunked.y.data.numblocks) > 1
    assert_allclose(chunked.beta, panel.beta, atol=1e-9)
    assert len(np.unique(chunked.x2)) > 0.99 * chunked.x2.size


def test_a_large_panel_is_lazy_and_chunked_as_zarr_needs():
    def refuse(*_, **__):
        raise AssertionError("A graph was computed.")

    with dask.config.set(scheduler=refuse):
        large = dstvc.simulate(30_001, 10_001, truth=["LM", ["time_10"]], mean=[0, 1], sd=[1, 1])
    assert np.prod(large.y.data.chunksize) < 2**23
    for sizes in large.y.chunks:
        assert set(sizes[:-1]) <= {max(sizes)}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sites": 0}, "positive whole numbers"),
        ({"mean": [1, 2]}, r"lengths \[3, 2, 3\]"),
        ({"missing": 1}, "missing is 1"),
        ({"truth": "STC"}, "Unknown preset or process 'STC'"),
        ({"family": "weibull"}, "Unknown family"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.simulate(**arguments)
