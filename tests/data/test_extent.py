"""What a fit remembers of a table, and of the responses that it left out."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dstvc
from dstvc import Cyclic, FitWarning
from tests.data.panels import cube, linear, table

MODEL = {"y": "y", "x": "x", "space": ("east", "north"), "time": "t", "terms": "LM"}
TIMES = {
    "whole numbers": np.arange(8),
    "dates": pd.date_range("2024-01-01", periods=8, unit="s"),
    "aware dates": pd.date_range("2024-03-28", periods=8, tz="Europe/Berlin"),
    "durations": pd.to_timedelta(range(8), "h"),
    "cftime": xr.date_range("2100-02-25", periods=8, calendar="360_day", use_cftime=True),
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
def test_a_table_leaves_its_observed_sites_and_times_as_it_spelt_them(times, tmp_path, planned):
    planned(tile_rows=50)
    rows = table().sample(frac=1, random_state=0)
    rows = rows.assign(lon=170 + 20 * rows.east, lat=rows.north, when=times[rows.t.astype(int)])
    rows["y"] = rows.y.where((rows.site != 3) & (rows.t != 0))
    found = linear(rows, space=("lon", "lat"), time="when")
    found.save(tmp_path / "fit")
    sites = rows.dropna()[["lon", "lat"]].drop_duplicates(ignore_index=True)
    for extent in found._extent, dstvc.load(tmp_path / "fit")._extent:
        pd.testing.assert_frame_equal(extent.sites, sites)
        pd.testing.assert_frame_equal(
            extent.times, pd.DataFrame({"when": list(times[1:])}), check_dtype=False
        )


def test_partitions_and_parts_leave_what_the_whole_table_does():
    rows = table().assign(hour=lambda rows: rows.t % 3, y=lambda rows: rows.y.where(rows.site > 8))
    model = MODEL | {"time": ["t", Cyclic("hour", 3)]}
    whole = dstvc.accumulate(rows, **model)
    lazy = dstvc.accumulate(dd.from_pandas(rows, 4), **model)
    late, early = (dstvc.accumulate(p, **model, like=whole) for _, p in rows.groupby(rows.t < 3))
    for other in lazy, late + early:
        pd.testing.assert_frame_equal(other._extent.sites, whole._extent.sites)
        pd.testing.assert_frame_equal(other._extent.times, whole._extent.times)


def test_many_sites_are_not_kept():
    values = np.random.default_rng(0).random((2**16 + 1, 4))
    rows = pd.DataFrame(values, columns=["east", "north", "x", "y"])
    extent = linear(dd.from_pandas(rows.assign(t=rows.index % 8), 4))._extent
    assert extent.sites is None
    assert len(extent.times) == 8


def test_responses_that_are_left_out_are_counted_by_cause_in_sums_and_stores(tmp_path):
    data = cube()
    data = data.assign(y=data.y.where(data.t > 0), x=data.x.where(data.site > 2))
    data["w"] = xr.where(data.site == 2, 0, 1).where(data.site < 23)
    first = dstvc.accumulate(data.isel(t=slice(4)), **MODEL, weights="w")
    rest = dstvc.accumulate(
        data.isel(t=slice(4, None)).chunk(t=1), **MODEL, weights="w", like=first
    )
    first.save(tmp_path / "first")
    (dstvc.load(tmp_path / "first") + rest).fit().save(tmp_path / "fit")
    found = dstvc.load(tmp_path / "fit")
    assert (found._extent.responses, found.nobs) == (24 * 7, 20 * 7)
    assert list(found._extent.left_out.items()) == [("x", 3 * 7), ("w", 2 * 7)]


def test_losing_most_responses_in_a_merge_warns():
    data = cube().assign_coords(t=np.arange(8) / 4 + [0, 0, *[0.1] * 6])
    merged = xr.merge(
        [data.y, data.x.assign_coords(t=data.t.astype("f4"))], join="outer", compat="override"
    )
    with pytest.warns(FitWarning, match="Only 48 of the 192 values of 'y'.*'x' in 144.*float32"):
        linear(merged)


def test_cells_that_weights_of_zero_leave_out_raise_no_warning():
    data = cube()
    assert linear(data.assign(w=1.0 * (data.t < 2)), weights="w").nobs == 48


def test_the_grid_mapping_stays_with_the_cube():
    data = cube().assign(crs=xr.DataArray(0, attrs={"grid_mapping_name": "transverse_mercator"}))
    data.y.attrs["grid_mapping"] = "crs"
    assert linear(data)._extent.template.coords["crs"].attrs == data.crs.attrs
