"""What a `Smooth` does, as a user sees it."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dstvc
from benchmarks.effects import curves
from dstvc import InputError, Smooth
from dstvc.spec.effects import default_rank
from tests.effects.panels import AXES, table
from tests.panels import independent

X = [Smooth("a"), "b"]


def fitted(data, x=X, **options):
    return dstvc.fit(
        data, "y", x, **AXES, terms="LM", groups="ward", options=independent(**options)
    )


@pytest.fixture(scope="module")
def fit():
    return fitted(table(varying=0, bend=2))


def test_a_straight_effect_is_reduced_to_the_fit_of_a_plain_covariate():
    data = table(varying=0, bend=0)
    smooth, plain = fitted(data), fitted(data, ["a", "b"])
    assert smooth.effect("a").attrs["edf"] == 1
    assert_allclose(smooth.fixed, plain.fixed, rtol=1e-3, atol=1e-6)
    assert smooth.bic == pytest.approx(plain.bic, abs=1e-3)
    assert "line" in str(smooth.summary()).partition("Curves")[2]


@pytest.mark.parametrize("options", [{"keep": {"a": "curve"}}, {"criterion": None}])
def test_a_curve_that_would_not_pay_can_be_kept(options):
    data = table(varying=0, bend=0.45)
    assert fitted(data).effect("a").attrs["edf"] == 1
    assert fitted(data, **options).effect("a").attrs["edf"] > 1.5


@pytest.mark.parametrize("at", [[3.5, 5, 6.5, 8], [-1, -3, -5, -7]])
def test_beyond_the_data_it_is_straight_and_ever_less_sure(fit, at):
    found = fit.effect("a", at)
    assert_allclose(np.diff(found["estimate"], 2), 0, atol=1e-9)
    assert (np.diff(found["std_error"]) > found["std_error"].values[0] / 2).all()


def test_the_effect_is_what_the_covariate_adds_to_a_prediction(fit):
    rows = table(varying=0, bend=2).assign(b=0.0, ward=3)
    effect, predicted = fit.effect("a", rows)["estimate"], fit.predict(rows)
    assert_allclose(effect, predicted - predicted.mean(), atol=1e-9)


def test_the_unit_and_the_origin_of_the_covariate_do_not_matter(fit):
    data = table(varying=0, bend=2)
    other = fitted(data.assign(a=1e6 - 1e3 * data["a"]))
    assert_allclose(other.effect("a", [999e3]).to_array(), fit.effect("a", 1).to_array(), rtol=1e-3)


def test_a_curve_in_a_smooth_covariate_no_longer_passes_for_a_varying_slope():
    data = curves.panel("weather, white noise", "curve", 0, 25, 12)
    assert curves.scores(data, "curve", smooth=False)["called varying"]
    found = curves.scores(data, "curve", smooth=True)
    assert not found["called varying"]
    assert found["covered"] > 0.8


def test_statistics_of_parts_give_the_curve_of_the_whole():
    data, model = table(varying=0, bend=2), {"y": "y", "x": X, "terms": "LM", **AXES}
    whole = dstvc.accumulate(data, **model)
    parts = sum(dstvc.accumulate(part, **model, like=whole) for part in (data[:99], data[99:]))
    expected = dstvc.fit(data, **model, options=independent()).effect("a").to_array()
    assert_allclose(parts.fit(options=independent()).effect("a").to_array(), expected, atol=1e-6)


def test_the_picture_shows_the_effect(fit):
    matplotlib.use("agg")
    ax = fit.plot.effect("a", [2, np.nan, 0, 1], level=0.8)
    expected = fit.effect("a", [0, 1, 2], level=0.8)
    assert_allclose(ax.lines[0].get_xydata().T, [expected["a"], expected["estimate"]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == expected["upper"].max()
    assert ax.get_xlabel() == "a"
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: Smooth("a", rank=1), "whole number from 2"),
        (lambda _: fitted(table(), [Smooth("vessel")]), "needs numbers"),
        (lambda _: fitted(table().eval("a = a > 1")), "three distinct values"),
        (lambda _: fitted(table(), [Smooth("a"), "a"]), "in x twice"),
        (lambda _: fitted(table(), keep={"b": "curve"}), "Unknown preset or process"),
        (lambda fit: fit.effect("ward"), "Unknown covariate of numbers"),
        (lambda fit: fit.effect("a", [[1, 2]]), "list of values"),
        (lambda fit: fit.effect("a", [np.inf]), "infinite"),
        (lambda fit: fit.effect("a", {"b": [1]}), "Unknown variable of at"),
    ],
)
def test_bad_input_is_named(fit, call, message):
    with pytest.raises(InputError, match=message):
        call(fit)


def along(x, curve, noise, **given):
    random = np.random.default_rng(1)
    rows = pd.DataFrame({"x": x, "y": curve(x) + random.normal(0, noise, len(x))})
    rows["east"], rows["north"] = random.integers(5, size=(2, len(x)))
    model = {"space": ("east", "north"), "terms": "LM", "options": independent()}
    return dstvc.fit(rows, "y", Smooth("x", **given), **model)


@pytest.mark.parametrize("outlier", [0, 300])
def test_the_band_holds_in_long_tails(outlier):
    x = np.append(np.random.default_rng(0).normal(size=5000), outlier)
    truth, at = np.sin(2 * x).mean(), np.linspace(-3, 3, 61)
    found = along(x, lambda x: np.sin(2 * x), 0.2).effect("x", at)
    assert (np.abs(found["estimate"] + truth - np.sin(2 * at)) < 4 * found["std_error"]).all()


def test_the_default_rank_grows_with_the_observations():
    assert [default_rank(10**power) for power in (2, 5, 7, 9, 12)] == [15, 15, 25, 63, 100]


def test_a_rank_too_low_for_the_curve_gets_a_warning_whose_advice_works():
    x = np.random.default_rng(0).uniform(-2, 2, 5000)
    with pytest.warns(dstvc.FitWarning, match=r"Give Smooth\('x', rank=30\)"):
        along(x, lambda x: np.sin(10 * x), 1)
    found = along(x, lambda x: np.sin(10 * x), 1, rank=30).effect("x", x[:200])
    truth = np.sin(10 * x[:200]) - np.sin(10 * x).mean()
    assert (np.abs(found["estimate"] - truth) < 2 * found["std_error"]).mean() > 0.8
