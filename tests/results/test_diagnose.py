import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import dstvc
from dstvc.results import diagnose
from tests.panels import independent

PLACE = {"space": ("east", "north")}
FIGURES = ["rmse", "histogram", "autocorrelation", "moran_i", "moran_i_of_sites", "independent"]


@pytest.fixture(scope="module")
def panel():
    return dstvc.simulate(50, 30, period=None, truth=("ST", "S", "LM"), missing=0.15).compute()


@pytest.fixture(scope="module")
def fit(panel):
    return dstvc.fit(
        panel, "y", ["x2", "x3"], **PLACE, time="time", terms="ST", options=independent()
    )


def with_noise(fit, panel, noise):
    return panel.assign(y=fit.predict(panel).compute() + noise)


def as_table(panel):
    return panel.drop_dims("covariate", errors="ignore").to_dataframe().reset_index()


def lagged(z, lag):
    """The correlation of cells that are a lag apart on the last dimension."""
    a, b = z[..., :-lag], z[..., lag:]
    a, b = a[np.isfinite(a + b)], b[np.isfinite(a + b)]
    return a @ b / np.sqrt((a @ a) * (b @ b))


def weights(places):
    """The dense, row-standardised weights of the four nearest neighbours."""
    rank = cdist(places, places).argsort(axis=1).argsort(axis=1)
    near = (rank >= 1) & (rank <= 4)
    return near / near.sum(axis=1, keepdims=True)


def test_every_figure_matches_its_dense_formula(fit, panel):
    found, r = fit.diagnose(panel), fit.residuals(panel).compute()
    np.testing.assert_allclose(found.rmse, np.sqrt((r**2).mean()))
    xr.testing.assert_allclose(found.rmse_by_site, np.sqrt((r**2).mean("time")).assign_attrs())
    xr.testing.assert_allclose(found.rmse_by_time, np.sqrt((r**2).mean("site")))
    np.testing.assert_array_equal(found.count_by_site, r.count("time"))
    standard = r.values[np.isfinite(r.values)] / fit.sigma
    np.testing.assert_array_equal(found.histogram, np.histogram(standard, 50, (-5, 5))[0])
    z = (r - r.mean()).values
    np.testing.assert_allclose(found.autocorrelation[0], [lagged(z, k) for k in range(1, 25)])
    places, cross, spread = np.column_stack([panel.east, panel.north]), 0, 0
    for column in z.T:
        seen = np.isfinite(column)
        products = weights(places[seen]) * np.outer(column[seen], column[seen])
        cross, spread = cross + products.sum(), spread + ((products + products.T) ** 2).sum() / 2
    np.testing.assert_allclose(found.moran_i, cross / np.nansum(z**2))
    np.testing.assert_allclose(found.moran_i_std_error, np.sqrt(spread) / np.nansum(z**2))
    means = np.nansum(z, axis=1) / np.sqrt(r.count("time").values)
    np.testing.assert_allclose(
        found.moran_i_of_sites, means @ weights(places) @ means / (means @ means)
    )
    assert found.independent
    assert "no dependence" in found.attrs["verdict"]


def test_standard_errors_match_the_spread_under_independent_noise_of_unequal_size(fit, panel):
    random, ratios = np.random.default_rng(0), []
    clean = with_noise(fit, panel, 0)
    for _ in range(40):
        noise = random.normal(size=(50, 30)) * np.exp(2 * panel.east.values[:, None])
        found = diagnose.checks(fit, clean.assign(y=clean.y + noise))
        assert found.independent
        ratios.append([(found[n] / found[f"{n}_std_error"]).values.flat[0] for n in FIGURES[2:5]])
    np.testing.assert_allclose(np.std(ratios, axis=0), 1, atol=0.3)


@pytest.mark.parametrize("rho", [0.6, -0.6])
def test_noise_that_is_correlated_in_time_is_measured_and_named(fit, panel, rho):
    noise = lfilter([1], [1, -rho], np.random.default_rng(1).normal(size=(50, 60)))[:, 30:]
    with pytest.warns(dstvc.FitWarning, match="not look independent: autocorrelation along 'time'"):
        found = fit.diagnose(with_noise(fit, panel, noise))
    np.testing.assert_allclose(found.autocorrelation[0, :2], [rho, rho**2], atol=0.07)
    assert not found.independent
    assert "Moran's I at one time" not in found.attrs["verdict"]


