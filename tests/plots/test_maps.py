from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import dstvc
from dstvc.data.extent import Extent


def drawn(ax, layer=0):
    return ax.collections[layer].get_array().astype(float).filled(np.nan)


def as_seen(values):
    """South to north, and west to east across the date line."""
    return values.assign_coords(lon=values.lon % 360).sortby(["lat", "lon"]).transpose("lat", "lon")


def test_dots_hold_the_coefficient_at_each_chosen_time_on_one_scale(fit, panel):
    axes = fit.plot.map("x2", time=[3, 11])
    expected = fit.coefficients().estimate.sel(covariate="x2")
    for ax, time in zip(axes, [3, 11], strict=True):
        np.testing.assert_allclose(drawn(ax), expected.sel(time=time))
        np.testing.assert_allclose(ax.collections[0].get_offsets().T, [panel.east, panel.north])
        assert ax.get_title() == f"time = {time}"
    assert axes[0].collections[0].get_clim() == axes[1].collections[0].get_clim()


def test_a_grid_is_drawn_in_order_with_its_land_missing_and_its_units(grid_fit):
    ax = grid_fit.plot.map("rain", time={"month": "2020-03-01", "hour": 6})
    expected = grid_fit.coefficients().estimate.sel(covariate="rain", month="2020-03-01", hour=6)
    np.testing.assert_allclose(drawn(ax), as_seen(expected))
    assert np.isnan(drawn(ax)).sum() == 2
    assert (ax.get_xlim(), ax.get_ylim()) == ((175.5, 182.5), (49.5, 54.5))
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(52)))
    assert ax.get_ylabel() == "lat (degrees north)"
    assert ax.collections[0].colorbar.ax.get_ylabel() == "coefficient of rain (K per mm)"


def test_axes_left_out_are_averaged_over(grid_fit):
    ax = grid_fit.plot.map("rain", time={"hour": 18})
    expected = grid_fit.coefficients().estimate.sel(covariate="rain", hour=18).mean("month")
    np.testing.assert_allclose(drawn(ax), as_seen(expected))
    assert ax.get_title() == "hour = 18\nmean over month"


def test_colours_part_at_zero_or_where_asked_and_one_sign_gets_one_colour(grid, grid_fit):
    def middle(ax):
        return np.mean(ax.collections[0].get_clim())

    def reds(ax):
        red, _, blue, _ = ax.collections[0].cmap(np.linspace(0, 1, 50)).T
        return np.mean(red > blue)

    assert (middle(ax := grid_fit.plot.map("rain")), reds(ax)) == (0, 0.5)
    assert middle(grid_fit.plot.map("Intercept", centre=70)) == pytest.approx(70)
    ax = grid_fit.plot.map("Intercept")
    assert reds(ax) == 1
    assert ax.collections[0].get_clim() == (np.nanmin(drawn(ax)), np.nanmax(drawn(ax)))
    below = dstvc.fit(-grid.isel(hour=0, month=0), "y", space=("lon", "lat"), terms="LM")
    assert reds(below.plot.map("Intercept")) == 0


def test_simultaneous_muting_is_by_the_bounds_of_the_map_that_is_drawn(grid_fit, grid):
    at = grid.sel(month=["2020-03-01"], hour=[0]).stack(cell=["lat", "lon"]).dropna("cell")
    bounds = grid_fit.coefficients(at, simultaneous=True).sel(covariate="rain")
    holds = as_seen(((bounds.lower < 0) & (bounds.upper > 0)).squeeze().unstack(fill_value=False))
    time = {"month": "2020-03-01", "hour": 0}
    ax = grid_fit.plot.map("rain", time=time, simultaneous=True)
    np.testing.assert_array_equal(np.isfinite(drawn(ax, 1)), holds)
    assert (
        holds.sum() >= np.isfinite(drawn(grid_fit.plot.map("rain", time=time, mute=True), 1)).sum()
    )
    assert "simultaneous" in ax.collections[0].colorbar.ax.get_ylabel()


def test_a_grid_in_radians_is_drawn_as_it_is_in_degrees(grid, grid_fit):
    angles = {name: np.radians(grid[name]).assign_attrs(units="radian") for name in ("lon", "lat")}
    turned, axes = grid.assign_coords(angles), [dstvc.Linear("month"), dstvc.Cyclic("hour", 24)]
    fit, expected = dstvc.fit(turned, "y", "rain", space=("lon", "lat"), time=axes), grid_fit
    for at in None, turned, turned.to_dataframe():
        ax = fit.plot.map("rain", at)
        seen = np.isfinite(values := drawn(expected.plot.map("rain")))
        found = drawn(ax).T if at is turned else drawn(ax)
        np.testing.assert_allclose(found[seen], values[seen], atol=1e-4)
        np.testing.assert_allclose(ax.get_xlim(), (175.5, 182.5))
        assert ax.get_ylabel() == "lat (degrees)"
    curves = (
        fit.plot.curve("rain", site=np.radians([178, 54])),
        expected.plot.curve("rain", site=(178, 54)),
    )
    np.testing.assert_allclose(*(ax.lines[0].get_ydata() for ax in curves), atol=1e-4)
    np.testing.assert_allclose(fit.plot.residuals(turned)[0].get_ylim(), (49.5, 54.5))


