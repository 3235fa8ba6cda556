"""Responses in which a few cells stand out must converge, and invent nothing."""

import numpy as np
import pytest
import statsmodels.api as sm

import dstvc
from benchmarks.families.constant import table
from benchmarks.families.simulated import wild
from tests.panels import independent


def panel(sites, times, seed):
    return table("gaussian", sites, times, seed=seed), np.random.default_rng([seed, 1])


def fitted(rows, y, family, **given):
    model = {"space": ("east", "north"), "time": "t", "family": family}
    return dstvc.fit(rows.assign(y=y), "y", "a", **model, **given)


def chosen(fit):
    return {(term.covariate, term.process) for term in fit.terms.query("selected").itertuples()}


def test_huge_counts_on_a_skewed_covariate():
    rows, random = panel(40, 24, 0)
    rows["a"] = np.minimum(random.lognormal(0, 1.2, len(rows)), 30)
    fit = fitted(rows, random.poisson(np.exp(5 + 0.4 * rows.a)), "poisson", options=independent())
    assert fit.converged
    assert not chosen(fit)
    np.testing.assert_allclose(fit.fixed.estimate, [5, 0.4], atol=0.01)


@pytest.mark.parametrize("seed", [0, 1])
def test_counts_with_a_long_tail(seed):
    rows, random = panel(40, 24, seed)
    fit = fitted(
        rows, random.poisson(np.exp(random.normal(rows.a / 2 - 1, 2))), "negative_binomial"
    )
    assert fit.converged
    assert not chosen(fit)


def test_a_slope_on_long_tailed_counts_has_about_the_sandwich_error():
    ratios = []
    for seed in range(6):
        rows, random = panel(60, 30, seed)
        y = random.poisson(np.exp(random.normal(rows.a / 2 - 1, 2)))
        fit = fitted(rows, y, "negative_binomial")
        family = sm.families.NegativeBinomial(alpha=fit.dispersion)
        oracle = sm.GLM(y, sm.add_constant(rows.a), family).fit(cov_type="HC0")
        ratios.append(fit.fixed.std_error["a"] / oracle.bse["a"])
    assert 0.8 < np.mean(ratios) < 1.3


@pytest.mark.parametrize("seed", [38, 43])
def test_a_few_huge_counts_neither_bring_in_a_term_nor_stall_the_sites_levels(seed):
    found = wild("lognormal counts", seed)
    assert found["converged"]
    assert not found["any term"]


def test_bursts_in_one_cell_of_a_hundred():
    rows, random = panel(60, 30, 0)
    y = random.poisson(20 * np.exp(rows.a / 2)) * (random.random(len(rows)) < 0.01)
    fit = fitted(rows, y, "negative_binomial")
    assert fit.converged
    assert not chosen(fit)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_one_count_of_a_million_is_named_and_changes_little(family):
    rows, random = panel(40, 24, 0)
    y = random.poisson(np.exp(1 + np.sin(4 * rows.east) + rows.a / 2))
    y[321] = 10**6
    with pytest.warns(dstvc.FitWarning, match="'y' has 1 value so far.*NaN"):
        fit = fitted(rows, y, family)
    assert fit.converged
    assert chosen(fit) == {("Intercept", "space")}
    assert fit.fixed.estimate["a"] == pytest.approx(0.5, abs=0.04)
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(rows.assign(y=y)) ** 2), rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_rare_events_that_fall_anywhere_select_nothing(seed):
    rows, random = panel(60, 30, seed)
    assert not chosen(fitted(rows, random.poisson(np.exp(rows.a / 2 - 5)), "poisson"))


def test_rare_events_still_show_where_they_gather():
    rows, random = panel(60, 30, 0)
    fit = fitted(rows, random.poisson(np.exp(-4.5 + 2 * np.sin(5 * rows.north))), "poisson")
    assert chosen(fit) == {("Intercept", "space")}


@pytest.mark.parametrize("seed", [0, 1])
def test_gaussian_noise_in_one_cell_of_a_hundred_adds_no_slope_and_hides_none(seed):
    rows, random = panel(60, 30, seed)
    noise = random.normal(size=len(rows)) * (random.random(len(rows)) < 0.01)
    fit = fitted(rows, 0.1 * np.sin(4 * rows.east) * rows.a + noise, "gaussian")
    assert {process for name, process in chosen(fit) if name == "a"} == {"space"}