def test_noise_that_is_correlated_in_space_shows_in_the_fitted_residuals(panel):
    places = np.column_stack([panel.east, panel.north])
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.2))
    panel = panel.assign(y=panel.y + 2 * root @ np.random.default_rng(2).normal(size=(50, 30)))
    fit = dstvc.fit(
        panel, "y", ["x2", "x3"], **PLACE, time="time", terms="ST", options=independent()
    )
    with pytest.warns(dstvc.FitWarning, match="Moran's I at one time.*intervals are too narrow"):
        found = fit.diagnose(panel)
    assert found.moran_i > 0.3
    assert "autocorrelation" not in found.attrs["verdict"]

    calibrated = dstvc.fit(panel, "y", ["x2", "x3"], **PLACE, time="time", terms="ST")
    found = calibrated.diagnose(panel)
    assert not found.independent
    assert "allow for that" in found.attrs["verdict"]


@pytest.mark.parametrize("most", [2**18, 400, 20])
def test_chunks_order_and_tables_change_nothing_even_on_a_sample(fit, panel, planned, most):
    planned(diagnosed_cells=most)
    if most == 400:
        planned(diagnosed_sites=10)
    # A site that is there twice has repeats, which are pooled.
    panel = panel.isel(site=[*range(50), 3, 7])
    whole, table = diagnose.checks(fit, panel), as_table(panel).sample(frac=1, random_state=0)
    planned(tile_bytes=24 * 200, tile_rows=300)
    cut = diagnose.checks(fit, panel.chunk(site=17, time=7).transpose("time", "site", ...))
    xr.testing.assert_allclose(cut, whole)
    for rows in table, dd.from_pandas(table, npartitions=3):
        found = diagnose.checks(fit, rows)
        xr.testing.assert_allclose(found[FIGURES], whole[FIGURES])
        assert found.sizes["site"] == min(most, 50)
        xr.testing.assert_allclose(found.rmse_by_time, whole.rmse_by_time.sel(time=found.time))
        by_place = whole.rmse_by_site[:50].swap_dims(site="east").sel(east=found.east.values)
        np.testing.assert_allclose(found.rmse_by_site, by_place)


def test_what_a_pass_keeps_does_not_grow_with_scattered_rows(fit, monkeypatch, planned):
    sizes, merge = [], diagnose.merge

    def measured(parts):
        merged = merge(parts)
        sizes.extend(len(pickle.dumps(part)) for part in [*parts, merged])
        return merged

    monkeypatch.setattr(diagnose, "merge", measured)
    planned(diagnosed_cells=500, tile_rows=2000)
    random = np.random.default_rng(3)
    rows = pd.DataFrame(random.random((20_000, 5)), columns=["east", "north", "time", "x2", "x3"])
    rows["y"] = fit.predict(rows) + np.sin(9 * rows.east) + random.normal(size=len(rows))
    with pytest.warns(dstvc.FitWarning, match="Moran's I of the sites' means"):
        found = fit.diagnose(rows)
    assert max(sizes) < 4 * 500 * 6 * 8 + 3000
    assert found.histogram.sum() == 20_000
    assert found.moran_i_of_sites == pytest.approx(1 / 3, abs=0.1)
    assert found.autocorrelation.isnull().all()
    assert found.moran_i.isnull()


def test_a_lag_is_a_month_at_the_same_hour_and_gaps_count():
    months = pd.date_range("2020-01-01", periods=30, freq="MS")
    random = np.random.default_rng(4)
    y = lfilter([1], [1, -0.5], random.normal(size=(3, 4, 3, 30)))
    y[0, 0], y[..., 10:13] = np.nan, np.nan
    coords = {
        "lat": [50.0, 51, 52],
        "lon": [178.0, 179, 180, 181],
        "hour": [0, 8, 16],
        "month": months,
    }
    cube = xr.Dataset({"y": (list(coords), y, {"units": "K"})}, coords)
    axes = [dstvc.Linear("month"), dstvc.Cyclic("hour", 24)]
    fit = dstvc.fit(cube, "y", space=("lon", "lat"), time=axes, terms="LM")
    expected = [lagged(y - np.nanmean(y), lag) for lag in range(1, 25)]
    on_cube, on_table = (diagnose.checks(fit, data) for data in (cube, cube.to_dataframe()))
    np.testing.assert_allclose(on_cube.autocorrelation[0], expected)
    np.testing.assert_allclose(on_table.autocorrelation[0], expected)
    assert on_cube.rmse_by_site.dims == ("lat", "lon")
    assert on_cube.rmse_by_time.dims == ("hour", "month")
    assert on_cube.rmse_by_site.units == "K"
    np.testing.assert_array_equal(on_cube.rmse_by_site.isnull(), np.isnan(y).all(axis=(2, 3)))
    assert set(on_table.lon.values) == set(coords["lon"])
    assert set(on_table.hour_24.values) == set(coords["hour"])
    assert set(on_table.month.to_index()) == set(months.delete([10, 11, 12]))


