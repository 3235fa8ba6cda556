"""Skewed, bounded and heavy-tailed responses, from the first check to a loaded fit."""

import re

import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dstvc
from benchmarks.families.constant import table
from benchmarks.families.draws import tweedie
from tests.oracle import Posterior, thetas_of
from tests.panels import Case, independent

MODEL = {"space": ("east", "north"), "time": "time"}
PLACE = {"space": ("east", "north"), "time": "t"}
RANGES = {
    "gamma": (1e-300, np.inf),
    "tweedie": (0, np.inf),
    "student_t": (-np.inf, np.inf),
    "quasibinomial": (0, 1),
}
WORDS = {
    "gamma": "gamma, log link.*dispersion 0.*Mean ratios",
    "tweedie": "Tweedie, log link.*power 1.*Mean ratios",
    "student_t": "Student's t.*degrees of freedom",
    "quasibinomial": "quasibinomial, logit link.*Odds ratios",
}


@pytest.fixture(scope="module", params=list(RANGES))
def case(request):
    data = dstvc.simulate(
        40, 24, period=None, truth=["S", "S"], mean=[0.3, 0.5], sd=[0.5, 0.4],
        family=request.param, dispersion=0.3, missing=0.05,
    ).compute()  # fmt: skip
    model = MODEL | {"y": "y", "x": "x2", "family": request.param, "terms": "S"}
    return data, model, dstvc.fit(data.chunk(site=25), **model)


def test_the_slopes_map_is_found_and_drawn(case):
    data, _, fit = case
    assert fit.converged
    assert fit.terms.selected.all()
    assert fit.dispersion == pytest.approx(0.3, rel=0.2)
    found = fit.coefficients(data.isel(time=[0])).compute()
    assert abs((found.estimate - data.beta) / found.std_error).mean() < 1.2
    draws = fit.sample(100, data.isel(time=[0]), seed=0)
    assert float((draws.std("draw") / found.std_error).mean()) == pytest.approx(1, abs=0.1)


def test_intervals_cover_and_stay_in_range(case):
    data, model, fit = case
    bounds, (least, most) = fit.interval(data).compute(), RANGES[model["family"]]
    assert least <= bounds.lower.min() < bounds.upper.max() <= most
    assert 0.02 < ((data.y < bounds.lower) | (data.y > bounds.upper)).mean() < 0.07
    assert fit.diagnose(data).independent


def test_a_dask_table_gives_the_fit_of_the_cube(case):
    data, model, fit = case
    rows = data[["y", "x2"]].to_dataframe().reset_index().sample(frac=1, random_state=0)
    other = dstvc.fit(dd.from_pandas(rows, 3, sort=False), **model)
    assert_allclose(other.fixed, fit.fixed, rtol=1e-4, atol=1e-7)
    assert other.family_parameters == pytest.approx(fit.family_parameters, rel=1e-4)


def test_a_loaded_fit_has_the_same_bounds_and_summary(case, tmp_path):
    data, model, fit = case
    fit.save(tmp_path / "fit.zarr")
    loaded, text = dstvc.load(tmp_path / "fit.zarr"), str(fit.summary())
    assert loaded.interval(data).equals(fit.interval(data))
    assert str(loaded.summary()) == text
    assert "nan" not in text
    assert re.search(WORDS[model["family"]], text.replace("\n", " "))


def test_cross_validation_covers(case):
    data, model, _ = case
    model = model | {"terms": "LM", "options": independent()}
    scores = dstvc.cross_validate(data, **model, by="periods", folds=2)
    assert 0.9 < scores.coverage.mean() < 0.985
    assert (scores.deviance > 0).all()


def test_varying_gamma_coefficients_match_a_dense_penalised_fit():
    class Amounts(Case):
        def cube(self):
            data = super().cube()
            return data.assign(y=np.exp(0.3 * data.y))

    case = Amounts(20, 16, None, weighted=True)
    fit = case.fit(family="gamma", terms={"b": "LM"}, options=independent(criterion=None))
    dense = case.dense()
    truth = Posterior(dense, thetas_of(fit), "gamma", fit.dispersion)
    found = fit.coefficients(dense.table)
    for name in dense.covariates:
        expected = truth.coefficient(name, dense.table)
        assert_allclose([found.estimate[name], found.std_error[name]], expected, atol=1e-6)


def test_a_noisy_site_gets_wider_tweedie_intervals():
    rows = table("tweedie", 20, 150)
    noisy = rows.east > 0.5
    rows["y"] = tweedie(np.random.default_rng(1), np.full(len(rows), 3.0), 0.2 + noisy, 1.4)
    bounds = dstvc.fit(rows, "y", terms="S", family="tweedie", **PLACE).interval(rows)
    assert_allclose((rows.y > bounds.upper).groupby(noisy).mean(), 0.025, atol=0.012)


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("gamma", [0, 1.5, 3], "'y' is zero.*family='gamma'.*suit family='tweedie'"),
        ("gamma", [-2, 1.5, 3], "'y' is negative.*-2.*family='gaussian'.*family='student_t'"),
        ("tweedie", [-2, 0, 3], "'y' is negative.*family='gaussian'"),
        ("poisson", [0, 1.5, 3], "'y' is fractional.*suit family='tweedie'"),
        ("poisson", [1, 1.5, 3], "'y' is fractional.*suit family='gamma'"),
        ("binomial", [0, 1, 3], "outside.*suit family='poisson'"),
        ("quasibinomial", [0, 12.5, 100], "outside.*percentages.*family='tweedie'"),
        ("tweedie", [0], "'y' is all zero"),
        ("quasibinomial", [1], "'y' is all one"),
        ("gamma", [2], "'y' is constant"),
        ("student_t", [2], "'y' is constant"),
    ],
)
def test_a_response_that_does_not_fit_names_the_family_that_would(family, values, message):
    rows = table("gaussian", 6, 10).assign(y=np.resize(values, 60))
    with pytest.raises(dstvc.InputError, match=message):
        dstvc.fit(rows, "y", family=family, **PLACE)


def test_a_fraction_without_trials_points_to_the_quasibinomial():
    with pytest.warns(dstvc.FitWarning, match="single trial.*family='quasibinomial'"):
        dstvc.fit(table("quasibinomial", 10), "y", terms="LM", family="binomial", **PLACE)


def test_a_new_response_outside_the_range_is_refused():
    rows = table("gamma", 10)
    fit = dstvc.fit(rows, "y", terms="LM", family="gamma", options=independent(), **PLACE)
    with pytest.raises(dstvc.InputError, match=r"'y' is zero.*family='gamma'"):
        fit.residuals(rows.assign(y=0.0))
