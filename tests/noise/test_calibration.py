"""φ and what follows from it, against closed forms, statsmodels and known truths."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import dstvc
from benchmarks.noise import covariates
from dstvc.noise.chance import smoothed
from dstvc.plan import plan
from tests.noise.panels import MODEL, SMALL, Draws, coverage, inflation, regional, varying
from tests.panels import independent


@pytest.mark.parametrize(("of_x", "of_noise"), [(0.8, 0.7), (0.5, 0.6), (0.7, -0.6), (0, 0.8)])
def test_inflation_is_bartletts_for_two_autoregressions(of_x, of_noise):
    found = []
    for seed in range(8):
        draws = Draws(30, 200, seed)
        x = draws.field(of_x)
        data = draws.cube(y=x + draws.field(of_noise), x=x)
        found.append(inflation(dstvc.fit(data, **MODEL, terms="LM")))
    product = of_x * of_noise
    assert np.mean(found) == pytest.approx((1 + product) / (1 - product), rel=0.2)


def test_standard_errors_are_near_the_clustered_ones():
    ratios = []
    for seed in range(6):
        draws = Draws(100, 20, seed)
        x = draws.field(0.8) + draws.by_site()
        y = x + draws.field(0.8) + draws.by_site()
        model, site = sm.OLS(y.ravel(), sm.add_constant(x.ravel())), np.repeat(range(100), 20)
        theirs = model.fit(cov_type="cluster", cov_kwds={"groups": site})
        assert theirs.bse[1] > 2 * model.fit().bse[1]
        ours = dstvc.fit(draws.cube(y=y, x=x), **MODEL, terms="LM").fixed
        assert_allclose(ours.estimate, theirs.params)
        ratios.append(ours.std_error / theirs.bse)
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.2)


def test_one_map_with_noise_that_grows_with_x_gets_whites_standard_error():
    draws = Draws(1500, 1)
    x = draws.field()
    y = x + x * draws.field()
    theirs = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC1")
    fit = dstvc.fit(draws.cube(y=y, x=x).squeeze(), **MODEL | {"time": ()}, terms="LM")
    assert fit.fixed.std_error["x"] == pytest.approx(theirs.bse[1], rel=0.2)


def test_a_real_slope_is_found_and_covered_and_a_placebo_is_not():
    covered, false, fooled = [], 0, 0
    model = MODEL | {"x": ["x", "null"], "time": SMALL["time"]}
    for seed in range(3):
        data = regional(seed=seed)
        fit = dstvc.fit(data, **model)
        assert "space" in varying(fit)
        covered.append(coverage(fit, data))
        false += len(varying(fit, "null"))
        fooled += len(varying(dstvc.fit(data, **model, options=independent()), "null"))
    # So short and persistent a record leaves φ itself uncertain.
    assert np.mean(covered) > 0.8
    assert false <= 1
    assert fooled >= 3


@pytest.mark.parametrize("start", [0, 15])
def test_a_covariate_that_is_zero_outside_a_region_gets_its_map(start):
    """Most sums of its columns then hold next to no information."""
    draws = Draws(60, 30)
    x, noise = (0.6 * draws.field(0.8, 0.3) + 0.8 * draws.field(0.8) for _ in range(2))
    x *= (draws.east > 0.5) & (np.arange(30) >= start)
    slope = 1 + 0.5 * np.cos(np.pi * draws.north)
    data = draws.cube(y=slope * x + 0.5 * noise + draws.by_site(), x=x, slope=slope)
    fit = dstvc.fit(data, **MODEL)
    errors = (fit.coefficients().sel(covariate="x").estimate - data.slope).where(data.x != 0)
    assert varying(fit) == {"space"}
    assert np.sqrt((errors**2).mean()) < 0.1


@pytest.mark.parametrize("seed", [1, 2])
def test_columns_that_are_quieter_than_the_noise_do_not_take_all_of_it(seed):
    """If their chance variance fell with σ², the search for θ would drive σ to 10⁻⁶."""
    draws, time = Draws(30, 24, seed), np.linspace(0, 1, 24)
    x, slope = draws.field() + np.sin(5 * draws.north + 4 * time), np.sin(4 * draws.east + 3 * time)
    field = np.sin(6 * draws.east + 5 * time) * np.cos(5 * draws.north - 3 * time)
    data = draws.cube(y=field + (1 + slope) * x + 0.01 * draws.field(), x=x, slope=1 + slope)
    fit = dstvc.fit(data, **MODEL)
    assert fit.sigma == pytest.approx(0.01, rel=0.5)
    assert coverage(fit, data) > 0.88


def test_a_trend_gets_its_map_and_no_terms_in_time():
    draws = Draws(50, 60)
    x, slope = np.linspace(-0.5, 0.5, 60), 3 + 3 * np.cos(3 * draws.east)
    data = draws.cube(y=slope * x + draws.field(0.5, 0.3), x=x, slope=slope)
    fit = dstvc.fit(data, **MODEL)
    found = fit.coefficients().sel(covariate="x")
    assert varying(fit) == {"space"}
    assert np.sqrt(((found.estimate - data.slope) ** 2).mean()) < 0.7
    assert coverage(fit, data) > 0.85


def test_a_covariates_origin_changes_no_slope_and_no_prediction():
    data = regional()
    moved = data.assign(x=data.x + 280)
    near, far = (dstvc.fit(one, **SMALL) for one in (data, moved))
    a, b = (fit.coefficients().sel(covariate="x").to_dataarray() for fit in (near, far))
    assert_allclose(a, b, atol=1e-4)
    assert_allclose(
        near.interval(data).to_dataarray(), far.interval(moved).to_dataarray(), atol=1e-4
    )


def test_a_rare_event_is_not_judged_by_its_own_few_residuals():
    for seed in range(10):
        draws = Draws(30, 20, seed)
        x = draws.field()
        data = draws.cube(y=draws.field(), x=x >= np.sort(x, axis=None)[-2])
        assert inflation(dstvc.fit(data, **MODEL, terms="LM")) > 0.25


def test_counts_with_dependent_noise_in_their_mean_get_wider_errors():
    draws = Draws(200, 60)
    x = draws.field(0.8)
    y = draws.random.poisson(np.exp(2 + 0.3 * x + 0.5 * draws.field(0.8)))
    site = np.repeat(range(200), 60)
    model = sm.GLM(y.ravel(), sm.add_constant(x.ravel()), sm.families.Poisson())
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": site})
    with pytest.warns(dstvc.FitWarning, match="overdispersed.*intervals for new counts"):
        fit = dstvc.fit(draws.cube(y=y, x=x), **MODEL, terms="LM", family="poisson")
    assert theirs.bse[1] > 2.5 * model.fit().bse[1]
    assert fit.fixed.std_error["x"] == pytest.approx(theirs.bse[1], rel=0.3)


WEATHER = {"period": None, "noise": "weather", "covariates": "weather"}
ON_WEATHER = MODEL | {"x": ["x2", "x3"]}


def test_a_quick_slope_is_found_though_its_detail_passes_for_noise():
    truth = {"truth": ["ST_int", "ST_int", "S"], "sd": [1, 0.7, 1]}
    data = dstvc.simulate(80, 120, **truth, **WEATHER, seed=13).compute()
    fit, slope = dstvc.fit(data, **ON_WEATHER), data.beta.sel(covariate="x2")
    found = fit.coefficients().sel(covariate="x2")
    assert varying(fit, "x2") == {"space", "time", "space:time"}
    assert ((found.lower < slope) & (slope < found.upper)).mean() > 0.9


def test_noise_that_grows_with_x_is_no_quick_slope():
    data = dstvc.simulate(80, 120, truth=["ST_int", "ST_int", "S"], **WEATHER, seed=5).compute()
    noise = dstvc.simulate(80, 120, truth="LM", mean=[0], sd=[1], **WEATHER, seed=55).y.values
    data["y"] = data.y + (2 - data.beta.sel(covariate="x2", drop=True)) * data.x2
    data["y"] = data.y + 1.2 * noise * abs(data.x2)
    assert not varying(dstvc.fit(data, **ON_WEATHER), "x2")


def test_a_slopes_interaction_that_is_too_weak_to_select_widens_its_intervals():
    """Left to the criterion alone, these cover 82% of the cells."""
    model = {"period": None, "truth": ["ST_int", "ST_int"], "mean": [1, 2], "sd": [1, 0.7]}
    covered = []
    for seed in range(4):
        data = dstvc.simulate(60, 90, **model, noise="weather", covariates="weather", seed=seed)
        fit = dstvc.fit(data, "y", "x2", space=("east", "north"), time="time")
        if not fit.terms.set_index(["covariate", "process"]).selected["x2", "space:time"]:
            found, true = fit.coefficients().sel(covariate="x2"), data.beta.sel(covariate="x2")
            covered.append(float(((found.lower < true) & (true < found.upper)).mean()))
    assert len(covered) >= 2
    assert np.mean(covered) > 0.86


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_a_policy_in_persistent_noise_has_the_standard_error_of_a_dense_fit(gaps):
    """Most of its variance lies in one direction of the intercept's tail."""
    draws = Draws(50, 150)
    x = 1.0 * (np.arange(150) > draws.random.uniform(0, 220, (50, 1)))
    y = np.where(draws.random.random(x.shape) < gaps, np.nan, x + draws.field(0.9))
    errors = []
    for columns in 1000, 10_000:
        with replace(plan(), dense_columns=columns).in_force():
            fit = dstvc.fit(draws.cube(y=y, x=x), **MODEL, terms={"Intercept": "ST_int", "x": "LM"})
        errors.append(fit.fixed.std_error["x"])
    assert errors[0] == pytest.approx(errors[1], rel=0.25)


