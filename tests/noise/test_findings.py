"""What a fit says of its noise: figures, p-values, warnings, and the AR(1) filter."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import dstvc
from tests.noise.panels import MODEL, SMALL, Draws, coverage, inflation, regional
from tests.panels import independent
from tests.store.panels import assert_identical

SERIAL = dstvc.Options(noise="serial")


@pytest.fixture(scope="module")
def fit():
    return dstvc.fit(regional(), **SMALL | {"x": ["x", "null"]})


def test_the_correlations_are_those_of_the_noise():
    draws = Draws(40, 150)
    x = draws.field()
    found = dstvc.fit(draws.cube(y=x + draws.field(0.6), x=x), **MODEL, terms="LM").noise
    assert found.attrs["kind"] == "auto"
    assert found.serial_correlation == pytest.approx(0.6, abs=0.05)
    assert found.spatial_correlation == pytest.approx(0, abs=0.05)
    found = dstvc.fit(draws.cube(y=x + draws.field(0, 0.3), x=x), **MODEL, terms="LM").noise
    assert found.serial_correlation == pytest.approx(0, abs=0.15)
    assert found.spatial_correlation > 0.5


def test_the_summary_says_what_the_noise_is_and_what_it_costs(fit):
    (line,) = (line for line in str(fit.summary()).splitlines() if line.startswith("noise:"))
    found = fit.noise
    slopes = found.effective_observations[1:].to_series()
    assert f"serial r {found.serial_correlation.item():.2f}" in line
    assert f"site sds differ {found.sd_ratio.item():.1f}-fold" in line
    assert line.endswith(f"worth {slopes.min():,.0f} observations to {slopes.idxmin()}")


@pytest.mark.parametrize("options", [independent(), dstvc.Options(procedure="published")])
def test_the_papers_model_measures_nothing_and_says_so(options):
    fit = dstvc.fit(regional(), **MODEL, terms="S", options=options)
    assert fit.noise.attrs["kind"] == "independent"
    assert (inflation(fit), fit.noise.level_sd) == (1, 0)
    assert "noise: assumed independent" in str(fit.summary())


def test_p_values_tell_the_real_term_from_the_placebos(fit):
    chance = fit.terms.set_index(["covariate", "process"]).p_value
    assert chance["x", "space"] < 1e-4
    assert chance["null"].between(0.01, 1).all()


def test_the_bounds_of_a_constant_are_students_and_agree_with_its_p_value(fit):
    row, student = fit.fixed.loc["null"], stats.t(fit._model.freedom_of(2))
    assert fit._model.freedom_of(2) < fit._model.freedom
    assert_allclose(
        [row.lower, row.upper], row.estimate + row.std_error * student.ppf([0.025, 0.975])
    )
    assert_allclose(row.p_value, 2 * student.sf(abs(row.estimate) / row.std_error))
    field = fit.coefficients().sel(covariate="null").isel(site=0, time=0)
    assert_allclose([field.lower, field.upper], [row.lower, row.upper], rtol=1e-6)


def test_draws_have_the_calibrated_standard_errors(fit):
    at = regional().isel(site=[0, 7, 20], time=[3, 17])
    assert_allclose(
        fit.sample(800, at, seed=0).std("draw"), fit.coefficients(at).std_error, rtol=0.1
    )


def test_a_short_record_of_a_shared_covariate_warns():
    draws = Draws(30, 6)
    own = draws.field()
    data = draws.cube(y=draws.field(), x=own[0], own=own)
    with pytest.warns(
        dstvc.FitWarning, match="too short to calibrate the noise for 'x': .* 6 times"
    ):
        dstvc.fit(data, **MODEL | {"x": ["x", "own"]}, terms="LM")
    assert dstvc.fit(data, **MODEL, terms="LM", options=independent()).converged


def test_parts_that_cancel_each_other_warn():
    draws = Draws(30, 20)
    x, twin = draws.field(), 0.25 * draws.field()
    y = 10 * np.sin(4 * draws.east) * twin + 0.05 * draws.field()
    data, options = draws.cube(y=y, x=x, twin=x + twin), dstvc.Options(criterion=None)
    with pytest.warns(dstvc.FitWarning, match="cancel each other: .*'x'.* and .*'twin'"):
        dstvc.fit(data, **MODEL | {"x": ["x", "twin"]}, terms="S", options=options)


def test_the_filter_gives_generalised_least_squares(tmp_path):
    draws = Draws(30, 40)
    x = draws.field(0.5)
    y = x + draws.field(0.8)
    data = draws.cube(y=y, x=x)
    fit = dstvc.fit(data, **MODEL, terms="LM", options=SERIAL)
    rho = fit.noise["filter"].item()
    assert rho == pytest.approx(0.8, abs=0.15)
    lags = np.abs(np.arange(40) - np.arange(40)[:, None])
    theirs = sm.GLS(y.ravel(), sm.add_constant(x.ravel()), np.kron(np.eye(30), rho**lags)).fit()
    assert fit.fixed.estimate["x"] == pytest.approx(theirs.params[1], abs=1e-6)
    assert fit.fixed.std_error["x"] == pytest.approx(theirs.bse[1], rel=0.25)  # φ has noise
    assert f"AR(1) filter {rho:.2f}" in str(fit.summary())
    fit.save(tmp_path)
    assert_identical(dstvc.load(tmp_path), fit, data)


def test_the_filter_finds_a_varying_slope_across_gaps():
    data = regional()
    data["y"] = data.y.where(np.random.default_rng(0).random(data.y.shape) > 0.2)
    fit = dstvc.fit(data, **MODEL | {"time": SMALL["time"]}, options=SERIAL)
    found = fit.coefficients().sel(covariate="x")
    assert coverage(fit, data) > 0.8
    assert np.sqrt(((found.estimate - data.slope) ** 2).mean()) < 0.5 * data.slope.std()
    assert np.sqrt((fit.residuals(data) ** 2).mean()) < 0.7


@pytest.mark.parametrize(
    ("change", "most", "message"),
    [
        ({"family": "poisson"}, 2**20, "a Gaussian response, and the family is 'poisson'"),
        ({"time": dstvc.Cyclic("time", 6)}, 2**20, "a Linear axis"),
        ({}, 300, "a panel small enough to be its own sample, and 1,200 observations"),
    ],
)
def test_the_filter_is_refused_where_it_cannot_work(change, most, message, planned):
    planned(sample_cells=most)
    data = regional().assign(y=lambda d: abs(d.y).round())
    with pytest.raises(dstvc.InputError, match=f"noise='serial' needs {message}.*noise='auto'"):
        dstvc.fit(data, **MODEL | change, terms="LM", options=SERIAL)


def test_unknown_and_contradictory_noise_is_refused():
    with pytest.raises(dstvc.InputError, match=r"Unknown noise 'white'.*'independent'"):
        dstvc.Options(noise="white")
    with pytest.raises(dstvc.InputError, match=r"'published'.*noise='serial'"):
        dstvc.Options(procedure="published", noise="serial")
