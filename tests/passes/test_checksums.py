"""Any change in the data between two passes is an error. Another order of rows is no change."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr
import zarr

import dstvc
from dstvc.data.panel import observations_of
from dstvc.graphs.checksums import checksummer
from dstvc.graphs.graph import run_pass
from dstvc.runtime.progress import Progress
from tests.passes.stores import at_stage
from tests.store.panels import MODEL, assert_agree, panel

FULL = MODEL | {"x": ["x", "code"], "weights": "weight", "offset": "known", "terms": "LM"}


@pytest.fixture(autouse=True)
def small_tiles(planned):
    planned(tile_bytes=2**10)


@pytest.fixture(scope="module")
def data():
    data = panel()
    code = ("site", np.arange(24) % 3, {"flag_values": [0, 1, 2]})
    return data.assign(x=(3 * data.x).astype("int16"), code=code).drop_vars("soil")


@pytest.fixture
def store(data, tmp_path):
    data.chunk(site=12, time=9).to_zarr(tmp_path / "panel.zarr", consolidated=False)
    return tmp_path / "panel.zarr"


def assert_refused(store, change, name):
    with at_stage("Pass 1", change), pytest.raises(dstvc.InputError) as caught:
        dstvc.fit(xr.open_zarr(store, consolidated=False), **FULL)
    assert str(caught.value).startswith(f"{name!r} in {store} ")
    assert "changed between two passes" in str(caught.value)
    assert "'weight'" not in str(caught.value) or name == "weight"


@pytest.mark.parametrize("file", ["x/c/1/1", "y/c/0/1", "code/c/1", "known/c/0", "east/c/1"])
def test_a_chunk_that_is_lost_between_passes_is_an_error(store, file):
    assert_refused(store, (store / file).unlink, file.partition("/")[0])


@pytest.mark.parametrize("name", ["y", "weight"])
def test_a_change_in_the_last_bit_of_one_cell_is_an_error(store, name):
    def change():
        array = zarr.open_array(store / name)
        array[20, 1] = np.nextafter(array[20, 1], 9)

    assert_refused(store, change, name)


def test_two_chunks_that_swap_places_are_an_error(store):
    def swap():
        a, b = store / "x/c/0/0", store / "x/c/1/1"
        first, second = a.read_bytes(), b.read_bytes()
        a.write_bytes(second), b.write_bytes(first)

    assert_refused(store, swap, "x")


def test_a_change_is_found_in_data_whose_time_comes_first(data, tmp_path):
    store = tmp_path / "panel.zarr"
    data.transpose("time", "site").chunk(site=12).to_zarr(store, consolidated=False)
    assert_refused(store, (store / "x/c/0/1").unlink, "x")


def test_a_change_before_a_later_pass_is_an_error_too(data, tmp_path, planned):
    # A panel that is its own sample is not read again.
    planned(sample_cells=200)
    path = tmp_path / "counts.zarr"
    counts = data.assign(y=abs(data.y).round().fillna(1).astype(int))
    counts.chunk(site=12).to_zarr(path, consolidated=False)
    with (
        at_stage("Pass 2", (path / "y/c/1/0").unlink),
        pytest.raises(dstvc.InputError, match=r"^'y' in .*counts\.zarr changed"),
    ):
        dstvc.fit(xr.open_zarr(path, consolidated=False), **MODEL, family="poisson")


@pytest.fixture(scope="module")
def schema(data):
    return dstvc.accumulate(data, **FULL)._design.coding.schema


def test_the_layout_in_memory_is_no_change(data, schema):
    def checksums(order):
        x = data.x.copy(data=np.array(data.x.values, order=order))
        cube = observations_of(data.assign(x=x), schema)
        return dask.compute(*cube.tasks(lambda tile, _: checksummer(cube)(tile), None))

    assert checksums("C") == checksums("F")


@pytest.fixture(scope="module")
def rows(data):
    """Return a table with two rows for each cell."""
    table = data.to_dataframe().reset_index()
    table = table.iloc[np.arange(len(table)).repeat(2)].reset_index(drop=True)
    noise = np.random.default_rng(0).normal(size=(2, len(table)))
    return table.assign(
        y=table.y + noise[0], x=table.x + noise[1], code=table.code.astype("category")
    )


def two_passes(schema, first, second):
    state = [first]
    lazy = dd.from_map(lambda i: state[0].iloc[i::3], range(3), meta=first.iloc[:0])
    panel = observations_of(lazy, schema)
    counts = []
    for state[0] in first, second:
        counts.append(run_pass(panel, lambda t, _: t.shape[0], None, sum, Progress(False), ""))
    return counts


def swapped(table, name, a, b):
    order = np.arange(len(table))
    order[[a, b]] = b, a
    return table.assign(**{name: table[name].iloc[order].array})


CHANGES = {
    "one value": (lambda t: t.assign(x=t.x + 1e-7 * (t.index == 5)), "^'x' changed"),
    "two that swap": (lambda t: swapped(t, "x", 5, 500), "^'x' changed"),
    "two in one cell": (lambda t: swapped(t, "x", 4, 5), "^The pairing of 'y' with 'x' changed"),
    "a label": (lambda t: swapped(t, "code", 5, 50), "^'code' changed"),
    "zero for missing": (lambda t: t.fillna({"y": 0}), "^'y' changed"),
    "two variables": (lambda t: t.assign(y=-t.y, known=0.0), "^'y' and 'known' changed"),
    "a row less": (lambda t: t.iloc[1:], "^The set of rows"),
    "a place": (lambda t: t.assign(north=t.north + (t.index == 5)), "'north', changed"),
    "a time": (lambda t: t.assign(time=t.time + (t.index == 5)), "'time', changed"),
    "two times that swap": (lambda t: swapped(t, "time", 5, 50), "'time', changed"),
}


@pytest.mark.parametrize(("change", "message"), CHANGES.values(), ids=CHANGES)
def test_a_table_that_changes_is_an_error(schema, rows, change, message):
    with pytest.raises(dstvc.InputError, match=message):
        two_passes(schema, rows, change(rows))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("seed", range(3))
def test_rows_in_another_order_and_rounded_otherwise_are_no_change(schema, rows, dtype, seed):
    first = rows.astype({"x": dtype, "y": dtype})
    second = first.sample(frac=1, random_state=seed)
    toward = np.random.default_rng(seed).choice([-99, 99], len(rows)).astype(dtype)
    second = second.assign(x=np.nextafter(second.x, toward), y=np.nextafter(second.y, toward))
    assert two_passes(schema, first, second) == [len(rows)] * 2


def test_a_table_that_dask_shuffles_in_every_pass_fits_as_in_pandas(rows):
    def anomaly(table):
        return table.assign(x=table.x - table.groupby("site").x.transform("mean"))

    table = rows.drop(columns="code")
    lazy = dd.from_pandas(table, npartitions=5).shuffle("site").map_partitions(anomaly)
    fits = [dstvc.fit(given, **MODEL, terms="S") for given in (lazy, anomaly(table))]
    assert_agree(*fits, at=panel())