def test_a_covariate_that_is_mostly_a_step_keeps_its_map_and_its_quick_slope():
    """A slow interaction could stand in for the map, and would cover two thirds of the cells."""
    model = {"truth": "ST_int", "mean": [1, 2], "sd": [1, 2], "dispersion": 0.1}
    drawn = dstvc.simulate(80, 120, **model, **WEATHER).compute()
    x, slope = np.exp(drawn.x2 / 2) * (drawn.time > 72), drawn.beta.sel(covariate="x2", drop=True)
    data = drawn[["y"]].assign(y=drawn.y + slope * (x - drawn.x2), x=x, slope=slope)
    fit = dstvc.fit(data, **MODEL)
    assert fit.terms.set_index(["covariate", "process"]).variance_share["x", "space"] > 0.5
    assert coverage(fit, data) > 0.85


@pytest.mark.parametrize("seed", [3, 8, 10])
def test_a_seasonal_covariate_gets_no_false_term_in_time(seed):
    """Its shifts all look alike, so they cannot make up for a φ from few time vectors."""
    data = dstvc.simulate(100, 240, truth="LM", mean=[0, 0], sd=[1, 1], **WEATHER, seed=seed)
    x = data.x2 + 4 * (0.5 + data.north) * np.cos(np.pi * data.time / 6)
    axes = [dstvc.Linear("time"), dstvc.Cyclic("time", 12, name="season")]
    assert not varying(dstvc.fit(data.assign(y=data.y + x, x=x), **MODEL | {"time": axes}))


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_a_covariate_with_a_smooth_map_of_means_gets_no_false_terms(seed):
    """Its terms in time lie along weather of that pattern, which a rough placebo would miss."""
    draws = Draws(60, 150, seed)
    noise, x = draws.field(0.7, 0.5), draws.field(0.7, 0.3) + 12 * draws.north
    assert not varying(dstvc.fit(draws.cube(y=x + noise, x=x), **MODEL))


