"""New data that is not in the fit's terms."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr

import dstvc
from dstvc import FitWarning
from dstvc.data.units import same_units
from tests.data.panels import cube, fit, refused, table

SAME = [
    ("km", "kilometres"), ("m", "Meters"), ("degC", "degrees_Celsius"), ("°C", "deg C"),
    ("C", "celsius"), ("K", "degK"), ("Kelvin", "K"), ("m s-1", "m/s"), ("m s**-1", "m.s-1"),
    ("kg m-2 s-1", "kg/m2/s"), ("hPa", "mb"), ("%", "percent"), ("1", "dimensionless"),
    ("degrees_east", "degree"), ("degreeN", "degrees_north"), ("rad", "radians"), ("1e-3", "0.001"),
    ("ug m-3", "µg/m³"), ("mm/day", "mm d-1"), ("US survey foot", "us-ft"), ("PSU", "psu"),
    ("days since 1970-01-01", "day since 1970-1-1 00:00:00"), ("", "K"), ("m", "unknown"),
    ("hours since 2000-01-01 01:00 +01:00", "h since 2000-01-01T00:00:00Z"),
]  # fmt: skip
DIFFERENT = [
    ("km", "m"), ("degC", "K"), ("degF", "degC"), ("radians", "degrees_north"), ("Pa", "hPa"),
    ("%", "1"), ("mm/day", "kg m-2 s-1"), ("m s-1", "knots"), ("ft", "US survey foot"),
    ("days since 1970-01-01", "days since 1900-01-01"), ("days since 1970-1-1", "h since 1970-1-1"),
    ("months since 1960-01-01", "months since 1961-01-01"), ("m2", "m"),
]  # fmt: skip
UNITS = {"east": "km", "north": "km", "t": "days since 2020-01-01", "x": "degC", "y": "m s-1"}


def test_units_are_compared_by_meaning():
    assert [pair for pair in SAME if same_units(*pair) is not True] == []
    assert [pair for pair in DIFFERENT if same_units(*pair) is not False] == []
    assert same_units("sheep", "goats") is None
    assert same_units("days since the flood", "days since 1970-01-01") is None


def declared(data, **units):
    data = data.copy()
    for name, unit in (UNITS | units).items():
        data[name].attrs["units"] = unit
    return data


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    store = tmp_path_factory.mktemp("new") / "fit"
    fit(declared(cube())).save(store)
    return dstvc.load(store)


@pytest.mark.parametrize(
    ("name", "unit"), [("north", "m"), ("t", "days since 2000-01-01"), ("x", "K"), ("y", "km/h")]
)
def test_units_that_contradict_the_fitted_ones_are_refused(fitted, name, unit):
    message = f"'{name}' has the units '{unit}', but the model was fitted in '{UNITS[name]}'"
    for method in fitted.residuals, fitted.diagnose:
        with refused(message):
            method(declared(cube(), **{name: unit}))


def test_other_spellings_and_undeclared_units_pass(fitted):
    respelt = declared(cube(), east="kilometre", t="d since 2020-1-1 0:0:0", x="Celsius", y="m/s")
    xr.testing.assert_equal(fitted.residuals(respelt), fitted.residuals(cube()))
    with pytest.warns(FitWarning, match="'x' has the units 'sheep'.*taken to be the same"):
        fitted.predict(declared(cube(), x="sheep"))


def test_a_part_may_spell_its_units_differently():
    model = {"y": "y", "x": "x", "space": ("east", "north"), "time": "t", "terms": "LM"}
    first = dstvc.accumulate(declared(cube()), **model)
    assert (first + dstvc.accumulate(declared(cube(), y="m/s"), **model, like=first)).nobs == 384


def globe(west, south, size):
    data = cube()
    return data.assign_coords(lon=west + size * data.east, lat=south + size * data.north)


def test_radians_are_refused_where_degrees_were_implied():
    data = globe(0, 40, 10)
    with refused("'lat' has the units 'radians', but the model was fitted in 'degrees'"):
        fit(data, space=("lon", "lat")).predict(
            data.assign_coords(lat=np.radians(data.lat).assign_attrs(units="radians"))
        )


SLIPS = {
    "sites in .'east', 'north'. lie far": lambda d: d.assign(
        east=1e3 * d.east, north=1e3 * d.north
    ),
    "kilometres after metres": lambda d: d.assign(east=d.east / 1e3, north=d.north / 1e3),
    "new 't' lies far outside the fitted times": lambda d: d.assign(t=d.t + 7305),
    r"new 'x' lies far outside its fitted range, -3.\d+ to 3.\d+": lambda d: d.assign(x=d.x + 273),
}


@pytest.mark.parametrize("form", [cube, table])
@pytest.mark.parametrize("message", SLIPS)
def test_values_far_from_the_fitted_ones_warn(fitted, form, message):
    with pytest.warns(FitWarning, match=message):
        fitted.predict(SLIPS[message](form()))


@pytest.mark.parametrize("region", [(0, 40, 10), (-120, -60, 130)])
def test_undeclared_radians_warn_whatever_the_region(region):
    data = globe(*region)
    found = fit(data, space=("lon", "lat"))
    with pytest.warns(FitWarning, match="unit and the origin"):
        found.coefficients(data.assign_coords(lon=np.radians(data.lon), lat=np.radians(data.lat)))


def test_lazy_values_warn_when_they_are_computed_and_no_sooner(fitted):
    def never(*_, **__):
        raise AssertionError("computed")

    for lazy in cube().chunk(site=12), dd.from_pandas(table(), 2):
        with dask.config.set(scheduler=never):
            result = fitted.predict(lazy.assign(east=1e3 * lazy.east))
        with pytest.warns(FitWarning, match="lie far outside"):
            result.compute(scheduler="sync")


def test_a_forecast_a_close_up_and_a_few_remote_points_do_not_warn(fitted):
    rows = table()
    fitted.predict(rows.assign(t=rows.t + 8))
    fitted.predict(rows.assign(east=0.5 + rows.east / 1e3, north=0.5 + rows.north / 1e3))
    fitted.predict(rows.assign(east=rows.east.where(rows.site < 12, 1e3)))
    assert fitted.predict(rows.assign(x=np.nan)).isna().all()