def test_an_hour_that_the_date_decides_and_clocks_of_their_own_leave_one_series_a_site():
    random = np.random.default_rng(5)
    y = lfilter([1], [1, -0.5], random.normal(size=(6, 100)))
    step = np.arange(100) + np.arange(6)[:, None] / 8
    table = pd.DataFrame({"y": y.ravel(), "step": step.ravel(), "hour": step.ravel() % 24})
    table["east"], table["north"] = np.repeat(random.random((2, 6)), 100, axis=1)
    fit = dstvc.fit(table, "y", **PLACE, time=["step", dstvc.Cyclic("hour", 24)], terms="LM")
    found = diagnose.checks(fit, table)
    np.testing.assert_allclose(found.autocorrelation[0, 0], lagged(y - y.mean(), 1))


def test_weighted_residuals_are_on_one_scale(panel):
    w = np.random.default_rng(6).integers(0, 4, (50, 30))
    panel = panel.assign(w=(panel.y.dims, w))
    fit = dstvc.fit(panel, "y", ["x2", "x3"], **PLACE, time="time", terms="ST", weights="w")
    squares = (panel.w * (panel.y - fit.predict(panel)) ** 2).where(panel.w > 0)
    np.testing.assert_allclose(fit.diagnose(panel).rmse_by_site, np.sqrt(squares.mean("time")))


def test_the_skew_of_deviance_residuals_is_not_taken_for_dependence():
    panel = dstvc.simulate(60, 200, truth="LM", mean=(0,), sd=(0,)).compute()
    eta = (6 * panel.east - 3).broadcast_like(panel.y)
    yes = np.random.default_rng(7).random(eta.shape) < 1 / (1 + np.exp(-eta))
    panel = panel.assign(y=yes, x=6 * panel.east - 3)
    fit = dstvc.fit(panel, "y", "x", **PLACE, time="time", terms="LM", family="binomial")
    found, p = fit.diagnose(panel), fit.predict(panel).values
    pearson = (yes.values - p) / np.sqrt(p * (1 - p))
    np.testing.assert_allclose(found.autocorrelation[0, 0], lagged(pearson - pearson.mean(), 1))
    np.testing.assert_allclose(found.rmse**2 * fit.nobs, fit.deviance, rtol=1e-4)


def test_a_model_without_time_has_only_the_checks_over_space(panel):
    data = panel.isel(time=0)
    found = diagnose.checks(dstvc.fit(data, "y", **PLACE, terms="LM"), data)
    assert "rmse_by_time" not in found
    assert found.moran_i == pytest.approx(found.moran_i_of_sites.item())


def test_one_site_at_one_time_is_too_little_to_judge(fit, panel):
    found = fit.diagnose(panel.fillna(0).isel(site=0, time=0))
    assert "too few" in found.attrs["verdict"]
    assert found.rmse_by_site == found.rmse_by_time == found.rmse


def test_the_result_can_be_written(fit, panel, tmp_path):
    found = fit.diagnose(panel)
    found.to_zarr(tmp_path / "checks.zarr", consolidated=False)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "checks.zarr", consolidated=False), found)


def test_data_without_residuals_or_with_a_name_of_ours_is_refused(fit, panel):
    with pytest.raises(dstvc.InputError, match="'y'"):
        fit.diagnose(panel.drop_vars("y"))
    for empty in panel.assign(y=panel.y * np.nan), as_table(panel)[:0]:
        with pytest.raises(dstvc.InputError, match="no residuals"):
            fit.diagnose(empty)
    with pytest.raises(dstvc.InputError, match="needs the name 'lag'"):
        fit.diagnose(panel.rename(site="lag"))
