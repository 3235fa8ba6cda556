import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import dstvc

PLACE = {"space": ("east", "north")}


def test_bars_stack_each_coefficients_shares(fit):
    ax, terms = fit.plot.shares(), fit.terms.query("selected")
    for row, name in enumerate(fit.fixed.index):
        bars = [bar for bar in ax.patches if round(bar.get_center()[1]) == row]
        shares = terms.loc[terms.covariate == name, "variance_share"]
        np.testing.assert_allclose([bar.get_width() for bar in bars], shares)
        np.testing.assert_allclose(
            [bar.get_x() for bar in bars], shares.cumsum() - shares, atol=1e-12
        )
    assert {text.get_text() for text in ax.get_legend().get_texts()} == set(terms.process)
    assert [text.get_text() for text in ax.texts].count("constant") == 1


def test_the_residual_panels_show_what_diagnose_found(grid_fit, grid):
    found, residuals = grid_fit.diagnose(grid), grid_fit.residuals(grid)
    for data in grid, found, grid.to_dataframe():
        sites, times, lags, histogram = grid_fit.plot.residuals(data)
        np.testing.assert_allclose(
            np.sort(sites.collections[0].get_array().compressed()),
            np.sort(found.rmse_by_site.to_series().dropna()),
        )
        by_month = np.sqrt((residuals**2).mean(["hour", "lat", "lon"]))
        np.testing.assert_allclose(times.lines[0].get_ydata(), by_month)
        np.testing.assert_allclose(lags.lines[0].get_ydata(), found.autocorrelation[0])
        assert sum(
            bar.get_height() * bar.get_width() for bar in histogram.patches
        ) == pytest.approx(1)
    assert sites.figure.get_suptitle() == "The residuals show no dependence that matters"


def test_a_cycle_alone_is_the_axis_of_the_residuals_by_time(panel):
    table = panel.y.to_dataframe()
    fit = dstvc.fit(table, "y", **PLACE, time=dstvc.Cyclic("time", 6), terms="LM")
    expected = np.sqrt(
        ((panel.y - panel.y.mean()) ** 2).groupby(panel.time % 6).mean().mean("site")
    )
    for data in table, panel:
        line = fit.plot.residuals(data)[1].lines[0]
        np.testing.assert_allclose(line.get_xydata().T, [range(6), expected], atol=1e-6)


def test_a_model_with_no_time_and_nothing_varying_is_still_drawn(panel):
    data = panel.isel(time=0)
    fit = dstvc.fit(data, "y", "x2", **PLACE, terms="LM")
    assert [text.get_text() for text in fit.plot.shares().texts] == ["constant"] * 2
    assert fit.plot.residuals(data)[1].texts[0].get_text() == "The model has no time axis."
    dots = fit.plot.map("x2").collections[0]
    np.testing.assert_allclose(dots.norm(dots.get_array()), 0.5)
    with pytest.raises(dstvc.InputError, match="no time axis"):
        fit.plot.curve("x2")


def test_names_stay_literal(panel):
    x, east, time = r"$\cost$", r"$\east$", r"_$\time$"
    panel = panel.rename(x2=x, east=east, time=time)
    fit = dstvc.fit(panel, "y", x, space=(east, "north"), time=time, terms="ST")
    curve = fit.plot.curve(x, site=(0.5, 0.5))
    curve.legend()
    pictures = [fit.plot.map(x, time=1), curve, fit.plot.shares(), fit.plot.residuals(panel)[0]]
    for ax in pictures:
        ax.figure.canvas.draw()  # None of the names is a valid formula.
        assert any(time in text.get_text() for text in ax.figure.findobj(Text))


def test_drawing_changes_no_global_setting(fit, panel):
    before = dict(pyplot.rcParams)
    fit.plot.map("x2"), fit.plot.curve("x2"), fit.plot.shares(), fit.plot.residuals(panel)
    assert dict(pyplot.rcParams) == before


def test_without_matplotlib_all_else_works_and_pictures_say_what_to_install():
    code = """
import sys
sys.modules["matplotlib"] = None
import dstvc
panel = dstvc.simulate(10, 5, truth="LM").compute()
fit = dstvc.fit(panel, "y", space=("east", "north"), time="time", terms="LM")
print(fit.summary(), fit.diagnose(panel))
fit.plot.shares()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "rmse_by_site" in done.stdout
    assert done.stderr.strip().endswith("pip install matplotlib")


def test_a_dataset_of_points_with_a_category_is_drawn_and_checked(panel):
    rows = panel.drop_dims("covariate").to_dataframe().reset_index()
    rows["kind"] = np.where(rows.x3 > 0, "a", "b")
    points = rows.to_xarray()
    fit = dstvc.fit(points, "y", ["x2", "kind"], **PLACE, time="time", terms="ST")
    expected = fit.coefficients(rows)["estimate"]
    at_three = expected["x2"][rows.time == 3].set_axis(panel.east.values).sort_index()
    dots = fit.plot.map("x2", points, time=3).collections[0]
    np.testing.assert_allclose(dots.get_array(), at_three)
    curve = fit.plot.curve("kind[b]", time=range(18)).lines[0].get_ydata()
    np.testing.assert_allclose(curve, expected["kind[b]"].groupby(rows.time).mean())
    assert len(fit.plot.residuals(points)[0].collections[0].get_offsets()) == 40
