"""Curves and groups against the dense implementation, with θ held where the fit put it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dstvc
from tests.effects.panels import AXES, Mixed, table, with_family
from tests.oracle import Posterior
from tests.panels import independent

CLOSE = {"rtol": 2e-5, "atol": 2e-6}
MODELS = {
    "a curve": ({"a": 8}, {}, "gaussian"),
    "sites as groups": ({}, {"site": ()}, "gaussian"),
    "everything": ({"a": 8}, {"vessel": (), "ward": ("b",), "hospital": ()}, "gaussian"),
    "counts": ({"a": 6}, {"ward": (), "vessel": ("b",)}, "poisson"),
}


@pytest.fixture(scope="module", params=MODELS)
def pair(request):
    curves, groups, family = MODELS[request.param]
    data, weights = with_family(table(bend=2), family), "w" if family == "gaussian" else None
    data["y"] += np.sin(data["site"] ** 2) * ("site" in groups)
    options = independent(keep={"Intercept": ["space", "space:time"], "b": "space"})
    fit = dstvc.fit(
        data, "y", [dstvc.Smooth("a", rank=curves["a"]) if curves else "a", "b"], **AXES,
        groups=[dstvc.Group(*one) for one in groups.items()], terms={"a": "LM"}, family=family,
        weights=weights, options=options,
    )  # fmt: skip
    dense = Mixed(data, fit, curves, groups, weights=weights)
    return fit, Posterior(dense, dense.held(family), family)


def test_the_figures_match(pair):
    fit, truth = pair
    loglik = truth.dense.loglik(truth.thetas) if np.isfinite(truth.freedom) else truth.laplace
    assert fit.converged
    assert_allclose(
        [fit.loglik, fit.edf, fit.deviance, fit.sigma**2],
        [loglik, truth.edf, truth.deviance, truth.sigma2],
        **CLOSE,
    )
    assert_allclose(fit.fixed["estimate"], truth.u[:3], **CLOSE)
    assert_allclose(fit.fixed["std_error"], truth.covariance.diagonal()[:3] ** 0.5, **CLOSE)


def test_a_varying_slope_matches(pair):
    fit, truth = pair
    found = fit.coefficients(truth.dense.table).xs("b", axis=1, level="covariate")
    expected = truth.coefficient("b", truth.dense.table)
    assert_allclose(found[["estimate", "std_error"]].T, expected, **CLOSE)


def test_predictions_match_and_a_new_label_adds_its_variance(pair):
    fit, truth = pair
    rows = truth.dense.table[::5].copy()
    rows.loc[rows.index[::2], ["ward", "site"]], rows["a"] = -1, 1.4 * rows["a"] - 0.5
    rows.loc[rows.index[::3], "vessel"] = "new"
    eta, error = truth.predictor(rows)
    for name in truth.dense.groups:
        new = ~rows[name].isin(truth.dense.table[name]).to_numpy()
        prior = truth.sigma2 * np.sum(truth.dense.loads(name, rows) ** 2, axis=1)
        error = np.sqrt(error**2 + new * prior)
    assert_allclose(fit.predict(rows, scale="link"), eta, **CLOSE)
    bounds = fit.interval(rows, kind="mean").to_numpy().T
    width = stats.t.ppf(0.975, truth.freedom) * error
    assert_allclose(
        bounds if np.isfinite(truth.freedom) else np.log(bounds),
        [eta - width, eta + width],
        **CLOSE,
    )


def test_the_curve_and_the_groups_effects_match(pair):
    fit, truth = pair
    dense, rows = truth.dense, truth.dense.table[:40].assign(a=np.linspace(-2, 5, 40))
    loads = truth.rows("Intercept", rows, "a")
    loads[:, 1] = rows["a"] - dense.table["a"].mean()
    found = fit.effect("a", rows)
    assert_allclose([found.estimate, found.std_error], truth._combination(loads), **CLOSE)
    for name, slopes in dense.groups.items():
        found = fit.group_effects(name)
        labels = dense.table.drop_duplicates(name).sort_values(name)
        assert list(found.index) == list(labels[name])
        levels = truth.rows("Intercept", labels.assign(b=0.0), name)
        assert_allclose(found[["estimate", "std_error"]].T, truth._combination(levels), **CLOSE)
        if slopes:
            rise = truth.rows("Intercept", labels.assign(b=1.0), name) - levels
            assert_allclose(
                found[["b_estimate", "b_std_error"]].T, truth._combination(rise), **CLOSE
            )


def test_no_other_penalty_has_a_higher_likelihood(pair):
    fit, truth = pair
    dense, thetas = truth.dense, truth.thetas

    def loglik(thetas):
        return (
            dense.loglik(thetas)
            if np.isfinite(truth.freedom)
            else Posterior(dense, thetas, "poisson").laplace
        )

    for name in [*dense.curves, *dense.groups]:
        term = "Intercept", name
        for factor in 0.8, 1.25:
            assert loglik(thetas | {term: (factor * thetas[term][0], 1.0)}) < fit.loglik + 0.005
