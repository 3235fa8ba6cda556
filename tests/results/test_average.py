"""Averages against the same mean of the estimated field, and the spread of that mean in draws."""

import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import pytest
import regionmask
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import dstvc

MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS")
SPACE = ["lat", "lon"]
DRAWS = 1000  # the sd of so many is good to 2.2%


@pytest.fixture(scope="module")
def globe():
    """A slope that is steepest at the poles, on a grid with land."""
    coords = {"time": MONTHS, "lat": np.arange(75.0, -90, -30), "lon": np.arange(0.0, 360, 45)}
    data, random = xr.Dataset(coords=coords), np.random.default_rng(0)
    x, noise = (
        xr.DataArray(a, data.coords, list(coords)) for a in random.normal(size=(2, 12, 6, 8))
    )
    wave = np.cos(np.radians(data.lon)) * np.cos(np.radians(data.lat))
    slope = (data.lat / 50) ** 2 + (1 + wave) * np.sin(data.time.dt.month / 2)
    y = (5 + wave + (x + 1) * slope + 0.3 * noise).where((data.lat != 15) | (data.lon > 90))
    return xr.Dataset({"x": x + 1, "y": y.transpose(*coords)})


@pytest.fixture(scope="module")
def fit(globe):
    return dstvc.fit(globe, "y", "x", space=("lon", "lat"), time="time")


@pytest.fixture(scope="module")
def field(fit):
    return fit.coefficients().compute()


@pytest.fixture(scope="module")
def draws(fit):
    return fit.sample(DRAWS, seed=0).compute()


@pytest.fixture(scope="module")
def table(globe):
    rows = globe.to_dataframe().dropna().reset_index().sample(frac=0.7, random_state=0)
    return rows.assign(side=np.where(rows.lat > 0, "north", "south"), size=rows.x.abs())


def agree(found, mean, field, draws):
    """Hold a result against the same mean of the estimated field, and of each draw."""
    estimate, sd = (
        a.transpose(*found.estimate.dims) for a in (mean(field.estimate), mean(draws).std("draw"))
    )
    assert_allclose(found.estimate, estimate, rtol=1e-9, atol=1e-12)
    assert_allclose(found.std_error, sd, rtol=0.09)


def same(found, expected, rtol=1e-8):
    for name in "estimate", "std_error", "lower", "upper":
        assert_allclose(found[name], expected[name].transpose(*found[name].dims), rtol=rtol)


@pytest.mark.parametrize(
    ("over", "dims"),
    [(None, ["time", *SPACE]), ("time", "time"), ("space", SPACE), (["lon", "time"],) * 2],
)
def test_a_mean_is_that_of_the_field_and_its_error_that_of_the_draws(fit, field, draws, over, dims):
    found = fit.average(over=over)
    assert list(found) == list(field)
    agree(found, lambda values: values.mean(dims), field, draws)
    xr.testing.assert_equal(found.coords.to_dataset(), field.mean(dims).coords.to_dataset())


def test_a_mean_over_nothing_is_the_field_itself(fit, field):
    xr.testing.assert_allclose(fit.average(over=[]), field)
    far = {
        "lon": [10.0, 200],
        "lat": [3.0, 80],
        "time": pd.to_datetime(["2020-03-09", "2023-01-01"]),
    }
    same(fit.average(far, over=[], level=0.8), fit.coefficients(far, level=0.8))


def test_area_weights_on_a_regular_grid_are_the_cosine_of_latitude(fit, field, draws):
    found, cosine = fit.average(weights="area"), np.cos(np.radians(field.lat))
    agree(found, lambda values: values.weighted(cosine).mean(["time", *SPACE]), field, draws)
    assert (fit.average() - found).estimate.sel(covariate="x") > 0.2
    for weights in cosine, cosine.values, cosine.to_series(), cosine.sortby("lat"), cosine.chunk():
        same(fit.average(weights=weights), found)


def test_cells_on_the_poles_and_a_repeated_meridian_have_their_true_area(fit):
    at = {"lon": np.arange(0.0, 361, 30), "lat": np.arange(-90.0, 91, 30), "time": MONTHS[:1]}
    field = fit.coefficients(at).estimate.sel(lon=slice(0, 359))
    bands = np.diff(np.sin(np.radians([-90, -75, -45, -15, 15, 45, 75, 90])))
    expected = field.weighted(xr.DataArray(bands, dims="lat")).mean(["time", *SPACE])
    assert_allclose(fit.average(at, weights="area").estimate, expected)


