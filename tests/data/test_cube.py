import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

from dstvc import Cyclic, FitWarning
from dstvc.data.panel import observations_of
from dstvc.runtime import sharing
from tests.data.panels import (
    SITES,
    assert_least_squares,
    assert_same_fit,
    cube,
    fit,
    linear,
    refused,
    table,
)


def with_blocks(data, change):
    lazy = {name: (data[name].dims, change(da.from_array(data[name].values))) for name in "xy"}
    return data.assign(lazy)


FORMS = {
    "dims in two orders": lambda d: d.assign(x=d.x.T),
    "unequal chunks": lambda d: d.assign(x=d.x.chunk(site=5), y=d.y.chunk(t=3)),
    "empty chunks": lambda d: with_blocks(d, lambda a: a.rechunk(((0, 24), (4, 0, 4)))),
    "dims of length one": lambda d: d.assign(y=d.y.expand_dims(depth=[0.0], member=1)),
    "a covariate's own dim of length one": lambda d: d.assign(x=d.x.expand_dims(level=[850])),
    "coordinates as variables": lambda d: d.reset_coords(),
    "unrelated variables": lambda d: d.assign(bounds=(("t", "side"), np.zeros((8, 2))), crs="x"),
    "stacked cells": lambda d: d.stack(cell=("site", "t")),
    "sites in a MultiIndex": lambda d: d.set_index(site=["east", "north"]),
    "one obs dim": lambda d: xr.Dataset.from_dataframe(table().rename_axis("obs")).chunk(obs=50),
    "a time for each cell": lambda d: d.rename(t="k").assign(t=lambda e: e.k + 0 * e.y),
    "a place for each cell": lambda d: d.assign_coords(east=d.east + 0 * d.y),
    "dims that are no strings": lambda d: d.rename_dims({"site": 0}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_layout_of_a_dataset_changes_neither_fit_nor_prediction(reference, form):
    data = FORMS[form](cube())
    before = data.copy(deep=True)
    found = fit(data)
    assert_same_fit(found, reference)
    residuals, expected = found.residuals(data), reference.residuals(cube())
    assert residuals.dims[: data.y.ndim] == data.y.dims
    np.testing.assert_allclose(residuals.values.ravel(), expected.values.ravel(), atol=1e-4)
    xr.testing.assert_identical(data, before)


def test_the_coefficients_of_stacked_sites_can_be_unstacked():
    data = cube().drop_vars(["east", "north"]).coarsen(site=6).construct(site=("north", "east"))
    data = data.assign_coords(east=np.arange(6.0), north=np.arange(4.0))
    found = fit(data.stack(site=("north", "east"))).coefficients().estimate.unstack("site")
    expected = fit(data).coefficients().estimate
    xr.testing.assert_allclose(found.transpose(*expected.dims), expected, atol=1e-4)


def test_two_time_dims_give_the_fit_of_one_with_two_coordinates():
    data = cube(sites=8, times=20).drop_vars("t")
    data = data.assign_coords(day=("t", np.arange(20) // 5), hour=("t", np.arange(20) % 5))
    split = data.set_index(t=["day", "hour"]).unstack("t").transpose("hour", "site", "day")
    time = ["day", Cyclic("hour", 5)]
    assert_same_fit(fit(split, time=time), fit(data, time=time))


def test_covariates_may_lack_dimensions_or_be_coordinates():
    data = cube()
    data = data.assign(height=data.north**2, index=np.cos(data.t))
    found = linear(data, x=["x", "height", "index", "east", "t"])
    columns = xr.broadcast(data.y, data.x, data.height, data["index"], data.east, data.t)
    assert_least_squares(found, *columns)


def test_one_station_with_scalar_coordinates_is_a_time_series():
    data = cube(times=40)
    with pytest.warns(FitWarning, match="Space has one distinct value.*drops out"):
        found = fit(data.isel(site=0))
    expected = fit(data.isel(site=0).to_dataframe(), terms={"Intercept": ["t"], "x": "LM"})
    assert found.loglik == pytest.approx(expected.loglik)
    assert found.coefficients().estimate.compute().dims == ("covariate", "t")


def test_a_data_array_is_a_dataset_of_one_variable():
    data = cube()
    assert_least_squares(linear(data.y, x=()), data.y)


def test_variables_need_not_be_named_by_strings(reference):
    data = cube().rename_vars({"y": 1, "x": 2})
    found = fit(data, 1, 2, terms={"Intercept": "ST", 2: "LM"})
    assert list(found.fixed.index) == ["Intercept", "2"]
    np.testing.assert_allclose(found.predict(data), reference.predict(cube()), atol=1e-4)


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize("chunks", [None, {}])
def test_packed_integers_are_unpacked_whether_or_not_xarray_did_it(tmp_path, decoded, chunks):
    data = cube()
    data["y"] = (data.y.round(2) + 280).where(data.x < 1.5)
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    data.to_netcdf(tmp_path / "packed.nc", encoding={"y": packing})
    with xr.open_dataset(tmp_path / "packed.nc", mask_and_scale=decoded, chunks=chunks) as stored:
        assert_least_squares(linear(stored), data.y, data.x)


def test_bytes_marked_as_unsigned_are_read_so():
    data = cube()
    level = (128 + 30 * data.x).round().astype("u1")
    data["x"] = level.dims, level.values.view("i1"), {"_Unsigned": "true"}
    assert_least_squares(linear(data), data.y, level)


def test_masked_blocks_of_integers_have_missing_values():
    data = (10 * cube()).round().astype(int)
    masked = with_blocks(data, lambda a: da.ma.masked_greater(a, 15))
    assert_least_squares(linear(masked), data.y.where(data.y <= 15), data.x.where(data.x <= 15))


@pytest.mark.parametrize("dtype", ["category", "string", "object", "U", "S", "T"])
def test_labels_of_any_type_may_lie_along_one_dimension(dtype):
    data = cube()
    kinds = np.array(["urban", "rural", "coast"])[np.arange(SITES) % 3]
    in_pandas = dtype in ("category", "string")
    data["kind"] = "site", pd.array(kinds, dtype) if in_pandas else kinds.astype(dtype)
    found = linear(data, x="kind")
    assert list(found.fixed.index) == ["Intercept", "kind[rural]", "kind[urban]"]
    assert_least_squares(found, data.y, kinds[:, None] == "rural", kinds[:, None] == "urban")


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "int64[pyarrow]"])
def test_nullable_numbers_may_lie_along_one_dimension(dtype):
    data = cube()
    data["floors"] = "site", pd.array([None, *range(1, SITES)], dtype)
    floors = np.array([np.nan, *range(1, SITES)])
    assert_least_squares(linear(data, x="floors"), data.y, floors[:, None])


def test_labels_are_found_behind_chunks_of_missing_values():
    data = cube()
    kinds = np.where(data.x > 0, "wet", "dry").astype(object)
    kinds[:12] = np.nan
    found = linear(data.assign(kind=(data.y.dims, kinds)).chunk(site=6), x="kind")
    assert_least_squares(found, data.y[12:], data.x[12:] > 0)


@pytest.mark.parametrize("flags", [[30, 10, 20], "30, 10, 20"])
def test_numbers_with_flag_values_are_categories(flags):
    data = cube()
    cover = np.array([10, 20, 30, 255], "u1")[np.arange(SITES) % 4]
    data["cover"] = "site", cover, {"flag_values": flags, "_FillValue": 255}
    found = linear(data.chunk(site=7), x="cover")
    assert list(found.fixed.index) == ["Intercept", "cover[10]", "cover[20]"]
    cover = cover[:, None]
    assert_least_squares(found, data.y.where(cover != 255), cover == 10, cover == 20)


def test_ensemble_members_are_refused_and_fit_as_the_table_that_is_advised():
    data = xr.concat([cube(), cube().assign(y=lambda d: d.y + d.x**2)], "member")
    with refused("'y' has the dimension 'member', of length 2.*neither space nor time.*replicates"):
        linear(data)
    assert_least_squares(linear(data.to_dask_dataframe()), data.y, data.x)


def test_a_time_dimension_that_is_not_named_is_refused():
    with refused("'y' has the dimension 't', of length 8.*Name it in time="):
        fit(cube(), time=())


def test_a_covariate_on_a_dimension_of_its_own_is_refused():
    data = cube()
    with refused("'x' has the dimension 'month', which 'y' lacks.*rename 'month'"):
        fit(data.assign(x=data.x.rename(t="month")))


def test_a_dimension_without_a_coordinate_is_refused():
    with refused("The dimension 't' has no coordinate. Give it one with assign_coords"):
        fit(cube().drop_vars("t"))


def test_an_empty_selection_is_refused():
    with refused(r"'y' has no observed cell: its shape is \(24, 0\)"):
        fit(cube().sel(t=slice(100, 200)))


def test_new_data_must_have_the_covariates_and_coordinates(reference):
    with refused("Unknown variable 'x'"):
        reference.predict(cube().drop_vars("x"))
    with refused("Unknown coordinate 'east'"):
        reference.predict(table().drop(columns="east"))


def test_an_unreadable_coordinate_is_named():
    def broken(block):
        raise OSError("bad sector")

    data = cube()
    lazy = da.from_array(data.east.values, 12).map_blocks(broken, meta=np.empty(0))
    with refused("of 'east' cannot be read: OSError: bad sector"):
        fit(data.assign_coords(east=("site", lazy)))


@pytest.mark.parametrize("stored", [False, True])
def test_a_pass_reads_a_large_cube_where_it_lies_in_memory(stored, tmp_path):
    data = cube(1500, 1400)
    if stored:
        data.to_zarr(tmp_path, consolidated=False)
        data = xr.load_dataset(tmp_path, engine="zarr", consolidated=False)
    y, before = data.y.values, data.copy(deep=True)
    found = linear(data)
    panel = observations_of(data, found._model.design.coding.schema)
    tasks = panel.tasks(lambda tile, _: np.shares_memory(tile.values["y"], y), None, now=True)
    assert set(dask.compute(*tasks)) == {True}
    assert found.fixed.estimate["x"] == pytest.approx(np.polyfit(data.x.data.flat, y.flat, 1)[0])
    xr.testing.assert_identical(data, before)


def test_a_large_cube_stays_in_a_file_that_cannot_be_pickled(tmp_path):
    whole = cube(1500, 1400)
    whole.to_netcdf(tmp_path / "cube.nc", engine="scipy")
    with (tmp_path / "cube.nc").open("rb") as file, xr.open_dataset(file, engine="scipy") as data:
        assert_same_fit(linear(data), linear(whole))
        assert not data.y.variable._in_memory


def test_data_in_memory_stays_out_of_the_graphs_of_a_cluster(reference, monkeypatch, planned):
    planned(graph_bytes=100)
    data, sent, send = cube(), [], sharing._sent
    monkeypatch.setattr(
        sharing, "_sent", lambda c, content: send(c, sent.append(content) or content)
    )
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, scheduler_kwargs={"dashboard": False}, **loopback):
        for form in data, table():
            sent.clear()
            assert_same_fit(fit(form), reference)
            assert any(data.y.values[0, 0].tobytes() in content for content in sent)


def test_an_error_names_the_file_and_does_not_blame_the_first_of_several(tmp_path):
    empty, paths = cube() * np.nan, [tmp_path / "a.nc", tmp_path / "b.nc"]
    xr.save_mfdataset([empty.isel(t=slice(4)), empty.isel(t=slice(4, 8))], paths)
    with xr.open_dataset(paths[0]) as one, refused(r"'y' in \S+a.nc has no observed cell"):
        fit(one)
    joining = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    with xr.open_mfdataset(paths, **joining) as both, refused("a.nc or a file opened with it has"):
        fit(both)
