import datetime
from decimal import Decimal

import cftime
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

from dstvc import Cyclic, FitWarning, Linear
from dstvc.data.clock import Axis, clock_of
from tests.data.panels import TIMES, assert_same_fit, cube, fit, refused, table

DAYS = pd.date_range("2024-02-25", periods=TIMES)
DAILY = {
    "integers": np.arange(TIMES, dtype="i2"),
    "big-endian": np.arange(TIMES, dtype=">f4"),
    "epoch seconds": 1_700_000_000 + 86_400 * np.arange(TIMES),
    "nullable": pd.array(range(TIMES), "Int64"),
    "decimals": np.array([Decimal(day) for day in range(TIMES)]),
    **{unit: DAYS.to_numpy().astype(f"M8[{unit}]") for unit in ("D", "s", "ms", "ns")},
    "aware": DAYS.tz_localize("Asia/Tokyo"),
    "periods": DAYS.to_period("D"),
    "durations": DAYS - DAYS[0],
    "date objects": DAYS.date,
    "categories": pd.Categorical(DAYS, categories=DAYS[::-1]),
    "arrow dates": pd.array(DAYS.date, pd.ArrowDtype(pa.date32())),
    "arrow stamps": pd.array(DAYS.tz_localize("UTC"), pd.ArrowDtype(pa.timestamp("ms", "UTC"))),
    "360-day": xr.date_range("2001-02-26", periods=TIMES, calendar="360_day", use_cftime=True),
    "no-leap": xr.date_range("0004-02-26", periods=TIMES, calendar="noleap", use_cftime=True),
}


def positions(values, period=None):
    return Axis("t", "t", clock_of(values, "t"), period).positions(values)


@pytest.mark.parametrize("kind", DAILY)
def test_every_kind_of_time_in_a_cube_gives_the_fit_of_its_day_numbers(reference, kind):
    data = cube().assign_coords(t=("t", DAILY[kind]))
    found = fit(data)
    assert_same_fit(found, reference)
    expected = reference.coefficients().estimate.values
    np.testing.assert_allclose(found.coefficients().estimate.values, expected, atol=1e-4)


@pytest.mark.parametrize("kind", [kind for kind in DAILY if kind != "big-endian"])
def test_every_kind_of_time_in_a_column_is_evenly_spaced_and_may_be_missing(kind):
    column = pd.Series(DAILY[kind]).reindex([3, -1, 0, 7, 3])
    found = positions(column) / (86_400 if kind == "epoch seconds" else 1)
    np.testing.assert_allclose(found - found[2], [3, np.nan, 0, 7, 3], atol=1e-9)


def test_dates_of_other_units_and_ages_count_days_from_1970():
    np.testing.assert_array_equal(positions(np.array(["1970-03", "1971"], "M8[M]")), [59, 365])
    old = datetime.date(1066, 10, 14)
    assert positions(np.array([old], "M8[s]")) == (old - datetime.date(1970, 1, 1)).days


def test_monthly_periods_start_on_the_first():
    months = pd.period_range("1970-01", periods=3, freq="M")
    np.testing.assert_array_equal(positions(months), [0, 31, 59])


@pytest.mark.parametrize("form", ["zoneinfo", "dateutil", "arrow", "objects"])
def test_over_a_clock_change_cycles_follow_the_wall_and_lines_the_time_that_passes(form):
    zone = "dateutil/Europe/Berlin" if form == "dateutil" else "Europe/Berlin"
    times = pd.Series(pd.date_range("2024-10-27 01:00", periods=4, freq="h", tz=zone))
    if form == "arrow":
        times = times.astype(pd.ArrowDtype(pa.timestamp("s", zone)))
    times = times.astype(object) if form == "objects" else times
    np.testing.assert_allclose(24 * positions(times, 1.0), [1, 2, 2, 3], atol=1e-6)
    np.testing.assert_allclose(24 * np.diff(positions(times)), 1, atol=1e-6)


