"""The matrix-free tail and the coarse mesh, forced on panels that the oracle can factor."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import dstvc
from dstvc.passes.edges import has_holes
from tests.oracle import Posterior, thetas_of
from tests.panels import MATRIX_FREE, Case, independent

TERMS = {"Intercept": "ST_int", "a": "ST_int", "b": "LM"}
EVERY = independent(criterion=None)


@pytest.fixture
def matrix_free():
    with MATRIX_FREE.in_force():
        yield


@pytest.fixture
def coarse(planned):
    planned(cheap_product=0, sparse_observations=0, coarse_cells=1)


def errors(fit, dense):
    """Return errors at the observed cells: of estimates in standard errors, and of those."""
    truth, rows = Posterior(dense, thetas_of(fit)), dense.table[::3]
    found, names = fit.coefficients(rows), dense.covariates
    estimate, error = np.transpose([truth.coefficient(name, rows) for name in names], (1, 2, 0))
    shift, ratio = (found.estimate.values - estimate) / error, found.std_error.values / error - 1
    return truth, shift, ratio


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0)).max()


@pytest.mark.parametrize(
    "case",
    [
        Case(50, 24, None, missing=0.1),
        Case(30, 16, None, missing=0.5, weighted=True, spectrum="full", form="pandas"),
    ],
)
def test_the_matrix_free_fit_agrees_with_the_oracle(case, request):
    dense, factored = case.dense(), case.fit(terms=TERMS, options=EVERY)
    request.getfixturevalue("matrix_free")
    fit = case.fit(terms=TERMS, options=EVERY)
    truth, shift, ratio = errors(fit, dense)
    loglik, stated = dense.loglik(thetas_of(fit)), fit._figures.loglik_error
    assert fit.converged
    assert np.abs(shift).max() < 1e-3
    assert 0 < rms(ratio) < 0.05
    assert np.abs(ratio).max() < 0.15
    assert 0 < stated < 1
    assert abs(fit.loglik - loglik) < 4 * stated
    assert fit.edf == pytest.approx(truth.edf, rel=0.02)
    assert fit.sigma**2 == pytest.approx(truth.sigma2, rel=1e-6)
    assert loglik > factored.loglik - 1

    rows = dense.table[::3]
    bounds = fit.interval(rows, kind="mean")
    assert rms((bounds.upper - bounds.lower) / (2 * 1.965 * truth.predictor(rows)[1]) - 1) < 0.06
    draws = fit.sample(400, rows[:40], seed=0).xs("a", axis=1, level="covariate")
    assert rms(draws.std(axis=1) / truth.coefficient("a", rows[:40])[1] - 1) < 0.1


def test_stochastic_figures_follow_the_seed_and_not_the_chunks(matrix_free):
    first, rechunked = (
        Case(30, 16, None, form=form).fit(terms=TERMS, options=dstvc.Options(criterion=None))
        for form in ("cube", "dask")
    )
    assert rechunked.loglik == pytest.approx(first.loglik, abs=1e-5)
    assert rechunked.edf == pytest.approx(first.edf, abs=1e-5)
    # Under the default noise the seed also draws φ, and so changes more than the probes.
    first, reseeded = (
        Case(30, 16, None).fit(terms=TERMS, options=independent(criterion=None, seed=seed))
        for seed in (0, 1)
    )
    assert 1e-5 < abs(reseeded.loglik - first.loglik) < 1


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
def test_float32_steps_lose_no_digits_where_the_noise_is_tiny(noise):
    settings = {"truth": "ST_int", "mean": (1, 2), "sd": (1, 2), "dispersion": noise**2}
    data = dstvc.simulate(40, 24, period=None, missing=0.2, **settings).compute()
    model = {"space": ("east", "north"), "time": "time", "terms": "ST_int", "options": EVERY}
    dense = dstvc.fit(data, "y", "x2", **model)
    with MATRIX_FREE.in_force():
        fit = dstvc.fit(data, "y", "x2", **model)
    found, truth = (one.coefficients().compute() for one in (fit, dense))
    assert fit.converged
    assert fit.sigma == pytest.approx(dense.sigma, rel=0.01)
    assert rms(((found.estimate - truth.estimate) / truth.std_error).values.ravel()) < 0.1
    assert rms((found.std_error / truth.std_error - 1).values.ravel()) < 0.05


@pytest.mark.parametrize(("regions", "noise"), [(1, 0.1), (2, 0.12)])
def test_holes_cost_few_steps_and_leave_the_intervals_right(regions, noise):
    """Patches alone need over 250 steps."""
    settings = {"truth": "ST_int", "mean": (1, 2), "sd": (1, 2), "dispersion": 1e-3}
    data = dstvc.simulate(60, 30, period=None, **settings).compute()
    model = {"space": ("east", "north"), "time": "time", "terms": "ST_int", "options": EVERY}
    seen = (data.east > 0.5) | (data.time > 15)
    if regions == 2:
        seen &= (data.east < 0.7) | (data.time < 20)
    holed = data.assign(y=data.y.where(seen))
    with replace(MATRIX_FREE, krylov_steps=60).in_force():
        assert dstvc.fit(holed, "y", "x2", **model).converged
    with MATRIX_FREE.in_force():
        fit = dstvc.fit(holed, "y", "x2", **model)
    dense = dstvc.fit(holed, "y", "x2", **model)
    found, truth = (one.coefficients(data).compute() for one in (fit, dense))
    assert rms((found.std_error / truth.std_error - 1).values.ravel()) < noise
    assert rms(((found.estimate - truth.estimate) / truth.std_error).values.ravel()) < 0.1
    assert abs(fit.loglik - dense.loglik) < 4 * fit._figures.loglik_error + 1


def assert_solved_within(steps, data, model, noise, **selection):
    """Compare with the dense fit at all cells. `noise` bounds the error of standard errors."""
    with replace(MATRIX_FREE, krylov_steps=steps).in_force():
        fit = dstvc.fit(data, **model)
    dense = dstvc.fit(data, **model)
    found, truth = (one.coefficients(data).isel(selection).compute() for one in (fit, dense))
    assert fit.converged
    assert rms((found.std_error / truth.std_error - 1).values.ravel()) < noise
    assert rms(((found.estimate - truth.estimate) / truth.std_error).values.ravel()) < 0.1


def test_a_moving_edge_costs_few_steps_and_leaves_the_intervals_right():
    """Rectangles need over 100 steps."""
    data = dstvc.simulate(300, 32, period=None, truth="LM", mean=(0, 0), sd=(0, 0)).compute()
    field = np.sin(9 * data.east + data.time / 3) * np.cos(7 * data.north - data.time / 2)
    data["y"] = (field * (1 + data.x2) + 0.03 * data.y).where(data.time >= 20 * data.east)
    model = {
        "space": dstvc.Space("east", "north", rank=40, spectrum="full"),
        "time": dstvc.Linear("time", spectrum="full"),
        "terms": "ST_int",
        "options": EVERY,
    }
    assert_solved_within(50, data, model | {"y": "y", "x": "x2"}, 0.12)


def test_a_moving_edge_costs_few_steps_where_both_axes_lack_their_finest_vectors():
    """Hats with the ripples of such a spectrum need 270 steps. Most rows of Γ lie idle."""
    settings = {"truth": "ST_int", "mean": (1, 2), "sd": (1, 2), "dispersion": 1e-5}
    data = dstvc.simulate(100, 70, period=None, **settings).compute()
    model = {"space": ("east", "north"), "time": "time", "terms": "ST_int", "options": EVERY}
    holed = data.assign(y=data.y.where(data.time >= 42 * data.east))
    assert_solved_within(120, holed, model | {"y": "y", "x": "x2"}, 0.12)


def under_clouds(times, share, noise):
    """Return a panel with clouds at a share of its times, and its model."""
    data = dstvc.simulate(400, times, period=None, truth="LM", mean=(0, 0), sd=(0, 0)).compute()
    place = np.linspace(0, 12, times, endpoint=False)
    draws = np.random.default_rng(0).random((5, 13))
    a, b, c = (data.time.copy(data=np.interp(place, range(13), one)) for one in draws[:3])
    field = np.sin(4 * data.east + 3 * a) * np.cos(3 * data.north + 3 * b) + c * data.east
    data["y"] = field + data.x2 + noise * data.y
    east, north = (data.time.copy(data=one[place.astype(int)]) for one in draws[3:])
    clear = np.hypot(data.east - east, data.north - north) > 0.4
    cloudy = data.assign(y=data.y.where(clear | (data.time >= share * times)))
    model = {
        "space": dstvc.Space("east", "north", rank=60, spectrum="full"),
        "time": dstvc.Linear("time", rank=min(times - 1, 35), spectrum="full"),
        "terms": {"Intercept": "ST_int", "x2": "LM"},
        "options": EVERY,
    }
    return cloudy, model | {"y": "y", "x": "x2"}


@pytest.mark.parametrize(("times", "steps"), [(12, 50), (72, 90)])
def test_clouds_cost_few_steps_and_leave_the_intervals_right(times, steps):
    """Rectangles need 230 and 120. With 72 times, the axis has fewer vectors than knots."""
    cloudy, model = under_clouds(times, 1, 0.003)
    assert_solved_within(steps, cloudy, model, 0.15, covariate=0)


@pytest.mark.parametrize("share", [0.1, 1])
def test_noise_is_measured_beside_holes_where_no_slope_varies(share):
    cloudy, model = under_clouds(12, share, 0.003)
    with MATRIX_FREE.in_force():
        fit = dstvc.fit(cloudy, **model | {"options": dstvc.Options()})
    assert fit.coefficients().estimate.sel(covariate="x2").mean() == pytest.approx(1, abs=1e-3)


def test_the_likelihood_counts_the_few_fields_within_a_small_hole():
    cloudy, model = under_clouds(24, 0.08, 0.003)
    with MATRIX_FREE.in_force():
        fit = dstvc.fit(cloudy, **model)
    assert abs(fit.loglik - dstvc.fit(cloudy, **model).loglik) < 3 * fit._figures.loglik_error


def test_counts_on_the_matrix_free_path_agree_with_the_oracle(matrix_free):
    case = Case(30, 16, None, family="poisson")
    fit, dense = case.fit(terms=TERMS, options=EVERY), case.dense()
    truth = Posterior(dense, thetas_of(fit), "poisson")
    eta, error = truth.predictor(dense.table)
    assert fit.converged
    assert np.abs((fit.predict(dense.table, scale="link") - eta) / error).max() < 0.01
    assert abs(fit.loglik - truth.laplace) < 4 * fit._figures.loglik_error + 0.01


@pytest.mark.parametrize(
    ("family", "shape"),
    [
        ("gaussian", (2100, 4)),
        ("gaussian", (6, 600)),
        ("poisson", (6, 600)),
        ("negative_binomial", (2100, 8)),
        ("binomial", (6, 600)),
    ],
)
def test_a_fit_on_a_coarse_mesh_agrees_with_that_on_the_exact_one(family, shape, request):
    case = Case(*shape, None, weighted=family == "binomial", family=family, chunks=(900, 200))
    ranks = {
        "space": dstvc.Space("east", "north", rank=30),
        "time": dstvc.Linear("t", rank=30),
    }
    arguments = {"terms": {"Intercept": "ST", "a": "ST_int", "b": "LM"}, "options": EVERY, **ranks}
    exact, rows = case.fit(**arguments), case.table()[::7]
    request.getfixturevalue("coarse")
    fit = case.fit(**arguments)
    found, truth = fit.coefficients(rows), exact.coefficients(rows)
    shift = ((found.estimate - truth.estimate) / truth.std_error).values
    ratio = (found.std_error / truth.std_error - 1).values
    assert fit.converged
    assert 1e-6 < rms(shift) < 0.2
    assert rms(ratio) < 0.06
    assert fit.loglik == pytest.approx(exact.loglik, abs=2)
    assert fit.dispersion == pytest.approx(exact.dispersion, rel=0.05)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("krylov_steps", "iterative solver"), ("newton_steps", "terms' variances")],
)
def test_a_solver_that_stops_short_says_so(limit, message):
    case, plan = Case(30, 16, None, missing=0.5), replace(MATRIX_FREE, **{limit: 1})
    with plan.in_force(), pytest.warns(dstvc.FitWarning, match=f"{message} stopped short"):
        fit = case.fit(terms=TERMS, options=EVERY)
    assert not fit.converged
    assert np.isfinite(fit.coefficients(case.table()).values).all()


@pytest.mark.filterwarnings("ignore:.*overdispersed")
def test_running_out_of_passes_says_so(planned):
    planned(passes=3)
    with pytest.warns(dstvc.FitWarning, match="still moved after 3 passes"):
        fit = Case(family="poisson").fit(terms="S")
    assert not fit.converged
    assert np.isfinite(fit.fixed.values).all()


def long_panel(seed=0):
    """Return 30 sites × 6,000 times, with a slope that varies over space and time."""
    random, cell = np.random.default_rng(seed), ("site", "t")
    east, north = random.uniform(size=(2, 30))
    data = xr.Dataset(
        {name: (cell, random.normal(size=(30, 6000))) for name in ("a", "noise")},
        {"east": ("site", east), "north": ("site", north), "t": np.arange(6000)},
    )
    return data.assign(field=np.sin(4 * data.east + data.t / 500) + np.cos(data.t * np.pi / 12))


LONG = {
    "space": dstvc.Space("east", "north", rank=6),
    "time": [dstvc.Linear("t", rank=40), dstvc.Cyclic("t", 24, spectrum="positive")],
    "terms": {"Intercept": "STc_int", "a": "ST_int"},
    "options": EVERY,
}


def shift_on_a_coarse_mesh(data, request, **arguments):
    """Return the errors of estimates in standard errors, and of those, against the exact mesh."""
    at = data.isel(t=slice(None, None, 37))
    truth = dstvc.fit(data, "y", "a", **LONG, **arguments).coefficients(at).compute()
    request.getfixturevalue("coarse")
    fit = dstvc.fit(data, "y", "a", **LONG, **arguments)
    assert fit.converged
    found = fit.coefficients(at).compute()
    shift = (found.estimate - truth.estimate) / truth.std_error
    return shift.values.reshape(2, -1).T, (found.std_error / truth.std_error - 1).values.reshape(
        2, -1
    ).T


def test_huge_counts_do_not_unsettle_a_coarse_mesh(request):
    data = long_panel()
    mean = np.exp(
        -1 + 0.3 * data.field + (1.5 + 0.6 * np.sin(4 * data.east + data.t / 500)) * data.a
    )
    data["y"] = mean.copy(data=np.random.default_rng(1).poisson(mean))
    assert data.y.max() > 1000 * data.y.mean() / 2
    shift, ratio = shift_on_a_coarse_mesh(data, request, family="poisson")
    assert 0 < rms(shift) < 0.25
    assert rms(ratio) < 0.1


def test_sites_that_start_late_get_a_finer_mesh(request):
    data = long_panel()
    data["y"] = (data.field * (1 + data.a) + data.noise).where((data.east > 0.4) | (data.t > 3000))
    shift, ratio = shift_on_a_coarse_mesh(data, request)
    assert 0 < rms(shift) < 0.2
    assert rms(ratio) < 0.06


@pytest.mark.parametrize("levels", [0, 0.5])
def test_a_late_region_on_a_coarse_mesh_gives_the_exact_levels_and_fields(levels, planned):
    data = dstvc.simulate(600, 1000, period=None, truth="LM", mean=[0, 0], sd=[1, 1]).compute()
    random, east, time = np.random.default_rng(0), data.east, data.time / 1000
    y = np.sin(4 * east + 5 * time) + 3 * np.cos(5 * data.north - 7 * time + 4 * east) * (
        1 + data.x2
    )
    y = y + random.normal(size=y.shape) + levels * east.copy(data=random.normal(size=600))
    data["y"] = y.where((east > 0.5) | (time > 0.6))
    space, axis = dstvc.Space("east", "north", rank=30, range=1.0), dstvc.Linear("time", rank=16)
    exact = dstvc.fit(data, "y", "x2", space=space, time=axis)
    planned(
        cheap_product=0, sparse_observations=0, coarse_cells=0, coarse_nodes=(64, 64),
        sample_cells=2**15, preview_rows=2**15, passes=8,
    )  # fmt: skip
    fit = dstvc.fit(data, "y", "x2", space=space, time=axis)
    at = data.isel(time=slice(None, None, 23))
    found, truth = (one.coefficients(at).compute() for one in (fit, exact))
    assert fit.converged
    assert 0 < rms(((found.estimate - truth.estimate) / truth.std_error).values.ravel()) < 0.2
    assert rms((found.std_error / truth.std_error - 1).values.ravel()) < 0.06


def test_holes_are_told_from_cells_that_are_empty_by_chance():
    random = np.random.default_rng(0)
    expected = np.outer(random.uniform(0.1, 3, 200), random.uniform(0.1, 3, 100))
    counts = random.poisson(expected)
    assert not has_holes(counts, counts.sum())
    counts = random.poisson(30 * expected)
    assert not has_holes(counts, counts.sum())
    counts[:30, :20] = 0
    assert has_holes(counts, counts.sum())


def test_a_hole_shows_among_many_cells_that_are_empty_by_chance():
    counts = np.random.default_rng(0).poisson(1.0, (200, 300))
    assert not has_holes(counts, counts.sum())
    counts[np.arange(300) < np.arange(200)[:, None]] = 0
    assert has_holes(counts, counts.sum())
