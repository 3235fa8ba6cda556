import datetime
import decimal

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dstvc
from dstvc.data.template import Template
from dstvc.store.cube import read_template, write_template
from tests.store.panels import assert_identical, panel

DAYS = pd.date_range("2021-03-27", periods=3)
LABELS = {
    "float32": np.array([0.1, np.nan, np.inf], np.float32),
    "big-endian": np.array([1, 2, 3], ">i2"),
    "uint64": np.array([0, 1, 2**64 - 1], np.uint64),
    "bool": np.array([True, False, True]),
    "nanoseconds": np.array(["2000-01-01T00:00:00.000000001", "NaT", "2200"], "M8[ns]"),
    "seconds": np.array(["1700", "2000", "2200"], "M8[s]"),
    "durations": pd.to_timedelta([1, None, 3], "h"),
    "named zone": DAYS.tz_localize("Europe/Paris"),
    "utc": DAYS.tz_localize("UTC"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30))),
    "360 days": xr.date_range("0001-02-29", periods=3, calendar="360_day"),
    "julian": xr.date_range("1500-02-28", periods=3, freq="7h", calendar="julian"),
    "cftime with a gap": np.array([cftime.DatetimeNoLeap(1, 1, d) for d in (1, 2)] + [None]),
    "months": pd.period_range("2020-11", periods=3, freq="M"),
    "fiscal quarters": pd.PeriodIndex(["2020Q1", None, "2021Q3"], freq="Q-MAR"),
    "fixed-width text": np.array(["", "é/ß", "東京"]),
    "bytes": np.array([b"a", b"\xff", b""]),
    "objects": np.array(["a", "b\0", "\n"], object),
    "text with a gap": np.array(["a", None, np.nan], object),
    "pandas text": pd.Index(["a", "b", "c"], dtype="string"),
    "default text": pd.Index(["a", "b", "c"]),
    "nullable": pd.Index([1, None, 2**62 + 1], dtype="Int64"),
    "categorical": pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut([1, 5, 9], 3)),
    "intervals": pd.IntervalIndex.from_breaks([0.0, 1, 2, 4], "left"),
    "dates": DAYS.date,
    "mixed": np.array([1, "a", decimal.Decimal("0.10")], object),
    "tuples": pd.Index([(1, "a"), (1, "b"), (2, "a")], tupleize_cols=False),
}


def round_trip(coords, store=None):
    seen = xr.Variable(list(coords.dims)[:1], np.arange(next(iter(coords.sizes.values()))) > 0)
    group = zarr.create_group(store or zarr.storage.MemoryStore())
    write_template(group, Template(coords, tuple(coords.dims), seen))
    found = read_template(zarr.open_group(group.store))
    xr.testing.assert_identical(found.coords, coords)
    xr.testing.assert_identical(found.seen, seen)
    assert found.dims == tuple(coords.dims)
    assert list(found.coords.variables) == list(coords.variables)
    assert set(found.coords.indexes) == set(coords.indexes)
    for name, variable in coords.variables.items():
        assert found.coords.variables[name].dtype == variable.dtype
    for name, index in coords.indexes.items():
        pd.testing.assert_index_equal(found.coords.indexes[name], index, exact=True)
    return found.coords


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_a_coordinate_keeps_its_values_and_type(labels, tmp_path):
    coords = xr.Dataset(coords={"index": labels, "other": ("index", labels)})
    round_trip(coords, tmp_path)
    xr.open_datatree(tmp_path, engine="zarr", consolidated=False).load()


def test_scalar_and_two_dimensional_coordinates_are_kept():
    grid = ("y", "x")
    scalars = {"height": 2.0, "run": "a", "start": DAYS[0], "made": cftime.Datetime360Day(1, 2, 30)}
    lon, code = np.arange(6.0).reshape(2, 3), np.array([list("abc"), list("def")], object)
    round_trip(xr.Dataset(coords={"lon": (grid, lon), "code": (grid, code), **scalars}))