def test_new_dates_in_another_zone_are_read_on_the_clock_of_the_fit():
    local = pd.DatetimeIndex(["2024-07-01 06:00"], tz="America/New_York")
    assert Axis("t", "t", clock_of(local, "t"), 1.0).positions(local.tz_convert("UTC")) == 0.25


def test_a_fixed_offset_has_its_own_clock():
    assert positions(pd.DatetimeIndex(["2024-07-01 18:00+05:30"]), 1.0) == 0.75


def test_times_of_day_are_durations_since_midnight():
    times = pd.Series([datetime.time(6), None, datetime.time(18, 36)])
    np.testing.assert_allclose(positions(times, 1.0), [0.25, np.nan, 0.775])


@pytest.mark.parametrize(
    ("calendar", "share"),
    [("360_day", 180 / 360), ("noleap", 181 / 365), ("all_leap", 182 / 366), ("julian", 181 / 365)],
)
def test_a_date_has_one_phase_in_every_year_of_a_model_calendar(calendar, share):
    dates = np.array([cftime.datetime(year, 7, 1, calendar=calendar) for year in (1, 1900, 2023)])
    np.testing.assert_allclose(positions(dates, "year"), share, atol=1e-9)


def test_a_leap_day_falls_between_its_neighbours_and_moves_no_other_date():
    dates = pd.to_datetime(["2023-03-01", "2024-02-28", "2024-02-29", "2024-03-01", "2024-12-31"])
    np.testing.assert_allclose(365 * positions(dates, "year"), [59, 58, 58.5, 59, 364], atol=1e-6)


def test_a_cycle_on_numbers_joins_up_whatever_their_size_or_sign():
    np.testing.assert_array_equal(positions(np.array([-18, 6, 30, 24e12 + 6]), 24.0), 0.25)
    assert len(set(positions(np.arange(1000) * 0.1, 0.7))) == 7


def test_four_axes_from_one_aware_coordinate_match_those_worked_out_by_hand():
    rng = np.random.default_rng(2)
    hours = np.sort(rng.choice(24 * 700, 30, replace=False))
    start = pd.Timestamp("2021-01-01", tz="Europe/Berlin")
    stamps = start + pd.to_timedelta(hours, "h")
    data = cube(sites=6, times=30).assign_coords(
        t=stamps,
        passed=("t", hours),
        hour=("t", stamps.hour),
        of_week=("t", stamps.day_of_week * 24 + stamps.hour),
        of_year=("t", (stamps.day_of_year - 1) * 24 + stamps.hour),
    )
    cycles = {"hour": 24, "of_week": 168, "of_year": 8760}
    data["y"] = data.y + sum(np.sin(2 * np.pi * data[name] / n) for name, n in cycles.items())
    dated = [Linear("t", rank=4), *(Cyclic("t", p, rank=4) for p in ("day", "week", "year"))]
    counted = [Linear("passed", rank=4), *(Cyclic(name, n, rank=4) for name, n in cycles.items())]
    found = fit(data, time=dated)
    assert list(found.terms.process) == ["space", "t", "t_day", "t_week", "t_year"]
    assert_same_fit(found, fit(data, time=counted), tolerance=1e-4)


def test_a_range_and_a_period_on_dates_are_durations():
    data, hours = cube(), np.timedelta64(36, "h")
    dated = [Linear("t", range="week"), Cyclic("t", datetime.timedelta(days=4), range=hours)]
    expected = fit(data, time=[Linear("t", range=7), Cyclic("t", 4, range=1.5)])
    assert_same_fit(fit(data.assign_coords(t=DAYS), time=dated), expected)


def test_the_order_of_uneven_times_changes_nothing():
    data = cube(times=14).isel(t=[0, 1, 2, 5, 6, 9, 12, 13])
    shuffled = data.isel(t=[5, 0, 7, 2, 1, 6, 3, 4])
    found = fit(shuffled.chunk(t=3)).predict(shuffled)
    xr.testing.assert_allclose(found.sortby("t"), fit(data).predict(data), atol=1e-4)


