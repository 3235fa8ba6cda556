import numpy as np
import pandas as pd
import pytest

import dstvc
from dstvc.fitting.maps import Maps
from dstvc.passes import reader
from dstvc.plan import Plan
from tests.noise.panels import MODEL, Draws, varying

PLACE = "east", "north"


def rmse(a, b):
    return float(np.sqrt(((a - b) ** 2).mean()))


@pytest.fixture(scope="module")
def drifting():
    """A regional panel whose sites drift slowly, and its fit without the last four years."""
    draws = Draws(40, 28)
    x = draws.field()
    data = draws.cube(y=x + draws.field(0.95) + 0.1 * draws.field(), x=x)
    return data, dstvc.fit(data.isel(time=slice(24)), **MODEL)


def test_a_forecast_is_as_good_as_repeating_the_last_state(drifting):
    data, fit = drifting
    future, state = data.isel(time=24), data.y - data.x
    assert rmse(fit.predict(future), future.y) < 1.1 * rmse(state[:, 23], state[:, 24])


def test_a_forecast_has_intervals_that_widen_and_cover(drifting):
    future = drifting[0].isel(time=slice(24, None))
    bounds = drifting[1].interval(future).compute()
    assert (np.diff((bounds.upper - bounds.lower).mean("site")) > 0).all()
    assert 0.88 < ((bounds.lower < future.y) & (future.y < bounds.upper)).mean() < 0.995


def test_forecasts_of_a_smooth_drift_cover_for_several_steps():
    inside = []
    for seed in range(3):
        draws = Draws(30, 24, seed)
        data = draws.cube(y=0.3 * draws.field(0.8, 0.1).cumsum(axis=1) + 0.4 * draws.field())
        future = data.isel(time=slice(20, None))
        bounds = dstvc.fit(data.isel(time=slice(20)), **MODEL | {"x": ()}).interval(future)
        inside.append(((bounds.lower < future.y) & (future.y < bounds.upper)).mean("site"))
    assert (np.mean(inside, axis=0) > 0.88).all()
    assert np.mean(inside) < 0.99


def test_the_intercept_cancels_the_error_of_a_slope_at_the_data():
    draws = Draws(30, 16)
    x = 5 * draws.by_site() + draws.field(0.9)
    data = draws.cube(y=x + 3 * draws.by_site() + draws.field(0.9), x=x)
    model = MODEL | {"time": dstvc.Linear("time", spectrum="full")}
    fit = dstvc.fit(data, **model, terms={"x": "LM"})
    bounds = fit.interval(data, kind="mean")
    assert (bounds.upper - bounds.lower).mean() < 2 * 1.96 * fit.sigma


def test_a_saved_fit_forecasts_as_before(drifting, tmp_path):
    data, fit = drifting
    elsewhere = data.assign_coords(east=data.east + 0.05)
    fit.save(tmp_path / "fit")
    before, after = (
        one.interval(elsewhere).compute() for one in (fit, dstvc.load(tmp_path / "fit"))
    )
    assert before.equals(after)


def test_a_given_range_is_obeyed(drifting):
    data = drifting[0]
    model = {"space": dstvc.Space(*PLACE, range=0.1), "time": dstvc.Linear("time", range=0.5)}
    fit = dstvc.fit(data.isel(time=slice(24)), **MODEL | model, terms={"x": "LM"})
    assert fit._model.design.bases.space.range == 0.1
    far = fit.predict(data.assign(x=0 * data.x)).isel(time=[26, 27]).values
    assert far[:, 0] == pytest.approx(far[:, 1], abs=0.02)


