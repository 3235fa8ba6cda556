import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import dstvc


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


def test_colours_centre_on_zero_on_the_mean_or_where_asked(grid_fit):
    def middle(ax):
        return np.mean(ax.collections[0].get_clim())

    assert middle(grid_fit.plot.map("rain")) == 0
    ax = grid_fit.plot.map("Intercept")
    assert middle(ax) == pytest.approx(np.nanmean(drawn(ax)))
    assert middle(grid_fit.plot.map("Intercept", centre=70)) == pytest.approx(70)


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


def test_a_fit_of_a_table_needs_at(panel):
    fit = dstvc.fit(panel.y.to_dataframe(), "y", space=("east", "north"), terms="LM")
    with pytest.raises(dstvc.InputError, match="at="):
        fit.plot.map("Intercept")


def test_a_map_on_which_every_site_is_muted_is_drawn(panel):
    data = panel.assign(y=panel.y - panel.y.mean())
    fit = dstvc.fit(data, "y", space=("east", "north"), time="time", terms="LM")
    ax = fit.plot.map("Intercept", mute=True)
    ax.figure.canvas.draw()
    assert [len(dots.get_offsets()) for dots in ax.collections] == [0, 40]