def test_one_long_gap_does_not_flatten_the_basis():
    data = cube(sites=6, times=80)
    data["y"] = data.y + 2 * np.sin(data.t / 2)
    gapped = data.assign_coords(t=data.t + 5000 * (data.t >= 40))
    whole, found = fit(data), fit(gapped)
    assert found.terms["rank"].iloc[1] >= 0.9 * whole.terms["rank"].iloc[1]
    assert found.sigma < 1.15 * whole.sigma


def test_lazy_model_dates_beside_a_dimension_are_read_block_by_block(reference):
    data = cube().assign_coords(when=("t", np.array(DAILY["360-day"]))).chunk(t=3)
    assert_same_fit(fit(data, time="when"), reference)


def test_with_no_time_axis_a_map_is_fitted_as_its_single_time_would_be():
    data = cube(sites=40)
    found = fit(data.isel(t=0, drop=True), time=())
    assert found.coefficients().estimate.dims == ("covariate", "site")
    assert_same_fit(found, fit(data.isel(t=0).to_dataframe(), time=None))
    for single in data.isel(t=0), data.isel(t=[0]):
        with pytest.warns(FitWarning, match="The axis 't' has one distinct value.*drops out"):
            assert fit(single).loglik == pytest.approx(found.loglik)


def test_a_daily_cycle_on_daily_data_drops_out(reference):
    with pytest.warns(FitWarning, match="The axis 't_day' has one distinct value"):
        found = fit(cube().assign_coords(t=DAYS), time=["t", Cyclic("t", "day")])
    assert found.loglik == pytest.approx(reference.loglik)


def test_a_missing_date_matters_only_where_there_is_an_observation():
    rows = table()
    rows["t"] = DAYS[rows.t.astype(int)].where(rows.index >= 3)
    with refused("The coordinate 't' is missing at 3 observed cells"):
        fit(rows)
    assert_same_fit(fit(rows.assign(y=rows.y.where(rows.t.notna()))), fit(table().iloc[3:]))


class Nameless(datetime.tzinfo):
    def utcoffset(self, when):
        return None if when is None else datetime.timedelta(hours=1)

    def dst(self, when):
        return datetime.timedelta(0)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["2024-01-01", "1/2/24"], "'t' is a time coordinate, but it holds text.*'1/2/24'.*ISO"),
        (["2024-03-30T12:00+01:00", "2024-03-31T12:00+02:00"], "'t' mixes time zones"),
        ([pd.Timestamp(0, tz="UTC"), pd.Timestamp(0, tz="Asia/Tokyo")], "'t' mixes time zones"),
        ([None], "The time coordinate 't' has no value at all"),
        ([1.0, np.inf], "'t' has infinite values"),
        ([datetime.datetime(2024, 1, 1, tzinfo=Nameless())], "time zone .* has no name"),
    ],
)
def test_times_that_cannot_be_read_are_refused(values, message):
    with refused(message):
        positions(pd.Series(values))


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        ("integers", "ns", "holds dates without a time zone, but the model's axis has numbers"),
        ("aware", "ns", "without a time zone, but the model's axis has time-zone-aware dates"),
        ("no-leap", "360-day", "360_day calendar, but the model's axis has dates in the noleap"),
    ],
)
def test_new_times_must_be_of_the_kind_that_was_fitted(fitted, given, message):
    with refused(message):
        Axis("t", "t", clock_of(DAILY[fitted], "t"), None).positions(DAILY[given])


@pytest.mark.parametrize(
    ("kind", "axis", "message"),
    [
        (
            "integers",
            Cyclic("t", "year"),
            "'t' holds numbers, but its period is 'year'. Give a num",
        ),
        ("ns", Cyclic("t", 12), "'t' holds dates .* but its period is 12. Give a timedelta"),
        ("ns", Linear("t", range=3), "but its range is 3. Give a timedelta"),
    ],
)
def test_a_length_must_be_of_the_kind_of_its_coordinate(kind, axis, message):
    with refused(message):
        fit(cube().assign_coords(t=DAILY[kind]), time=axis)