def test_the_origin_of_a_covariate_changes_no_slope_and_no_prediction(drifting):
    data, fit = drifting
    kelvin = data.assign(x=data.x + 273.15)
    other = dstvc.fit(kelvin.isel(time=slice(24)), **MODEL)
    assert other.predict(kelvin).values == pytest.approx(fit.predict(data).values, abs=1e-4)
    slopes = (one.fixed.loc["x", ["estimate", "std_error"]].to_numpy() for one in (fit, other))
    assert next(slopes) == pytest.approx(next(slopes), rel=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_no_origin_matters_where_slopes_vary_or_an_event_is_rare(family):
    draws = Draws(25, 12)
    x, rare, plain = draws.field(0.5, 0.3), 1.0 * (draws.field() > 1.7), draws.field(0.5)
    eta = 2 + (0.5 * x + rare) * np.cos(np.pi * draws.east) + 0.2 * plain + draws.north
    data = draws.cube(y=draws.random.poisson(np.exp(eta)), x=x, rare=rare, plain=plain)
    moved = data.assign(x=data.x + 273.15, rare=data.rare - 40, plain=data.plain + 1000)
    model = MODEL | {"x": ["x", "rare", "plain"], "terms": {"plain": "LM", ...: "S"}}
    found = []
    for one in data, moved:
        fit = dstvc.fit(one, **model, family=family)
        slopes = fit.coefficients()[["estimate", "std_error"]].sel(covariate=model["x"])
        found.append(np.append(slopes.to_dataarray(), fit.predict(one)))
        assert varying(fit) == varying(fit, "rare") == {"space"}
    assert found[0] == pytest.approx(found[1], rel=1e-3, abs=1e-4)


def test_a_small_map_does_not_take_uneven_noise_for_a_rough_slope():
    random = np.random.default_rng(0)
    for _ in range(5):
        (east, north), x = random.uniform(size=(2, 120)), random.exponential(size=120)
        slope = 1 + np.cos(np.pi * east)
        y = slope * x + (0.3 + x) * random.normal(size=120)
        data = pd.DataFrame({"east": east, "north": north, "x": x, "y": y})
        fit = dstvc.fit(data, "y", "x", space=PLACE)
        assert (fit.terms.alpha[fit.terms.selected] > 0.4).all()


def test_towns_far_apart_are_each_resolved():
    random = np.random.default_rng(0)
    town, (east, north, x, noise) = random.integers(5, size=450), random.normal(size=(4, 450))
    slope = 1 + np.sin(east + town)
    data = pd.DataFrame(
        {"east": east + 80 * town, "north": north, "x": x, "y": slope * x + 0.2 * noise}
    )
    found = dstvc.fit(data, "y", "x", space=dstvc.Space(*PLACE, rank=150)).coefficients(data)
    assert rmse(found["estimate", "x"], slope) < 0.15
    assert ((found["lower", "x"] < slope) & (slope < found["upper", "x"])).mean() > 0.88


def test_a_band_is_carried_across_a_missing_region():
    random = np.random.default_rng(0)
    (east, north), noise = random.uniform(size=(2, 350)), random.normal(0, 0.05, 350)
    data = pd.DataFrame({"east": east, "north": north, "y": np.sin(14 * north + east) + noise})
    hidden = abs(east - 0.5) < 0.2
    fit, test = dstvc.fit(data[~hidden], "y", space=PLACE), data[hidden]
    bounds = fit.interval(test)
    assert rmse(fit.predict(test), test.y) < 0.2
    assert ((bounds.lower < test.y) & (test.y < bounds.upper)).mean() > 0.88


def test_a_trend_that_only_restless_sites_have_is_kept():
    draws = Draws(150, 30)
    sd, x = np.exp(2.5 * draws.north**3), np.linspace(-0.5, 0.5, 30)
    slope, north = 1.5 * sd, draws.north[:, 0] > 0.85
    data = draws.cube(y=slope * x + sd * draws.field(0.2, 0.03), x=x)
    chosen, even = (
        dstvc.fit(data, **MODEL | {"space": space})
        .coefficients()
        .estimate.sel(covariate="x")
        .values
        for space in (PLACE, dstvc.Space(*PLACE, spectrum="full"))
    )
    assert chosen[north].mean() == pytest.approx(slope[north].mean(), rel=0.35)
    assert rmse(chosen, slope) < 0.7 * rmse(even, slope)


def test_the_intercept_takes_all_of_a_long_axis_where_the_residuals_show_detail():
    draws = Draws(20, 90)
    weather, noise = draws.field(0.3, 2.0), 0.3 * draws.field()
    for y, rank in (weather + noise, 89), (draws.field(0.99, 2.0) + noise, 34):
        fit = dstvc.fit(draws.cube(y=y), **MODEL | {"x": ()})
        assert fit.terms.set_index("process")["rank"]["time"] == pytest.approx(rank, abs=1)
        assert fit.sigma < 0.45


def test_counts_leave_a_trend_its_map():
    draws = Draws(40, 40)
    slope, x = np.cos(np.pi * draws.east), np.linspace(-0.5, 0.5, 40)
    counts = draws.random.poisson(np.exp(2 + slope * x + 0.3 * draws.field(0.3, 0.2)))
    data = draws.cube(y=counts, x=x)
    fit = dstvc.fit(data, **MODEL, family="poisson")
    assert varying(fit) == {"space"}
    assert "space:time" in varying(fit, "Intercept")
    assert rmse(fit.coefficients().estimate.sel(covariate="x").values, slope) < 0.25
    assert fit.predict(data).sum() == pytest.approx(counts.sum(), rel=1e-3)


@pytest.mark.parametrize(("waves", "stretches"), [((7, 7), [1]), ((2, 14), [3, 9])])
def test_a_large_basis_is_stretched_for_bands_only(waves, stretches):
    random = np.random.default_rng(0)
    places = random.uniform(size=(900, 2))
    phases = (places * waves) @ random.normal(size=(2, 200)) + random.uniform(0, 2 * np.pi, 200)
    y = np.cos(phases).sum(axis=1) / 10 + 0.3 * random.normal(size=900)
    fit = dstvc.fit(pd.DataFrame(places, columns=PLACE).assign(y=y), "y", (), space=PLACE)
    basis = fit._model.design.bases.space
    assert basis.rank > 200
    assert basis.stretch in stretches


@pytest.mark.parametrize("sizes", [{}, {"sample_cells": 2000, "preview_rows": 2000}], ids=str)
def test_no_gram_matrix_is_summed_on_bases_that_are_then_replaced(sizes, monkeypatch):
    ranges, assemble = [], reader.gram_of

    def noted(design, *others):
        ranges.append(design.bases.space.range)
        return assemble(design, *others)

    monkeypatch.setattr(reader, "gram_of", noted)
    draws = Draws(80, 100)
    x = draws.field()
    data = draws.cube(y=x + draws.field(), x=x)
    data["y"] += 3 * data.east
    dstvc.fit(data, **MODEL, options=dstvc.Options(noise="independent"))
    papers = ranges[-1]
    ranges.clear()
    with Plan(**sizes).in_force():
        dstvc.fit(data, **MODEL)
    assert ranges
    assert papers not in ranges


def test_bases_are_chosen_on_the_residuals_of_weighted_least_squares(monkeypatch):
    seen, maps = [], Maps.of

    def noted(cells, covariates, weight, residual):
        seen.append((cells.tile.values, residual))
        return maps(cells, covariates, weight, residual)

    monkeypatch.setattr(Maps, "of", noted)
    monkeypatch.setattr("dstvc.fitting.rebase.SLAB_CELLS", 250)
    random, count = np.random.default_rng(0), 600
    rows = pd.DataFrame(random.random((count, 5)), columns=[*PLACE, "x", "z", "w"])
    rows["kind"] = random.choice(list("abcdefghijkl"), count)
    rows["y"] = rows.x - rows.z + (rows.kind < "e") + random.normal(size=count)
    dstvc.fit(rows, "y", ["x", "z", "kind"], space=PLACE, weights="w", terms={"z": "LM"})
    values, residual = seen[0]
    x = np.column_stack([values["x"], values["z"], np.eye(12)[values["kind"]]])
    root = np.sqrt(values["w"])
    expected = values["y"] - x @ np.linalg.lstsq(root[:, None] * x, root * values["y"])[0]
    np.testing.assert_allclose(residual, expected, atol=1e-9)
