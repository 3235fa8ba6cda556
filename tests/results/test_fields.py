"""Coefficients, predictions, intervals and draws, at any sites and times."""

import warnings
from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dstvc
from dstvc.data.extent import Extent
from dstvc.plan import Plan
from tests.oracle import Posterior, thetas_of
from tests.panels import Case, independent

CASE = Case(16, 12, weighted=True, offset=True)
PROCESSES = ["space", "t", "cycle", "space:t", "space:cycle"]
FIELDS = ["estimate", "std_error", "lower", "upper", "p_value"]
ASKED = {
    "coefficients": lambda fit, data: fit.coefficients(data),
    "component": lambda fit, data: fit.component("space:t", data),
    "sample": lambda fit, data: fit.sample(3, data, seed=1),
    "predict": lambda fit, data: fit.predict(data),
    "residuals": lambda fit, data: fit.residuals(data),
    "interval": lambda fit, data: fit.interval(data),
}
each_result = pytest.mark.parametrize("ask", ASKED.values(), ids=ASKED)


@pytest.fixture(scope="module")
def data():
    data = CASE.cube()
    data.y.attrs["units"] = "K"
    return data


@pytest.fixture(scope="module")
def rows(data):
    return data.to_dataframe().reset_index()


@pytest.fixture(scope="module")
def fit(data):
    options = dstvc.Options(keep={"a": PROCESSES})
    return dstvc.fit(data, terms={"b": "LM"}, options=options, **CASE.arguments)


@pytest.fixture(scope="module")
def plain(data):
    """The same under independent noise, as the oracle has it."""
    options = independent(keep={"a": PROCESSES})
    return dstvc.fit(data, terms={"b": "LM"}, options=options, **CASE.arguments)


@pytest.fixture(scope="module")
def sea():
    """A grid with land and a categorical covariate, and its fit."""
    random, dims = np.random.default_rng(0), ("lat", "time", "lon")
    times = pd.date_range("2020-01-01", periods=10)
    grid = xr.Dataset(coords={"lat": np.arange(5.0), "time": times, "lon": np.arange(6.0)})
    grid["soil"] = ("lat", "lon"), random.choice(["clay", "sand", "silt"], (5, 6)).astype(object)
    grid["y"] = dims, random.normal(0, 0.2, (5, 10, 6))
    grid["y"] = (grid.y + np.sin(grid.lon) + (grid.soil == "sand")).where(grid.lat + grid.lon > 1)
    return grid, dstvc.fit(grid, "y", "soil", space=("lon", "lat"), time="time")


def test_a_cube_gives_labelled_fields_in_the_order_of_the_response(fit, data):
    found = fit.coefficients()
    assert list(found) == FIELDS
    assert found.estimate.dims == ("covariate", "site", "t")
    assert list(found.covariate.values) == ["Intercept", "a", "b"]
    assert found.east.equals(data.east)
    assert fit.predict(data.transpose()).dims == ("t", "site")
    assert fit.predict(data.transpose().drop_vars("y")).dims == ("site", "t")
    assert fit.predict(data).attrs == {"long_name": "predicted y", "units": "K"}


def test_predictions_are_the_coefficients_times_the_covariates(fit, data):
    beta = fit.coefficients().estimate.compute().drop_vars("covariate")
    expected = beta[0] + beta[1] * data.a + beta[2] * data.b + data.o
    assert_allclose(fit.predict(data.drop_vars(["y", "w"])), expected)
    assert_allclose(fit.residuals(data), (data.y - expected).where(data.w > 0))
    assert float((data.w * fit.residuals(data) ** 2).sum()) == pytest.approx(fit.deviance)


@each_result
def test_asking_computes_nothing(ask, fit, data, rows):
    def refuse(*_, **__):
        raise AssertionError("A graph was computed.")

    chunked, partitioned = data.chunk(site=5), dd.from_pandas(rows, 3)
    with dask.config.set(scheduler=refuse):
        for given in data, chunked, partitioned:
            assert dask.is_dask_collection(ask(fit, given))
        assert dask.is_dask_collection(fit.coefficients())


@each_result
def test_piece_by_piece_equals_all_at_once(ask, fit, data):
    new = data.assign_coords(east=1.3 * data.east, t=1.5 * data.t - 2)
    whole = ask(fit, new).compute()
    for piece in {"site": [7, 2], "t": slice(3, 9)}, {"site": 4}, {"t": 0}, {"site": 1, "t": 11}:
        xr.testing.assert_allclose(ask(fit, new.isel(piece)), whole.isel(piece))
    with Plan(chunk_numbers=2**8).in_force():
        xr.testing.assert_allclose(ask(fit, new.chunk(site=7, t=5)), whole)