def test_muting_covers_exactly_the_cells_whose_interval_holds_zero(grid_fit):
    time = {"month": "2020-03-01", "hour": 0}
    bounds = grid_fit.coefficients(level=0.999).sel(covariate="rain", **time)
    holds = as_seen((bounds.lower < 0) & (bounds.upper > 0)).values
    assert 0 < holds.sum() < 30
    ax = grid_fit.plot.map("rain", time=time, mute=True, level=0.999)
    np.testing.assert_array_equal(np.isfinite(drawn(ax, 1)), holds)


def test_at_takes_a_new_grid_a_curvilinear_one_and_tables(fit, panel):
    at = {"east": np.linspace(0, 1, 4), "north": np.linspace(0, 1, 3)}
    flat = xr.Dataset(coords=at).rename(east="i", north="j")
    turned = xr.Dataset(coords={"east": flat.i + 0.3 * flat.j, "north": flat.j - 0.3 * flat.i})
    for sites in xr.Dataset(coords=at), turned:
        expected = fit.coefficients(sites.assign_coords(time=2)).estimate.sel(covariate="x2")
        expected = expected.transpose("east", "i", ..., missing_dims="ignore")
        np.testing.assert_allclose(drawn(fit.plot.map("x2", sites, time=2)), expected)
    assert drawn(fit.plot.map("x2", at)).shape == (4, 3)
    table = panel.y.to_dataframe().reset_index()
    expected = fit.coefficients().estimate.sel(covariate="x2", time=2).sortby("east")
    for rows in table, table.set_index(["east", "north"]), dd.from_pandas(table, npartitions=2):
        np.testing.assert_allclose(drawn(fit.plot.map("x2", rows, time=2)), expected)


def test_given_axes_are_drawn_on_and_returned(fit):
    _, axes = pyplot.subplots(2, 2)
    assert fit.plot.map("x3", ax=axes[0, 0]) is axes[0, 0]
    assert list(fit.plot.map("x2", time=[0, 1], ax=axes[1])) == list(axes[1])
    assert len(pyplot.get_fignums()) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariate": "rian"}, "Did you mean 'rain'"),
        ({"time": 3}, "2 time coordinates.*'month', 'hour'"),
        ({"time": {"day": 3}}, "Unknown time coordinate or axis 'day'"),
        ({"time": {"month": 3}}, "holds numbers, but"),
        ({"time": {"month": "soon"}}, "text for 'month'"),
        ({"time": {"hour": np.nan}}, "missing value for 'hour'"),
        ({"time": {"hour": []}}, "or none"),
        ({"time": {"hour": 1, "hour_24": 2}}, "twice"),
        ({"time": {"hour": range(49)}}, "49 panels"),
        ({"centre": "mean"}, "centre is 'mean'"),
        ({"level": 95}, "level is 95"),
        ({"at": {"lon": [1.0]}}, "coordinate 'lat'"),
        ({"at": {"lon": [np.nan], "lat": [1.0]}}, "no site"),
        ({"ax": "left"}, "needs 1 matplotlib Axes"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(grid_fit, arguments, message):
    with pytest.raises(dstvc.InputError, match=message):
        grid_fit.plot.map(**{"covariate": "rain"} | arguments)
    assert not pyplot.get_fignums()


def test_the_fit_of_a_table_is_drawn_at_its_own_sites_also_when_loaded(panel, tmp_path):
    rows = panel.y.to_dataframe()
    fit = dstvc.fit(rows, "y", space=("east", "north"), time="time", terms="S")
    fit.save(tmp_path / "fit")
    expected = fit.coefficients(panel.isel(time=0)).estimate.squeeze().sortby("east")
    for one in fit, dstvc.load(tmp_path / "fit"):
        np.testing.assert_allclose(drawn(one.plot.map("Intercept")), expected)
    with pytest.raises(dstvc.InputError, match="at="):
        replace(fit, _extent=Extent(None)).plot.map("Intercept")


def test_a_grid_given_as_a_table_is_drawn_as_a_grid_with_its_holes(grid):
    rows = grid.drop_sel(lon=178).to_dataframe().dropna().sample(frac=1, random_state=0)
    fit = dstvc.fit(rows, "y", "rain", space=("lon", "lat"), time="month", terms="S")
    ax, expected = fit.plot.map("rain"), fit.coefficients(grid.isel(month=0)).estimate[1]
    expected = expected.where(grid.y.notnull().any(["month", "hour"]) & (grid.lon != 178))
    np.testing.assert_allclose(drawn(ax), as_seen(expected))
    assert (ax.get_xlim(), ax.get_ylim()) == ((175.5, 182.5), (49.5, 54.5))


def test_a_map_on_which_every_site_is_muted_is_drawn(panel):
    data = panel.assign(y=panel.y - panel.y.mean())
    fit = dstvc.fit(data, "y", space=("east", "north"), time="time", terms="LM")
    ax = fit.plot.map("Intercept", mute=True)
    ax.figure.canvas.draw()
    assert [len(dots.get_offsets()) for dots in ax.collections] == [0, 40]
