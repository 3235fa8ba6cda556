"""Codes that could pass as data: flags, stand-ins for missing values, and dates as numbers."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dstvc
from dstvc import Cyclic, FitWarning
from dstvc.passes.extremes import Extremes
from tests.data.panels import (
    assert_least_squares,
    assert_same_fit,
    cube,
    fit,
    linear,
    refused,
    table,
)

DIMS = "site", "t"
RAW = np.random.default_rng(0).integers(0, 101, (24, 8)).astype("u1")
RAW[0, :2], RAW[1, :5], RAW[2:5] = (0, 100), range(251, 256), 254
ICE = np.where(RAW <= 100, RAW, np.nan)
FLAGS = np.arange(251, 256, dtype="u1")
BYTES = np.array([0, 100], "u1")
DECLARED = {
    "a range": (RAW, {"valid_range": BYTES}),
    "a range as text": (RAW, {"valid_range": "0, 100"}),
    "a maximum": (RAW.astype("f4"), {"valid_max": 100}),
    "both limits": (RAW, {"valid_min": 0, "valid_max": 100}),
    "a range and flags": (RAW, {"valid_range": BYTES, "flag_values": FLAGS}),
    "packed": (RAW, {"valid_range": BYTES, "scale_factor": np.float32(0.01), "flag_values": FLAGS}),
    "packed, with a fill": (RAW, {"valid_range": BYTES, "scale_factor": 0.01, "_FillValue": 255}),
    "packed downwards": (RAW, {"valid_max": 100, "scale_factor": -0.1, "add_offset": 7.0}),
    "packed limits as floats": (RAW, {"valid_range": [0.0, 100.0], "scale_factor": 0.01}),
    "unpacked": (RAW, {"valid_range": [200.0, 250.0], "scale_factor": 0.5, "add_offset": 200}),
    "signed for unsigned": (
        RAW.view("i1"), {"valid_range": np.array([0, -6], "i1"), "_Unsigned": "true"}
    ),
}  # fmt: skip


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize("form", DECLARED)
def test_values_outside_the_valid_range_are_missing(form, decoded):
    values, attrs = DECLARED[form]
    data = cube().assign(ice=(DIMS, values, attrs))
    data = xr.decode_cf(data).chunk(site=9) if decoded else data
    ice = ICE * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    found = linear(data, x=["x", "ice"])
    assert_least_squares(found, data.y, data.x, ice, tolerance=1e-5)
    assert found._extent.left_out == {"ice": 29}
    np.testing.assert_array_equal(found.predict(data).isnull(), np.isnan(ICE))


def test_a_response_and_a_category_have_valid_ranges_too(tmp_path):
    data = cube().assign(ice=(DIMS, RAW, {"valid_range": BYTES, "scale_factor": 0.01}))
    codes = np.where(RAW > 100, 9, RAW % 2).astype("i1").T.reshape(24, 8)
    data["kind"] = DIMS, codes, {"flag_values": [0, 1], "valid_max": np.int8(1)}
    data.to_zarr(tmp_path, consolidated=False, mode="w")
    found = linear(xr.open_zarr(tmp_path, consolidated=False), "ice", "kind")
    assert_least_squares(found, ICE / 100, np.where(codes > 1, np.nan, codes))


def test_a_range_that_has_outlived_its_packing_is_ignored_with_a_warning(tmp_path):
    data = cube()
    data["x"] = (data.x + 290).assign_attrs(valid_range=np.array([7500, 65535], "u2"))
    with pytest.warns(FitWarning, match="100% of the values of 'x'.*so the range is ignored"):
        linear(data).save(tmp_path / "fit")
    found = dstvc.load(tmp_path / "fit")
    assert_least_squares(found, data.y, data.x)
    assert found.predict(data).notnull().all()


def test_many_different_values_outside_the_range_are_left_out_with_a_warning():
    data = cube()
    data.x.attrs["valid_max"] = 0.5
    with pytest.warns(FitWarning, match="% of the values of 'x' lie outside.*they are left out"):
        assert_least_squares(linear(data.chunk(t=1)), data.y, data.x.where(data.x <= 0.5))


@pytest.mark.parametrize(
    ("attrs", "values", "message"),
    [
        ({"valid_range": BYTES}, 251 + RAW % 2, "All values of 'ice' lie outside its valid range"),
        ({"valid_range": "any"}, RAW, "valid range of 'ice' is declared as 'any'"),
        (
            {"flag_values": FLAGS},
            RAW,
            r"which make it a category, but it also has \d+ other values",
        ),
    ],
)
def test_flags_and_ranges_that_cannot_be_followed_are_refused(attrs, values, message):
    with refused(message):
        linear(cube().assign(ice=(DIMS, values, attrs)), x="ice")


@pytest.mark.parametrize(
    ("name", "values", "codes", "shown"),
    [
        ("y", np.linspace(-3, 3, 192), [-9999] * 4, "-9999 in 4 cells"),
        ("y", np.linspace(-3, 3, 192), [-9999], "-9999 in 1 cell,"),
        ("x", np.linspace(0, 500, 192), [-999.9] * 3, "-999.9 in 3 cells"),
        ("x", np.linspace(270, 300, 192), [0] * 9, "0 in 9 cells"),
        ("x", np.linspace(0, 1, 192), [-9999, -8888, 9999] * 2, "-9999 or -8888 or 9999 in 6"),
        ("x", np.arange(192) % 101, [251, 254, 255] * 2, "251 or 254 or 255 in 6"),
        ("x", np.arange(192) % 2, [99] * 2, "99 in 2 cells"),
        ("x", np.linspace(0, 1, 192), [-271.83] * 2, "-271.83 in 2 cells"),
    ],
)
def test_a_repeated_value_far_from_the_rest_warns(name, values, codes, shown):
    rows = table().assign(**{name: values * 1.0})
    rows.loc[20 * np.arange(len(codes)) + 1, name] = codes
    with pytest.warns(FitWarning, match=f"'{name}' is {shown}.*far from all its other values"):
        linear(dd.from_pandas(rows, 3))


def test_honest_extremes_do_not_warn():
    rng, data = np.random.default_rng(0), cube()
    data["rain"] = DIMS, rng.lognormal(0, 2, (24, 8)) * (rng.random((24, 8)) < 0.3)
    data["dose"] = DIMS, 10.0 ** rng.integers(-2, 4, (24, 8))
    data["rare"] = "site", np.arange(24) == 3
    data["people"] = "site", np.append(rng.lognormal(11, 0.7, 23).round(), 8_799_800 / 2)
    data["y"] = data.y.where(data.site > 0)
    data["x"] = data.x.where(data.site > 0, -9999)
    assert linear(data, x=["x", "rain", "dose", "rare", "people"]).nobs == 23 * 8


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.integers(1, 4000), st.sampled_from("?bHfd"), st.integers(1, 5))
def test_extremes_do_not_depend_on_how_the_cells_are_split(seed, spread, kind, parts):
    rng = np.random.default_rng(seed)
    values = (rng.integers(spread, size=(6000, 2)) * rng.integers(2, size=(6000, 2))).astype(kind)
    values, mask, found = values[:, : 1 + seed % 2], rng.random((6000, 2)) < 0.8, Extremes()
    for rows in np.array_split(np.arange(6000), parts):
        found = found.including(values[rows], mask[rows])
    expected = (
        pd.Series(np.broadcast_to(values, mask.shape)[mask] * 1.0).value_counts().sort_index()
    )
    ends = {**expected.head(6), **expected.tail(6)}
    assert dict(zip(found.values, found.counts, strict=True)) == ends


MONTHS = pd.date_range("2023-09-01", periods=8, freq="MS")
AXES = ["when", Cyclic("when", "year")]


def dated(dates=MONTHS):
    rows = table()
    return rows.assign(when=dates[rows.t.astype(int)])


@pytest.fixture(scope="module")
def on_dates():
    return fit(dated(), time=AXES)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y-%m", "%Y-%m-%dT%H:%M:%S", "%Y%m%d"])
def test_iso_text_is_read_as_dates(on_dates, form):
    text = MONTHS.strftime(form)
    rows = dated(text)
    for data in rows, rows.astype({"when": "category"}), cube().assign(when=("t", list(text))):
        assert_same_fit(fit(data, time=AXES), on_dates)
    pd.testing.assert_series_equal(on_dates.predict(rows), on_dates.predict(dated()))


def test_a_csv_with_offsets_and_blanks_fits_as_it_is_read():
    rows = dated(MONTHS.tz_localize("+09:00"))
    rows.loc[:2, ["when", "y"]] = np.nan
    text = pd.read_csv(io.StringIO(rows.to_csv())).fillna({"when": ""})
    found = fit(dd.from_pandas(text, 3), time=AXES)
    assert_same_fit(found, fit(rows, time=AXES))
    assert list(found._extent.times["when"]) == list(MONTHS.tz_localize("+09:00"))


def test_at_takes_iso_text_in_any_calendar(on_dates):
    days = xr.date_range("2100-02-25", periods=8, calendar="360_day", use_cftime=True)
    in_model_years = fit(cube().assign(when=("t", days.values)), time="when")
    for found, text, date in (
        (on_dates, "2023-11", MONTHS[2]),
        (in_model_years, "2100-02-30", days[5]),
    ):
        ours, theirs = ({"east": [0.4], "north": [0.6], "when": when} for when in (text, date))
        np.testing.assert_array_equal(*(found.coefficients(at).estimate for at in (ours, theirs)))
    with refused("'when' holds text that is no 360_day date"):
        in_model_years.coefficients(ours | {"when": "2100-01-31"})


@pytest.mark.parametrize("time", ["when", Cyclic("when", 12)])
@pytest.mark.parametrize(
    ("form", "layout"),
    [("%Y%m", "YYYYMM"), ("%Y%m%d", "YYYYMMDD"), ("%Y%m%d%H", "YYYYMMDDHH"), ("%G%V", "YYYYWW")],
)
def test_dates_written_as_whole_numbers_warn(form, layout, time):
    numbers = MONTHS.strftime(form).astype(int)
    for data in dated(numbers), cube().assign(when=("t", numbers)):
        with pytest.warns(FitWarning, match=f"'when' looks like dates written as {layout},"):
            linear(data, time=time)


@pytest.mark.parametrize("start", [2017, 202401, 199996, 1_700_000_000])
def test_years_counters_and_the_months_of_one_year_do_not_warn(start):
    assert linear(dated(start + np.arange(8)), time="when").nobs == 192