def test_a_curvilinear_grid_and_a_list_of_cells_have_areas(fit):
    i, j = xr.broadcast(*(xr.DataArray(np.linspace(0, 1, 40), dims=dim) for dim in "ij"))
    lon, lat = 80 * (j + 0.6 * j * (1 - j) * i), 35 * (i + i**2)
    bent = xr.Dataset(coords={"lon": lon, "lat": lat, "time": MONTHS[2]})
    jacobian = (1 + 0.6 * (1 - 2 * j) * i) * (1 + 2 * i) * np.cos(np.radians(lat))
    expected = fit.average(bent, weights=jacobian).estimate
    assert_allclose(fit.average(bent, weights="area").estimate, expected, atol=1e-3)
    assert abs(fit.average(bent).estimate - expected).max() > 0.01
    box = xr.Dataset(coords={"lon": np.arange(0, 80, 5), "lat": np.arange(0, 70, 7)})
    box = box.assign_coords(time=MONTHS[2])
    sea = box.lon + box.lat != 35
    cells = box.stack(cell=SPACE).reset_index("cell")
    cells = cells.isel(cell=(cells.lon + cells.lat != 35) & (cells.lon != 20))
    expected = fit.average(box, weights=["area", sea, box.lon != 20])
    same(fit.average(cells, weights="area"), expected)


def test_regions_and_seasons_become_dimensions(fit, field, draws):
    side = xr.where(field.lat > 0, "north", "south").rename("side")
    found = fit.average(by=[side, "time.season"])
    assert found.estimate.dims == ("covariate", "side", "season")

    def mean(values):
        by_side = [values.where(side == name).mean(SPACE) for name in ("north", "south")]
        return xr.concat(by_side, "side").groupby("time.season").mean()

    agree(found, mean, field, draws)
    assert list(found.season.values) == ["DJF", "JJA", "MAM", "SON"]


def test_parts_of_zoned_dates_are_those_of_the_local_clock(globe):
    rows = globe.to_dataframe().dropna().reset_index()
    rows["time"] = rows.time.dt.tz_localize("Asia/Tokyo")
    fit = dstvc.fit(rows, "y", "x", space=("lon", "lat"), time="time", terms="ST")
    found = fit.average(by="time.quarter")
    assert list(found.index) == [1, 2, 3, 4]
    assert_allclose(found, fit.average(rows, by=rows.time.dt.quarter), rtol=1e-6)


def test_both_kinds_of_mask_from_regionmask_are_read(fit, field, draws):
    boxes = [
        [(a, b), (c, b), (c, d), (a, d)] for a, b, c, d in [(-60, 0, 60, 80), (100, -60, 170, 30)]
    ]
    regions = regionmask.Regions(boxes, numbers=[3, 7], abbrevs=["ATL", "IND"])
    flat, stacked = regions.mask(field), regions.mask_3D(field)
    found = fit.average(over=SPACE, by=stacked, weights="area")
    weights = stacked * np.cos(np.radians(field.lat))
    agree(found, lambda values: values.weighted(weights).mean(SPACE), field, draws)
    same(fit.average(over=SPACE, weights=weights), found)
    labelled = fit.average(over=SPACE, by=flat, weights="area")
    same(labelled.rename(mask="region"), found)
    assert list(labelled["mask"].values) == list(found.region.values) == [3, 7]
    assert list(labelled.mask_name.values) == list(found.abbrevs.values) == ["ATL", "IND"]


@pytest.mark.parametrize("over", [["time", *SPACE], SPACE, ["time"]])
def test_weights_may_vary_over_space_and_time_at_once(fit, globe, field, draws, over):
    weights = (globe.x**2).where(globe.x > 0).chunk(time=5, lon=3)
    found = fit.average(over=over, weights=weights)
    agree(
        found, lambda values: values.weighted(weights.fillna(0).compute()).mean(over), field, draws
    )


def test_labels_may_vary_over_space_and_time_at_once(fit, globe, field, draws):
    high = (globe.x > 1).rename("high")
    found = fit.average(by=high)
    same(fit.average(by=high.chunk(time=5)), found)

    def mean(values):
        return xr.concat([values.where(high == b).mean(high.dims) for b in (False, True)], "high")

    agree(found, mean, field, draws)


def test_a_group_without_any_weight_is_missing(fit, field):
    found = fit.average(by=(field.lat > 0).rename("north"), weights=field.lat > 0)
    assert found.std_error.notnull().all("covariate").values.tolist() == [False, True]


