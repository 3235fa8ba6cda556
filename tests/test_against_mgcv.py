"""Our fit beside mgcv 1.9.4's REML for the same penalised columns, with α held at ALPHA.

`python -m benchmarks.paper.likelihood` makes these numbers. The tests themselves need no R.
"""

import pytest
from numpy.testing import assert_allclose

from benchmarks.paper import likelihood

ALPHA = [0.337007, 2.71701, 0.112474, 1.234897, 0.897965, 2.409762, 0.081603]
LOGLIK, SIGMA2, EDF = -1572.032873, 2.355831, 60.322466
TAU2 = [2.622839, 3.841401, 1.772998, 2.448452, 0.429508, 0.231611, 4.925925]
FIXED = [10.995819, 2.244874, -1.310656]
FIXED_STD_ERROR = [0.05004, 0.024257, 0.165156]
BETA = [
    [11.02612, 11.524, 11.980461],
    [2.354481, 2.580425, 2.471076],
    [-1.935202, 1.290487, 0.378758],
]
BETA_STD_ERROR = [
    [0.280857, 0.299142, 0.254951],
    [0.103984, 0.129285, 0.087719],
    [0.510064, 0.406625, 0.476927],
]


@pytest.fixture(scope="module")
def fit():
    return likelihood.fitted(likelihood.panel())


@pytest.fixture(scope="module")
def ours(fit):
    return likelihood.by_dstvc(fit)


def test_alpha_is_where_mgcv_held_it(fit):
    assert_allclose(fit.terms["alpha"], ALPHA, atol=0.02)


def test_the_restricted_likelihood_is_mgcvs(fit):
    assert fit.loglik == pytest.approx(LOGLIK, abs=1e-3)


def test_the_variances_are_mgcvs(fit):
    assert fit.dispersion == pytest.approx(SIGMA2, rel=2e-4)
    assert_allclose(fit.terms["tau2"], TAU2, rtol=0.02)


def test_the_effective_number_of_parameters_is_mgcvs(fit):
    assert fit.edf == pytest.approx(EDF, abs=0.05)


def test_the_fixed_effects_and_their_errors_are_mgcvs(fit):
    assert_allclose(fit.fixed["estimate"], FIXED, atol=2e-4)
    assert_allclose(fit.fixed["std_error"], FIXED_STD_ERROR, rtol=1e-3)


def test_the_varying_coefficients_and_their_errors_are_mgcvs(ours):
    assert_allclose(ours["beta"][:, likelihood.SHOWN_CELLS], BETA, atol=2e-3)
    assert_allclose(ours["beta_std_error"][:, likelihood.SHOWN_CELLS], BETA_STD_ERROR, rtol=5e-3)
