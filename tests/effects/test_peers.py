"""Constant coefficients with curves and groups, beside statsmodels and mgcv 1.8.41.

`python -m benchmarks.effects.peers` makes mgcv's numbers. The tests themselves need no R.
"""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import dstvc
from benchmarks.effects import answers
from tests.effects.panels import PLACE, table, with_family
from tests.panels import independent

MGCV = {
    "gaussian": {
        "slope": [0.26773, 0.03779],
        "edf": [43.53818],
        "curve": [-2.65411, 1.71344, 0.17998, -1.80821, 3.37196],
        "curve_error": [1.10076, 0.09276, 0.09132, 0.08269, 1.16925],
        "link": [-4.23665, 3.44671, -0.24425],
        "link_error": [0.2481, 0.27116, 0.23127],
        "sd": [1.79799, 0.99492],
    },
    "poisson": {
        "slope": [0.15807, 0.03188],
        "edf": [39.84596],
        "curve": [-1.78648, 0.66303, 0.22902, -0.75493, 0.0917],
        "curve_error": [0.70715, 0.0631, 0.07174, 0.07934, 0.94838],
        "link": [-2.12596, 1.37266, -0.30339],
        "link_error": [0.34515, 0.18854, 0.21579],
        "sd": [0.74519, 0.40091],
    },
}


def constant(data, x, groups, **more):
    return dstvc.fit(
        data, "y", x, **PLACE, terms="LM", groups=groups, options=independent(), **more
    )


@pytest.mark.parametrize(("family", "share"), [("gaussian", 1e-3), ("poisson", 2e-2)])
def test_a_curve_and_crossed_groups_are_mgcvs(family, share):
    """For counts, our variances are those of the working model, and mgcv's are Laplace's."""
    data = with_family(table(50, 12, varying=0, bend=2), family)
    fit = constant(data, [dstvc.Smooth("a", rank=9), "b"], ["ward", "vessel"], family=family)
    curve, bounds = fit.effect("a", [-1, 0.5, 1.5, 2.5, 4]), fit.interval(data[:3], kind="mean")
    bounds = bounds if family == "gaussian" else np.log(bounds)
    ours = {
        "slope": fit.fixed.loc["b", ["estimate", "std_error"]],
        "edf": [fit.edf],
        "curve": curve["estimate"],
        "curve_error": curve["std_error"],
        "link": fit.predict(data[:3], scale="link"),
        "link_error": (bounds["upper"] - bounds["lower"])
        / float((curve["upper"] - curve["lower"])[0] / curve["std_error"][0]),
        "sd": [fit.group_effects(name).attrs["sd"]["Intercept"] for name in ("ward", "vessel")],
    }
    for name, expected in MGCV[family].items():
        slack = share * np.array(MGCV[family].get(f"{name}_error", 0))
        assert (
            np.abs(ours[name] - np.array(expected)) <= share * np.abs(expected) + slack
        ).all(), name


def test_correlated_levels_and_slopes_are_mixedlms():
    data = table(40, 12, varying=0, bend=0)
    fit = constant(data, ["a", "b"], dstvc.Group("ward", "b"))
    peer = smf.mixedlm("y ~ a + b", data, groups="ward", re_formula="~b").fit(gtol=1e-9)
    found, sd = fit.group_effects("ward"), np.sqrt(np.diag(peer.cov_re))
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-3)
    assert fit.dispersion == pytest.approx(peer.scale, rel=1e-3)
    assert_allclose(fit.fixed["estimate"], peer.fe_params, atol=2e-4)
    assert_allclose(fit.fixed["std_error"], peer.bse_fe, rtol=5e-3)
    assert_allclose(list(found.attrs["sd"].values()), sd, rtol=3e-3)
    tie = peer.cov_re.iloc[0, 1] / sd.prod()
    assert found.attrs["correlation"]["b"]["Intercept"] == pytest.approx(tie, abs=3e-3)
    assert_allclose(
        found[["estimate", "b_estimate"]], list(peer.random_effects.values()), atol=2e-3
    )


def test_nested_levels_are_mixedlms():
    data = table(40, 12, varying=0, bend=0)
    fit = constant(data, ["a", "b"], ["hospital", "ward"])
    within = {"ward": "0 + C(ward)"}
    peer = smf.mixedlm(
        "y ~ a + b", data, groups="hospital", re_formula="1", vc_formula=within
    ).fit()
    sd = [fit.group_effects(name).attrs["sd"]["Intercept"] for name in ("hospital", "ward")]
    assert fit.loglik == pytest.approx(peer.llf, abs=1e-3)
    assert_allclose(fit.fixed["estimate"], peer.fe_params, atol=2e-4)
    assert_allclose(fit.fixed["std_error"], peer.bse_fe, rtol=5e-3)
    assert_allclose(sd, np.sqrt([peer.cov_re.iloc[0, 0], peer.vcomp[0]]), rtol=5e-3)


@pytest.mark.filterwarnings("ignore:A typical label")
@pytest.mark.parametrize("counts", [[3], [2, 2, 4, 40]], ids=str)
def test_few_yes_no_answers_give_nearly_the_exact_likelihoods_sd_and_slope(counts):
    rows = answers.drawn(counts, 1, 0, labels=600)
    assert answers.by_dstvc(rows) == pytest.approx(answers.by_quadrature(rows), rel=0.06)
