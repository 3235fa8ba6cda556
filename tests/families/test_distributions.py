"""Densities and quantiles, beside plain series and SciPy's distributions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from dstvc.families.amounts import Gamma, Tweedie
from dstvc.families.shares import Quasibinomial
from dstvc.families.student import Student

NORMAL = stats.norm.ppf((np.arange(200) + 0.5) / 200)
SHARES = 0.025, 0.5, 0.975


def quantile(family, share, eta, sd, weight=1.0):
    return family.quantile(share, *np.array([[eta], [sd**2], [weight]]))[0]


def compound(mean, dispersion, power, most):
    """Return numbers of amounts, the distribution of that number, and that of their sum."""
    counts = np.arange(1, most)[:, None]
    number = stats.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
    scale = dispersion * (power - 1) * mean ** (power - 1)
    return counts, number, stats.gamma(counts * (2 - power) / (power - 1), scale=scale)


@pytest.mark.parametrize("power", [1.05, 1.3, 1.6, 1.95])
def test_the_tweedie_density_is_its_series(power):
    y = np.geomspace(1e-40, (5e4 * (2 - power)) ** (1 / (2 - power)), 12)
    y = np.append(y, [0.3, 1.1, 2.5, 14])
    counts, number, total = compound(y, 1.0, power, 55_000)
    series = special.logsumexp(number.logpmf(counts) + total.logpdf(y), axis=0)
    assert_allclose(Tweedie(1.0, power).saturated(y, np.ones(len(y))), series, atol=1e-5)


@pytest.mark.parametrize("sd", [0, 0.3, 1])
@pytest.mark.parametrize("power", [1.2, 1.5, 1.85])
@pytest.mark.parametrize("dispersion", [0.1, 0.5, 2, 20])
def test_tweedie_quantiles_hold_their_share(dispersion, power, sd):
    counts, number, total = compound(np.exp(0.4 + sd * NORMAL), dispersion, power, 200)
    for share in SHARES:
        bound = quantile(Tweedie(dispersion, power), share, 0.4, sd)
        below = np.mean(number.pmf(0) + np.sum(number.pmf(counts) * total.cdf(bound), axis=0))
        if bound == 0:
            assert below > share - 0.001
        else:
            assert below == pytest.approx(share, abs=(0.002 + 0.012 * sd) * (1 + (share == 0.5)))


@pytest.mark.parametrize("sd", [0, 0.3, 1])
@pytest.mark.parametrize("shape", [0.2, 1, 30])
def test_gamma_quantiles_hold_their_share(shape, sd):
    exact = stats.gamma(shape, scale=np.exp(0.4 + sd * NORMAL) / shape)
    for share in SHARES:
        below = exact.cdf(quantile(Gamma(2 / shape), share, 0.4, sd, weight=2)).mean()
        assert below == pytest.approx(share, abs=1e-5 + 0.006 * sd)


@pytest.mark.parametrize("sd", [0, 0.3, 5])
@pytest.mark.parametrize("freedom", [1, 3.5, 200])
def test_students_quantiles_hold_their_share(freedom, sd):
    exact = stats.t(freedom, 0.4 + sd * NORMAL, 0.5)
    for share in SHARES:
        below = exact.cdf(quantile(Student(0.5, freedom), share, 0.4, sd, weight=2)).mean()
        assert below == pytest.approx(share, abs=1e-6 + 1e-3 * sd)


@pytest.mark.parametrize("mean", [0.05, 0.5, 0.8])
def test_a_fraction_that_is_never_0_or_1_has_beta_bounds(mean):
    bounds = [quantile(Quasibinomial(0.2), share, special.logit(mean), 0) for share in SHARES]
    assert_allclose(bounds, stats.beta(4 * mean, 4 * (1 - mean)).ppf(SHARES), rtol=1e-6)


def test_a_fraction_that_is_often_0_or_1_has_those_for_bounds():
    family = Quasibinomial(0.1, shape=1.0)
    assert quantile(family, 0.025, -1.5, 0.1) == 0
    assert quantile(family, 0.975, 1.5, 0.1) == 1
    assert quantile(family, 0.025, 0, 0.1) == pytest.approx(0.2, abs=0.02)