def test_an_average_far_from_the_data_keeps_the_doubt_of_the_draws(fit):
    at = {
        "lon": [10.0, 200],
        "lat": [3.0, 80],
        "time": pd.date_range("2020-11", "2021-06", freq="MS"),
    }
    field, draws = fit.coefficients(at).compute(), fit.sample(DRAWS, at, seed=0).compute()
    ones = xr.ones_like(field.estimate.isel(covariate=0, drop=True))
    for weights in None, ones:
        agree(fit.average(at, weights=weights), lambda a: a.mean(["time", *SPACE]), field, draws)


def test_a_large_result_is_lazy_and_can_be_stored(fit, tmp_path):
    at = {"lon": np.linspace(0, 350, 40), "lat": np.linspace(-80, 80, 30)}
    at["time"] = pd.date_range("2020-01-01", periods=112, freq="D")
    found = fit.average(at, over="time", by=xr.DataArray(np.arange(112) // 2, dims="time"))
    assert found.estimate.dims == ("covariate", "group", "lat", "lon")
    assert found.estimate.chunks is not None
    found.to_zarr(tmp_path / "means", consolidated=False)
    pair = fit.average(at | {"time": at["time"][6:8]}, over="time")
    same(xr.open_zarr(tmp_path / "means", consolidated=False).sel(group=3), pair)


@pytest.fixture(scope="module")
def large():
    """A model too large to factor, whose posterior has draws for its tail."""
    data = dstvc.simulate(90, 60, period=None, truth=("ST_int", "ST_int"), mean=(1, 2), sd=(1, 1))
    axes = {"space": dstvc.Space("east", "north", spectrum="full"), "time": "time"}
    options = dstvc.Options(criterion=None)
    fit = dstvc.fit(data.compute(), "y", "x2", **axes, options=options)
    assert len(fit._model.posterior.draws)
    return fit


def test_a_large_model_gives_one_answer_by_margins_and_by_cells(large):
    at = large.coefficients()[["estimate"]].isel(site=slice(9), time=slice(20)).compute()
    ones = xr.ones_like(at.estimate.isel(covariate=0, drop=True))
    draws = large.sample(300, at, seed=0).compute()
    for over in ["site"], ["site", "time"]:
        found = large.average(at, over=over)
        same(large.average(at, over=over, weights=ones), found, rtol=1e-4)
        assert_allclose(found.std_error, draws.mean(over).std("draw"), rtol=0.3)


def test_rows_are_averaged_by_their_columns(fit, table):
    found = fit.average(table, by="side", weights="size")
    columns = {
        "estimate": fit.coefficients(table)["estimate"],
        "draws": fit.sample(DRAWS, table, seed=0),
    }
    share = table["size"] / table.groupby("side")["size"].transform("sum")
    estimate, draws = (a.mul(share, axis=0).groupby(table.side).sum() for a in columns.values())
    pd.testing.assert_frame_equal(found["estimate"], estimate, check_column_type=False)
    assert_allclose(found["std_error"], draws.T.groupby("covariate").std().T, rtol=0.09)
    for at, by, weights in [
        (table, table.side.sort_index(), table["size"].to_numpy()),
        (table.set_index(["side", "time"]), "side", "size"),
        (dd.from_pandas(table, npartitions=3), "side", "size"),
    ]:
        assert_allclose(fit.average(at, by=by, weights=weights), found, rtol=1e-7)


def test_a_table_of_all_cells_gives_the_means_of_its_cube(fit, globe):
    rows = globe.to_dataframe().dropna()
    for at in rows, dd.from_pandas(rows.reset_index(), npartitions=2):
        found, expected = (fit.average(one, over="space", weights="area") for one in (at, None))
        assert list(found.index) == list(MONTHS)
        for name in expected:
            assert_allclose(found[name].T, expected[name], rtol=1e-7)
    assert_allclose(fit.average(rows)["upper"].loc["mean"], fit.average().upper)


def test_the_fit_of_a_table_averages_over_its_own_sites_and_times(globe):
    rows = globe.to_dataframe().dropna().reset_index()
    fit = dstvc.fit(rows, "y", "x", space=("lon", "lat"), time="time", terms="ST")
    for arguments in {}, {"over": "space", "weights": "area"}, {"over": "time"}:
        found, expected = (fit.average(at, **arguments).sort_index() for at in (None, rows))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    seasons = rows.time.to_xarray().dt.season.values
    assert_allclose(fit.average(by="time.season"), fit.average(rows, by=seasons), rtol=1e-6)
    with pytest.raises(dstvc.InputError, match="Give the table as at="):
        fit.average(by="side")


@pytest.mark.parametrize("crs", [4326, 3857])
def test_polygons_weigh_by_their_area_on_the_earth_in_any_projection(crs):
    east, north = np.array([0, 1, 3, 6, 10]), np.array([0, 20, 40, 60, 70])
    (i, j), random = np.indices((4, 4)).reshape(2, -1), np.random.default_rng(0)
    boxes = shapely.segmentize(shapely.box(east[i], north[j], east[i + 1], north[j + 1]), 0.5)
    zones = geopandas.GeoDataFrame({"j": j}, geometry=boxes, crs=4326).to_crs(crs)
    zones["size"] = np.diff(east)[i] * np.diff(np.sin(np.radians(north)))[j]
    rows = zones.merge(pd.DataFrame({"year": range(6)}), how="cross")
    rows["y"] = rows.j + 0.1 * random.normal(size=len(rows))
    fit = dstvc.fit(rows, "y", space="geometry", time="year", terms="S")
    expected = np.average(fit.coefficients(rows)["estimate", "Intercept"], weights=rows["size"])
    for at in None, rows:
        found = fit.average(at, weights="area")["estimate", "Intercept"]
        assert found.item() == pytest.approx(expected, rel=5e-3)
        by_zone = fit.average(at, over="year")
        assert by_zone.crs == crs
        lowest = by_zone.to_crs(4326).bounds.miny.round()
        assert_allclose(by_zone["estimate", "Intercept"], np.searchsorted(north, lowest), atol=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": "latitude"}, "Unknown dimension 'latitude'"),
        ({"weights": "areas"}, "Did you mean 'area'"),
        ({"weights": np.ones(5)}, r"shape \(5,\)"),
        ({"weights": xr.DataArray(np.ones(5), dims="lat")}, "length 5 along 'lat'"),
        ({"weights": xr.DataArray(np.ones(6), dims="latitude")}, "Rename its dimensions"),
        ({"weights": xr.DataArray([1.0], {"lat": [75.0]})}, "no value of its own at lat = 45"),
        ({"weights": -np.ones(6)}, "negative"),
        ({"weights": np.zeros(6)}, "nothing to average"),
        ({"weights": np.zeros((12, 6, 8))}, "nothing to average"),
        ({"weights": np.array(list("abcdef"))}, "must hold numbers"),
        ({"by": np.full(6, np.nan)}, "no label"),
        ({"by": "time.season", "over": "space"}, "'time', which over leaves out"),
        ({"by": ["time.season", "time.season"]}, "two dimensions named 'season'"),
        ({"level": 95}, "level is 95"),
    ],
)
def test_arguments_that_could_be_misread_are_refused(fit, arguments, message):
    with pytest.raises(dstvc.InputError, match=message):
        fit.average(**arguments)


def test_what_scattered_sites_and_tables_cannot_give_is_refused(fit, table):
    places = {
        name: ("site", np.random.default_rng(k).uniform(0, 50, 9)) for k, name in enumerate(SPACE)
    }
    stations = xr.Dataset(coords=places | {"time": MONTHS})
    for at, arguments, message in [
        (stations, {"weights": "area"}, "needs a grid or polygons"),
        (stations, {"over": "lon"}, "but not 'lat'"),
        (table, {"by": "sid"}, "Did you mean 'side'"),
        (table, {"by": table.side[:9]}, "another index"),
        (table, {"weights": np.ones(3)}, "a value for each row"),
        (table, {"over": "side"}, "Unknown coordinate 'side'"),
        (table[:0], {}, "nothing to average"),
        (dd.from_pandas(table), {"weights": np.ones(len(table))}, "one of its columns"),
    ]:
        with pytest.raises(dstvc.InputError, match=message):
            fit.average(at, **arguments)


def test_a_lazy_mean_keeps_the_weights_that_it_was_given():
    """They are many enough that a pass of a fit would read them where they lie."""
    data = dstvc.simulate(32, 20, period=None).compute()
    fit = dstvc.fit(data, "y", "x2", space=("east", "north"), time="time", terms="S")
    at = data.coords.to_dataset()[["east", "north"]].assign_coords(time=np.linspace(0, 19, 70_000))
    weights = xr.DataArray(np.ones((32, 70_000)), dims=("site", "time"))
    first = fit.average(at, over="space", weights=weights).estimate.isel(time=0)
    before = first.values
    weights[:16] = 5
    assert first.chunks is not None
    assert_allclose(first.values, before)