@pytest.mark.parametrize("seed", [1, 3, 55])
def test_a_gradient_that_one_vector_follows_does_not_take_the_weather_of_all_sites(seed):
    """Their product is nearly uniform. y's own gradient stretches the basis, and so aligns it."""
    draws = Draws(60, 150, seed)
    noise, x = draws.field(0.7, 0.5) + 8 * draws.north, draws.field(0.7, 0.3) + 12 * draws.north
    fit = dstvc.fit(draws.cube(y=x + noise, x=x), **MODEL)
    assert fit.terms.delta_bic.notna().all()  # all were offered
    assert not varying(fit)


@pytest.mark.parametrize("seed", [28, 40, 47])
def test_a_few_vectors_do_not_vouch_for_the_fine_part_of_a_map(seed):
    """All placebos of a gradient score alike on what the intercept's map leaves."""
    draws = Draws(60, 150, seed)
    noise, x = draws.field(0.7, 0.5) + 8 * draws.north, draws.field(0.7, 0.3) + 6 * draws.north
    assert not varying(dstvc.fit(draws.cube(y=x + noise, x=x), **MODEL))


@pytest.mark.parametrize("seed", [19, 24])
def test_chance_is_measured_in_both_phases_of_a_cycle(seed):
    """What the intercept leaves of a season has one phase, and a gradient in x picks it up."""
    places, x, noise = covariates.draw("raw", np.random.default_rng([seed, 102]))
    axes = [dstvc.Linear("time"), dstvc.Cyclic("time", 12, name="season")]
    assert not covariates.fitted(places, x, x + noise, 1, axes)[0]


