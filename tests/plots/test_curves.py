import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot

import dstvc
from dstvc.data.extent import Extent

PLACE = {"space": ("east", "north")}


def band(ax):
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return corners.min().to_numpy(), corners.max().to_numpy()


def test_at_a_site_the_curve_and_band_are_those_of_coefficients(fit, panel):
    ax = fit.plot.curve("x2", site=(panel.east[5], panel.north[5]), level=0.8)
    expected = fit.coefficients(level=0.8).sel(covariate="x2").isel(site=5)
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [panel.time, expected.estimate])
    np.testing.assert_allclose(band(ax), [expected.lower, expected.upper], atol=1e-5)
    assert "80% band" in ax.get_title()


def test_by_default_the_band_is_that_of_the_mean_over_the_sites(fit):
    ax = fit.plot.curve("x2")
    mean = fit.coefficients().estimate.sel(covariate="x2").mean("site")
    draws = fit.sample(800, seed=0).sel(covariate="x2").mean("site")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), mean)
    np.testing.assert_allclose(np.ptp(band(ax), axis=0), 2 * 1.96 * draws.std("draw"), rtol=0.15)
    assert ax.get_title().startswith("mean over space")


def test_a_cycle_is_drawn_once_round_with_another_axis_held(grid_fit):
    ax = grid_fit.plot.curve("rain", "hour_24", site=(178, 54), time={"month": "2020-02-01"})
    expected = grid_fit.coefficients().estimate.sel(
        covariate="rain", lon=178, lat=54, month="2020-02-01", hour=[0, 6, 12, 18, 0]
    )
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [[0, 6, 12, 18, 24], expected])


def test_times_beyond_the_data_can_be_drawn_and_have_a_wider_band(fit):
    ax = fit.plot.curve("x2", time=range(30))
    width = np.ptp(band(ax), axis=0)
    assert len(width) == 30
    assert width[-1] > 2 * width[8]


def test_a_week_starts_on_monday_and_includes_its_days_in_local_time():
    time = pd.date_range("2024-01-01", periods=84, freq="4h", tz="Asia/Tokyo")
    table = pd.DataFrame({"time": time}).merge(
        pd.DataFrame({"east": [0, 1, 2], "north": [0, 2, 1]}), how="cross"
    )
    clock, noise = table.time.dt, np.random.default_rng(0).normal(0, 0.05, len(table))
    table["y"] = 3.0 * (clock.day_of_week == 5) + (clock.hour == 12) + noise
    axes = ["time", dstvc.Cyclic("time", "day"), dstvc.Cyclic("time", "week")]
    fit = dstvc.fit(table, "y", **PLACE, time=axes, terms={...: ["time_day", "time_week"]})
    ax = fit.plot.curve("Intercept", "time_week")
    x, y = ax.lines[0].get_xydata()[:-1].T.round(6)
    np.testing.assert_allclose(y, 3.0 * (x // 1 == 5) + (x % 1 == 0.5), atol=0.15)
    assert ax.get_xticklabels()[5].get_text() == "Sat"
    assert len(fit.plot.curve("Intercept", "time").lines[0].get_xdata()) == len(time)
    with pytest.raises(dstvc.InputError, match="which to draw with time="):
        replace(fit, _extent=Extent(None)).plot.curve("Intercept", "time")
    ax = fit.plot.curve("Intercept", time=["2024-01-06 12:00", "2024-01-05"])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0, 4], atol=0.15)


@pytest.mark.parametrize(
    ("time", "text", "label"),
    [
        (
            xr.date_range("2001", periods=18, freq="MS", calendar="360_day"),
            "2001-03-01",
            "time (year)",
        ),
        (pd.date_range("2001", periods=18, freq="D", tz="Europe/Paris"), "2001-01-03", "time"),
        (pd.timedelta_range("0D", periods=18), "2D", "time (days)"),
    ],
)
def test_every_kind_of_time_can_be_drawn_and_chosen_by_text(panel, time, text, label):
    panel = panel.assign_coords(time=time)
    fit = dstvc.fit(panel, "y", "x2", **PLACE, time="time", terms="ST")
    expected = fit.coefficients().estimate.sel(covariate="x2")
    ax = fit.plot.curve("x2")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected.mean("site"))
    assert ax.get_xlabel() == label
    dots = fit.plot.map("x2", time=text).collections[0]
    np.testing.assert_allclose(dots.get_array(), expected.isel(time=2))
    table = panel.drop_dims("covariate").to_dataframe()
    on_cube, on_table = (fit.plot.residuals(data)[1].lines[0] for data in (panel, table))
    np.testing.assert_allclose(on_table.get_xydata(), on_cube.get_xydata())
    np.testing.assert_allclose(on_table.get_xydata()[:, 0], ax.lines[0].get_xydata()[:, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"axis": "hour"}, "Did you mean 'hour_24'"),
        ({"site": "Oslo"}, "Give two numbers"),
        ({"site": (1, 2, 3)}, "Give two numbers"),
        ({"time": {"hour": [0, 6]}}, "several values"),
    ],
)
def test_bad_arguments_are_refused(grid_fit, arguments, message):
    with pytest.raises(dstvc.InputError, match=message):
        grid_fit.plot.curve("rain", **arguments)


def test_a_simultaneous_band_is_that_of_the_coefficients_along_the_curve(fit, panel):
    ax = fit.plot.curve("x2", site=(panel.east[5], panel.north[5]), simultaneous=True)
    expected = fit.coefficients(panel.isel(site=5), simultaneous=True).sel(covariate="x2")
    np.testing.assert_allclose(band(ax), [expected.lower, expected.upper], atol=1e-5)
    assert "95% simultaneous band" in ax.get_title()


@pytest.mark.parametrize(
    "time",
    [
        np.arange(2007, 2012),
        np.arange(1990, 2011),
        np.arange(1990, 2000, 0.5),
        pd.date_range("1990", periods=21, freq="YS"),
        xr.date_range("2001", periods=21, freq="YS", calendar="noleap", use_cftime=True),
        xr.date_range("2001", periods=21, freq="MS", calendar="360_day", use_cftime=True),
    ],
)
def test_years_get_whole_ticks_that_do_not_collide(time):
    data = dstvc.simulate(6, len(time), period=None, truth="LM").compute().assign_coords(time=time)
    fit = dstvc.fit(data, "y", **PLACE, time="time", terms="LM")
    for width in 2.6, 7:
        figure, ax = pyplot.subplots(figsize=(width, 2), layout="constrained")
        fit.plot.curve("Intercept", ax=ax)
        figure.canvas.draw()
        low, high = ax.get_xlim()
        shown = [text for text in ax.get_xticklabels() if low <= text.get_position()[0] <= high]
        assert len(shown) >= 2
        assert all(re.fullmatch(r"(19|20)\d\d(-\d\d)?", text.get_text()) for text in shown)
        boxes = [text.get_window_extent() for text in shown]
        assert all(a.x1 + 3 < b.x0 for a, b in pairwise(boxes))