@each_result
def test_a_table_gives_the_numbers_of_the_cube_under_its_own_index(ask, fit, data, rows, planned):
    planned(tile_rows=70)
    on_cube = ask(fit, data).compute()
    on_cube = on_cube.to_dataarray() if isinstance(on_cube, xr.Dataset) else on_cube
    order = np.random.default_rng(0).permutation(len(rows))
    shuffled = rows.iloc[order].set_axis(pd.Index(np.arange(len(rows)) // 2, name="label"))
    found = ask(fit, shuffled)
    assert found.index.equals(shuffled.index)
    assert_allclose(pd.DataFrame(found), on_cube.values.reshape(-1, len(rows)).T[order], atol=1e-12)
    lazy = ask(fit, dd.from_pandas(shuffled, 3)).compute()
    pd.testing.assert_frame_equal(pd.DataFrame(lazy), pd.DataFrame(found), check_column_type=False)


def test_columns_of_a_lazy_table_can_be_picked(fit, rows):
    lazy, eager = fit.coefficients(dd.from_pandas(rows, 2)), fit.coefficients(rows)
    assert_allclose(lazy["estimate", "a"].compute(), eager["estimate", "a"])
    assert isinstance(fit.predict(rows), pd.Series)


@each_result
def test_no_cells_give_an_empty_result(ask, fit, data, rows):
    assert len(ask(fit, rows[:0])) == 0
    lazy = dd.from_pandas(rows, 3)
    assert len(ask(fit, lazy[lazy.site == 0]).compute()) == data.sizes["t"]
    for dim in "site", "t":
        assert ask(fit, data.isel({dim: slice(0)})).compute().sizes[dim] == 0


@each_result
def test_a_missing_coordinate_gives_a_missing_result(ask, fit, rows):
    given = rows.dropna().query("w > 0")[:4].astype({"t": float})
    expected = pd.DataFrame(ask(fit, given))
    given.loc[given.index[0], "east"] = given.loc[given.index[1], "t"] = np.nan
    expected.iloc[:2] = np.nan
    assert_allclose(pd.DataFrame(ask(fit, given)), expected)


def test_a_mapping_spans_a_new_grid(plain):
    at = {"east": np.linspace(0, 1, 4), "north": np.linspace(0, 1, 3), "t": [2.5, 14]}
    found = plain.coefficients(at).sel(covariate="a").compute()
    cells = found.to_dataframe().reset_index()
    assert found.estimate.dims == ("north", "east", "t")
    truth = Posterior(CASE.dense(), thetas_of(plain)).coefficient("a", cells)[0]
    assert_allclose(cells.estimate, truth, atol=1e-6)
    point = plain.coefficients({"east": 1, "north": 0.5, "t": 14}).sel(covariate="a")
    assert_allclose(point.std_error, found.std_error[1, 3, 1])


def test_times_may_differ_from_site_to_site(fit, data):
    staggered = data.rename(t="visit").assign_coords(
        t=(data.t + data.east).rename(t="visit").variable
    )
    cells = staggered.to_dataframe(["site", "visit"])
    assert_allclose(fit.predict(staggered).values.ravel(), fit.predict(cells))


def test_components_add_up_to_the_coefficient(fit):
    parts = {process: fit.component(process).compute() for process in PROCESSES}
    assert parts["space"].dims == ("covariate", "site")
    assert parts["cycle"].dims == ("covariate", "t")
    assert not any(part.sel(covariate="b").any() for part in parts.values())
    assert all(part.sel(covariate="a").any() for part in parts.values())
    total = sum(parts.values(), fit.fixed.estimate.to_xarray())
    assert_allclose(total, fit.coefficients().estimate, atol=1e-12)


def test_a_component_needs_only_its_own_coordinates(plain, rows):
    truth = Posterior(CASE.dense(), thetas_of(plain))
    for process, own in ("space", ["east", "north"]), ("cycle", ["t"]):
        expected = truth.rows("a", rows, process) @ truth.u
        assert_allclose(plain.component(process, rows[own])["a"], expected, atol=1e-6)


def test_draws_give_the_posterior_of_a_regional_mean(plain, rows):
    truth, draws = Posterior(CASE.dense(), thetas_of(plain)), plain.sample(1000, rows[:48], seed=0)
    for name in "Intercept", "a", "b":
        row = truth.rows(name, rows[:48]).mean(axis=0)
        means = draws.xs(name, axis=1, level="covariate").mean()
        sd = np.sqrt(row @ truth.covariance @ row)
        assert means.mean() == pytest.approx(row @ truth.u, abs=0.12 * sd)
        assert means.std() == pytest.approx(sd, rel=0.08)


def test_draws_follow_the_seed_and_are_fixed_once_asked_for(fit):
    unseeded, seeded = fit.sample(2), fit.sample(40, seed=5).compute()
    assert unseeded.compute().equals(unseeded.compute())
    assert not unseeded.equals(fit.sample(2))
    assert_allclose(fit.sample(2, seed=5), seeded[:2])
    assert len(np.unique(seeded[:, 1, 0, 0])) == 40


@pytest.mark.parametrize("direction", ["east", "t"])
def test_uncertainty_grows_away_from_the_data_and_stays_large(direction, fit, data):
    edge = data.isel(site=data.east.argmax("site"), t=-1)
    at = {name: float(edge[name]) for name in ("east", "north", "t")}
    at[direction] += np.array([0, 0.1, 0.3, 1, 100] if direction == "east" else [0, 6, 12, 60, 600])
    found = fit.coefficients(at).sel(covariate="a").compute()
    error = found.std_error.values
    assert (np.diff(error) > -1e-3 * error[0]).all()
    axis = "space" if direction == "east" else "t"
    faded = sum(fit.component(p).sel(covariate="a") for p in PROCESSES if axis in p.split(":"))
    assert error[-1] > 0.8 * faded.std()
    drawn = fit.sample(500, at, seed=0).sel(covariate="a").std("draw")
    assert_allclose(drawn, error, rtol=0.12)


def test_held_out_sites_are_predicted_well_and_intervals_cover():
    data = dstvc.simulate().compute()
    held = data.site % 10 == 0
    time = [dstvc.Linear("time"), dstvc.Cyclic("time", 10)]
    fit = dstvc.fit(data.isel(site=~held), "y", ["x2", "x3"], space=("east", "north"), time=time)
    new = data.isel(site=held)
    error = (fit.coefficients(new).estimate - new.beta).sel(covariate="x2")
    bounds = fit.interval(new.drop_vars("y"))
    covered = float(((bounds.lower < new.y) & (new.y < bounds.upper)).mean())
    assert np.sqrt((error**2).mean()) < 2 / 4
    assert 0.92 < covered < 0.98


def test_an_observation_without_a_weight_has_weight_one(fit, rows):
    assert_allclose(fit.interval(rows.drop(columns="w")), fit.interval(rows.assign(w=1)))


@pytest.mark.parametrize("name", ["a", "o"])
def test_a_missing_value_gives_a_missing_prediction(name, fit, data):
    full = data.fillna(0).assign(w=1)
    gaps = full.assign({name: full[name].where(data.t != 3)})
    assert_allclose(fit.predict(gaps), fit.predict(full).where(data.t != 3))
    assert_allclose(fit.interval(gaps).upper, fit.interval(full).upper.where(data.t != 3))


def test_land_is_missing_on_the_fitted_cube_alone(sea):
    grid, fit = sea
    land = grid.y.isnull().all("time")
    own = [*fit.coefficients().values(), fit.component("space"), fit.sample(2)]
    for field in own:
        assert (field.isnull() == land).all()
    assert own[0].dims == ("covariate", "lat", "time", "lon")
    unmasked = fit.coefficients(grid).estimate, fit.component("time"), fit.predict(grid)
    assert all(field.notnull().all() for field in unmasked)


def test_categories_are_matched_by_name(sea):
    grid, fit = sea
    cells = grid.to_dataframe().reset_index()
    expected = fit.predict(cells)
    sand = cells.query("soil == 'sand'").astype({"soil": pd.CategoricalDtype(["peat", "sand"])})
    assert_allclose(fit.predict(sand), expected[sand.index])
    assert fit.predict(cells.assign(soil=None)).isna().all()
    assert fit.fixed.estimate["soil[sand]"] == pytest.approx(1, abs=0.25)


def test_an_unseen_category_is_refused_at_compute(sea):
    grid, fit = sea
    lazy = fit.predict(grid.assign(soil=grid.soil.where(grid.lon > 0, "peat")))
    with pytest.raises(dstvc.InputError, match=r"'soil' has the category 'peat'.*'clay'"):
        lazy.compute()


def test_a_stacked_dimension_keeps_its_index(sea):
    grid, fit = sea
    stacked = grid.stack(cell=["lat", "lon"])
    xr.testing.assert_allclose(
        fit.coefficients(stacked).unstack().transpose("covariate", *grid.y.dims),
        fit.coefficients(grid),
    )


@each_result
@pytest.mark.parametrize("chunks", [None, {"site": 7}, {"site": (2, 9, 5)}], ids=str)
def test_results_write_to_zarr_without_warnings(ask, chunks, fit, data, tmp_path):
    given = data.isel(t=slice(11))
    given = given.isel(site=slice(13)) if chunks is None else given.chunk(chunks)
    given.east.encoding = {"dtype": "int16", "scale_factor": 0.1, "chunks": (3,)}
    with Plan(chunk_numbers=2**6).in_force():
        found = ask(fit, given)
    found = found if isinstance(found, xr.Dataset) else found.to_dataset()
    assert len(found.chunks["site"]) > 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found.to_zarr(tmp_path, consolidated=False)
    xr.testing.assert_allclose(xr.open_zarr(tmp_path, consolidated=False), found)


def test_one_coefficient_writes_to_zarr_without_warnings(fit, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.coefficients().estimate.sel(covariate="a", t=3).to_zarr(tmp_path, consolidated=False)
    assert xr.open_zarr(tmp_path, consolidated=False).covariate.values == "a"


def test_a_coordinate_gives_way_to_a_field_of_its_name(fit, data):
    named = data.assign_coords(lower=data.east.variable, estimate=0, draw=1, component=2, sample=3)
    assert_allclose(fit.coefficients(named).lower, fit.coefficients(data).lower)
    assert_allclose(fit.interval(named).lower, fit.interval(data).lower)
    assert fit.sample(2, named).to_dataset().sizes["draw"] == 2
    assert list(fit.component("t", named).to_dataset()) == ["component"]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit, d: fit.predict(d.drop_vars("a")), "Unknown .* 'a'"),
        (lambda fit, d: fit.predict(d.drop_vars("o")), "Unknown .* 'o'"),
        (lambda fit, d: fit.residuals(d.drop_vars("y")), "Unknown .* 'y'"),
        (lambda fit, d: fit.coefficients(d.drop_vars("east")), "Unknown coordinate 'east'"),
        (lambda fit, d: fit.coefficients([1, 2]), "The data is a list"),
        (lambda fit, d: fit.coefficients({"east": [[1]], "north": 1, "t": 1}), "at cannot be"),
        (lambda fit, d: fit.coefficients(level=95), "level is 95"),
        (lambda fit, d: fit.coefficients(d.rename(site="covariate")), "Rename that dimension"),
        (lambda fit, d: fit.component("spaec"), "Did you mean 'space'"),
        (lambda fit, d: fit.sample(0), "n is 0"),
        (lambda fit, d: fit.sample(1, seed=-1), "seed is -1"),
        (lambda fit, d: fit.predict(d, scale="log"), "Unknown scale 'log'"),
        (lambda fit, d: fit.interval(d, kind="new"), "Unknown kind 'new'"),
        (lambda fit, d: fit.predict(d.assign(b=np.inf)).compute(), "'b' has infinite"),
        (lambda fit, d: fit.residuals(d.assign(y=np.inf)).compute(), "'y' has infinite"),
        (lambda fit, d: fit.interval(d.assign(w=-1)).compute(), "'w' have negative"),
    ],
)
def test_bad_input_is_refused(ask, message, fit, data):
    with pytest.raises(dstvc.InputError, match=message):
        ask(fit, data)


def test_a_fit_that_kept_no_sites_needs_to_be_told_where():
    fit = replace(Case(form="pandas").fit(terms="LM"), _extent=Extent(None))
    with pytest.raises(dstvc.InputError, match="Say where with at="):
        fit.coefficients()


def test_a_fit_cannot_be_changed(fit):
    terms = fit.terms
    terms["selected"] = False
    assert fit.terms.selected.any()
    with pytest.raises(AttributeError):
        fit.bic = 0


@each_result
def test_new_data_far_from_the_fitted_sites_gets_a_warning(fit, rows, ask):
    with pytest.warns(dstvc.FitWarning, match="far outside"):
        ask(fit, rows.assign(east=1000 * rows.east + 500))