def test_phi_does_not_jump_as_the_pools_drift_apart():
    pattern = np.random.default_rng(0).normal(size=(6, 4))
    sizes = np.linspace(0.1, 2, 400)
    found = [smoothed(size * pattern, np.full((6, 4), 0.15), doubted=False)[0] for size in sizes]
    assert np.abs(np.diff(found, axis=0)).max() < 3 * np.abs(pattern).max() * (sizes[1] - sizes[0])


def test_chance_is_measured_again_once_the_intercept_leaves_more_of_the_noise():
    """Here that is decided only in the second round."""
    draws = Draws(60, 150, 26)
    noise, x = draws.field(0.7, 0.5), draws.field(0, 0.2)[:, :1]
    assert not varying(dstvc.fit(draws.cube(y=x + noise, x=x), **MODEL))


@pytest.mark.parametrize("seed", [0, 4, 6, 7, 48])
def test_a_policy_at_half_of_the_sites_gets_its_map(seed):
    """The map must count neither as the sites' own drift, nor as noise where there is no policy."""
    draws = Draws(80, 150, seed)
    x, slope = (np.arange(150) > 90) * (draws.by_site() > 0), 1 + 0.7 * np.cos(5 * draws.east)
    data = draws.cube(y=slope * x + 0.4 * draws.field(0.9), x=x, slope=slope)
    fit = dstvc.fit(data, **MODEL)
    assert varying(fit) == {"space"}
    assert coverage(fit, data) > 0.8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["staggered", "random walk"])
def test_a_slope_drifts_on_a_covariate_that_persists(kind, seed):
    """The intercept leaves little of its slow columns, which must not count as evidence against."""
    places, x, noise = covariates.draw(kind, np.random.default_rng(seed))
    slope = 1 + 0.5 * np.sin(np.linspace(0, 5, x.shape[1]) + seed)
    terms, covered = covariates.fitted(places, x, slope * x + noise, slope, "time")
    assert "time" in terms
    assert covered > 0.65


def test_a_quick_slope_that_a_step_hides_stays_in_doubt():
    drawn = dstvc.simulate(250, 400, truth=("ST_int", "ST_int", "S"), **WEATHER).compute()
    x, slope = np.exp(drawn.x2 / 2) * (drawn.time > 240), drawn.beta.sel(covariate="x2", drop=True)
    data = drawn[["x3"]].assign(y=drawn.y + slope * (x - drawn.x2), x=x, slope=slope)
    assert coverage(dstvc.fit(data, **MODEL | {"x": ["x", "x3"]}), data) > 0.85