def test_stacked_coordinates_unstack_as_before():
    grid = xr.Dataset(coords={"lat": np.float32([3, 1]), "name": ["b", "a"], "day": DAYS})
    grid["lat"].attrs["units"] = "degrees_north"
    stacked = grid.stack(site=["lat", "name", "day"]).isel(site=slice(1, None))
    stacked = stacked.assign_coords(number=("site", np.arange(11)))
    xr.testing.assert_identical(round_trip(stacked).unstack(), stacked.unstack())


def test_indexes_stay_on_the_coordinates_that_had_them():
    coords = xr.Dataset(coords={"site": [1, 2], "code": ("site", ["a", "b"])})
    assert round_trip(coords.drop_indexes("site").set_xindex("code")).sel(code="b").site == 2


def test_other_kinds_of_index_leave_their_coordinates():
    pytest.importorskip("xarray", "2026.9")  # for an NDPointIndex along one dimension
    points = xr.Dataset(coords={"east": ("site", [0.0, 1]), "north": ("site", [2.0, 3])})
    ranged = xr.indexes.RangeIndex.arange(0.0, 3.0, 1.0, dim="time")
    coords = points.set_xindex(["east", "north"], xr.indexes.NDPointIndex)
    coords = coords.assign_coords(xr.Coordinates.from_xindex(ranged))
    group = zarr.create_group(zarr.storage.MemoryStore())
    write_template(group, Template(coords, ("site", "time"), xr.Variable("site", [True, True])))
    xr.testing.assert_identical(read_template(group).coords, points.assign_coords(time=[0.0, 1, 2]))


def test_odd_names_and_attributes_are_kept():
    attrs = {
        "range": np.float32([0, np.inf]), "_FillValue": np.int16(-1), "nan": np.nan, 3: None,
        "nested": {"tuple": (1, [2.5, b"\xff"])}, "units": "days since the flood", "flag": np.True_,
        "made": pd.Timestamp("2020-01-01 01:00", tz="Asia/Tokyo"), "step": pd.Timedelta("1h"),
        "names": np.array(["a", "bc"]), "day": np.datetime64("2020-01-01"),
        "month": pd.Period("2020-01"), "noon": datetime.time(12), "bin": pd.Interval(0, 1),
    }  # fmt: skip
    names = ["a/b", "zarr.json", "", "..", "A/B", 7, ("a", 1)]
    coords = xr.Dataset(coords={name: (["d/e"], [1, 2], attrs) for name in names})
    found = round_trip(coords).variables[7].attrs
    assert list(map(type, found.values())) == list(map(type, attrs.values()))
    assert found["range"].dtype == np.float32


def test_an_object_that_has_no_plain_form_is_saved_as_text_with_a_warning():
    coords = xr.Dataset(coords={"site": ("site", [1], {"made by": range(3)})})
    group = zarr.create_group(zarr.storage.MemoryStore())
    with pytest.warns(dstvc.FitWarning, match="holds a range.*saved as text"):
        write_template(group, Template(coords, ("site",), xr.Variable("site", [True])))
    assert read_template(group).coords["site"].attrs == {"made by": "range(0, 3)"}


@pytest.mark.parametrize(
    "time",
    [
        xr.date_range("2000", periods=18, freq="MS", calendar="360_day"),
        pd.date_range("2000", periods=18, freq="MS", tz="America/Lima"),
        pd.period_range("2000-01", periods=18, freq="M"),
    ],
    ids=["cftime", "zoned", "periods"],
)
def test_a_loaded_fit_gives_fields_on_its_own_stacked_and_dated_cube(time, tmp_path):
    data = panel().assign_coords(time=time).drop_vars("site").set_index(site=["east", "north"])
    axes = [dstvc.Linear("time"), dstvc.Cyclic("time", "year")]
    fit = dstvc.fit(data, "y", "x", space=("east", "north"), time=axes, terms="STc")
    fit.save(tmp_path)
    assert_identical(fit, dstvc.load(tmp_path), data)
