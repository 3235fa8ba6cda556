"""Constant coefficients, beside statsmodels, SciPy and mgcv 1.8-41.

`python -m benchmarks.families.constant` makes mgcv's numbers. The tests themselves need no R.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import dstvc
from benchmarks.families.constant import table
from tests.panels import independent

MGCV = {
    "tweedie": (
        [0.1720671, 0.4241707, -0.1617985],
        [0.04079271, 0.02878423, 0.01418354],
        {"dispersion": 1.437286, "power": 1.403167},
        2066.567,
    ),
    "student_t": (
        [0.1934494, 0.4111081, -0.1529909],
        [0.02115353, 0.01768113, 0.008592079],
        {"dispersion": 0.4876776**2, "degrees_of_freedom": 2.785367},
        1905.059,
    ),
}


def fitted(rows, family, **given):
    model = {"space": ("east", "north"), "time": "t", "offset": "o", "terms": "LM"} | given
    return dstvc.fit(rows, "y", ["a", "b"], family=family, options=independent(), **model)


def volume(rows, information):
    """Return what integrating the coefficients out adds to the log-likelihood."""
    x = sm.add_constant(rows[["a", "b"]]).to_numpy()
    return -np.linalg.slogdet(x.T * np.asarray(information) @ x / (2 * np.pi))[1] / 2


@pytest.mark.parametrize("family", MGCV)
def test_estimates_errors_and_parameters_are_mgcvs(family):
    fit, (estimates, errors, parameters, deviance) = fitted(table(family), family), MGCV[family]
    assert fit.converged
    assert_allclose(fit.fixed.estimate, estimates, atol=1e-4)
    assert_allclose(fit.fixed.std_error, errors, rtol=3e-3)
    assert fit.family_parameters == pytest.approx(parameters, rel=6e-3)
    assert fit.deviance == pytest.approx(deviance, rel=3e-3)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", ["gamma", "quasibinomial", "tweedie"])
def test_estimates_errors_and_deviances_are_statsmodels(family, weighted):
    rows = table(family, weighted=weighted)
    fit = fitted(rows, family, weights="w" if weighted else None)
    power = fit.family_parameters.get("power")
    theirs = {
        "gamma": lambda: sm.families.Gamma(sm.families.links.Log()),
        "quasibinomial": sm.families.Binomial,
        "tweedie": lambda: sm.families.Tweedie(var_power=power),
    }[family]()
    glm, null = (
        sm.GLM(rows.y, x, theirs, offset=rows.o, var_weights=rows.w).fit(
            tol=1e-13, scale=fit.dispersion if power else "X2"
        )
        for x in (sm.add_constant(rows[["a", "b"]]), np.ones(len(rows)))
    )
    assert_allclose(fit.fixed.estimate, glm.params, atol=1e-6)
    assert_allclose(fit.fixed.std_error, glm.bse, rtol=1e-3)
    assert fit.dispersion == pytest.approx(glm.scale, rel=2e-3)
    assert fit.deviance == pytest.approx(glm.deviance, rel=1e-8)
    assert_allclose(fit.predict(rows), glm.mu, rtol=1e-6)
    assert_allclose(fit.residuals(rows), glm.resid_deviance, atol=1e-5)
    explained = 1 - glm.deviance / glm.df_resid / (null.deviance / null.df_resid)
    assert fit.r2_adj == pytest.approx(explained, abs=1e-6)


@pytest.mark.parametrize("family", ["gamma", "student_t", "tweedie"])
def test_the_likelihood_is_exact_for_more_values_than_the_survey_keeps(family):
    rows = table(family, times=80, weighted=True)
    fit = fitted(rows, family, weights="w")
    y, mean, spread = rows.y.values, fit.predict(rows).values, fit.dispersion / rows.w.values
    if family == "gamma":
        density, information = stats.gamma.logpdf(y, 1 / spread, scale=mean * spread), 1 / spread
    elif family == "student_t":
        freedom = fit.family_parameters["degrees_of_freedom"]
        density = stats.t.logpdf(y, freedom, mean, np.sqrt(spread))
        information = (freedom + 1) / (freedom + 3) / spread
    else:
        p, counts = fit.family_parameters["power"], np.arange(1, 150)[:, None]
        events, scale = mean ** (2 - p) / (spread * (2 - p)), spread * (p - 1) * mean ** (p - 1)
        terms = stats.poisson.logpmf(counts, events)
        terms += stats.gamma.logpdf(y + (y == 0), counts * (2 - p) / (p - 1), scale=scale)
        density = np.where(y > 0, special.logsumexp(terms, axis=0), -events)
        information = events * (2 - p)
    assert fit.loglik == pytest.approx(density.sum() + volume(rows, information), abs=1e-4)
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(rows) ** 2), rel=1e-9)


def test_counts_of_a_million_million_keep_their_digits():
    rows, random = table("poisson"), np.random.default_rng(0)
    rows["y"] = random.poisson(np.exp(27 + 0.4 * rows.a + rows.o))
    fit = fitted(rows, "poisson")
    mean = fit.predict(rows)
    assert fit.deviance == pytest.approx(np.sum((rows.y - mean) ** 2 / mean), rel=1e-5)
    normal = stats.norm.logpdf(rows.y, mean, np.sqrt(mean)).sum()
    assert fit.loglik == pytest.approx(normal + volume(rows, mean), abs=0.01)


@pytest.mark.parametrize(
    ("family", "unit"), [("gamma", 1e9), ("tweedie", 1e-9), ("student_t", 1e9)]
)
def test_the_unit_of_the_response_changes_nothing(family, unit):
    rows = table(family, sites=20)
    plain, scaled = (fitted(rows.assign(y=rows.y * u), family, offset=None) for u in (1, unit))
    factor = unit if family == "student_t" else 1
    columns = ["estimate", "std_error"]
    assert_allclose(scaled.fixed[columns][1:] / factor, plain.fixed[columns][1:], rtol=1e-4)
    assert_allclose(scaled.interval(rows) / unit, plain.interval(rows), rtol=1e-3, atol=1e-4)


def test_students_t_ignores_gross_outliers():
    rows = table("student_t")
    clean = fitted(rows, "student_t").fixed
    rows.loc[::100, "y"] = np.geomspace(1e3, 1e9, 12)
    fit = fitted(rows, "student_t")
    assert fit.converged
    assert (abs(fit.fixed.estimate - clean.estimate) < clean.std_error).all()


def test_normal_noise_gives_students_t_many_degrees_of_freedom():
    rows = table("gaussian")
    fit, plain = fitted(rows, "student_t"), fitted(rows, "gaussian")
    assert fit.family_parameters["degrees_of_freedom"] > 20
    assert fit.sigma == pytest.approx(plain.sigma, rel=0.05)
    assert_allclose(fit.fixed.std_error, plain.fixed.std_error, rtol=0.02)


def test_students_t_keeps_its_digits_on_a_high_level():
    rows = table("student_t", sites=20)
    plain, high = (
        fitted(rows.assign(y=level + 1e-3 * rows.y), "student_t", offset=None) for level in (0, 1e6)
    )
    assert_allclose(high.fixed[1:], plain.fixed[1:], rtol=1e-4, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The coefficients still moved")
def test_ties_that_take_students_scale_to_zero_are_named():
    rows = table("student_t", sites=20)
    with pytest.warns(dstvc.FitWarning, match="scale of Student's t fell to zero.*Ties"):
        fitted(rows.assign(y=rows.y * (rows.a > 2)), "student_t", offset=None)


def test_cells_that_are_always_empty_do_not_shrink_a_fractions_dispersion():
    rows = table("quasibinomial")
    empty = rows.assign(a=-40 + rows.a, y=0.0)
    both = fitted(pd.concat([rows, empty], ignore_index=True), "quasibinomial")
    assert both.dispersion == pytest.approx(fitted(rows, "quasibinomial").dispersion, rel=0.005)
