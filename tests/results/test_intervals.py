"""Predictive quantiles of counts and shares, far from the easy middle."""

import numpy as np
import pytest
from scipy import special, stats

from dstvc.families.quantiles import count_quantile, success_quantile

TAILS = np.array([[0.025], [0.975]])
NORMAL = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None, None]


def assert_quantiles(bounds, distribution, slack=0.002):
    assert (distribution.cdf(bounds).mean(axis=0) > TAILS - slack).all()
    assert (distribution.cdf(np.subtract(bounds, 1)).mean(axis=0) < TAILS + slack).all()


@pytest.mark.parametrize("dispersion", [0, 0.01, 1, 30])
@pytest.mark.parametrize("variance", [0, 0.01, 0.3, 2, 6, 20])
def test_bounds_on_a_count_hold_their_share(dispersion, variance):
    eta = np.array([-6, -2, 0, 2.5, 9])
    bounds = [count_quantile(p, eta, np.full(5, variance), dispersion) for p in TAILS.flat]
    mean = np.exp(eta + np.sqrt(variance) * NORMAL)
    truth = stats.poisson(mean)
    if dispersion:
        truth = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    assert_quantiles(bounds, truth)


@pytest.mark.parametrize("trials", [1, 12, 5000])
@pytest.mark.parametrize("variance", [0, 0.01, 0.3, 6])
def test_bounds_on_a_share_hold_their_share(trials, variance):
    eta = np.array([-8, -2, 0, 1, 5])
    bounds = [
        success_quantile(p, eta, np.full(5, variance), np.full(5, trials)) for p in TAILS.flat
    ]
    truth = stats.binom(trials, special.expit(eta + np.sqrt(variance) * NORMAL))
    assert_quantiles(bounds, truth)
