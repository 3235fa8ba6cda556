import shutil
from collections import Counter

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import xarray as xr

import dstvc
from dstvc.data.panel import observations_of
from dstvc.graphs.graph import run_pass
from dstvc.plan import Plan
from dstvc.runtime.progress import Progress
from tests.passes.stores import hooked, netcdf_files
from tests.store.panels import MODEL, panel


@pytest.fixture(autouse=True)
def pauses(monkeypatch, planned):
    """Return the pauses that were asked for, none of which is made. Each chunk is a tile."""
    asked = []
    monkeypatch.setattr("dstvc.graphs.faults.sleep", asked.append)
    planned(tile_bytes=2**10)
    return asked


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "panel.zarr"
    panel()[["y", "x"]].chunk(site=6, time=6).to_zarr(path, consolidated=False)
    return path, xr.open_zarr(path, consolidated=False)


@pytest.mark.parametrize(
    ("file", "place"), [("x/c/2/1", r"\(2, 1\) of 'x'"), ("east/c/3", r"\(3,\) of 'east'")]
)
def test_an_unreadable_chunk_is_named(stored, file, place):
    path, data = stored
    (path / file).write_bytes((path / file).read_bytes()[:-9])
    with pytest.raises(dstvc.InputError, match=rf"Chunk {place} in .*panel\.zarr cannot be read"):
        dstvc.fit(data, **MODEL)


def test_an_unreadable_chunk_of_data_opened_without_dask_is_named(stored):
    path, _ = stored
    (path / "x/c/2/1").write_bytes(b"rubbish")
    with pytest.raises(dstvc.InputError, match=r"Chunk \(2, 1\) of 'x' in .*panel\.zarr cannot"):
        dstvc.fit(xr.open_zarr(path, chunks=None, consolidated=False), **MODEL)


def test_a_store_that_is_gone_is_named(stored):
    path, data = stored
    shutil.rmtree(path)
    with pytest.raises(dstvc.InputError, match=r"panel\.zarr"):
        dstvc.fit(data, **MODEL)


def test_a_netcdf_file_that_is_gone_is_named(tmp_path):
    data = netcdf_files(panel()[["y", "x"]], tmp_path)
    data.close()
    (tmp_path / "06.nc").unlink()
    with data, pytest.raises(dstvc.InputError, match=r"Chunk \(0, 3\) of 'y'.*06\.nc") as caught:
        dstvc.fit(data, **MODEL)
    assert "positions [0:24, 6:8]" in str(caught.value)


def test_an_unreadable_partition_is_named(tmp_path):
    table = panel()[["y", "x"]].to_dataframe().reset_index()
    dd.from_pandas(table, npartitions=4).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    (tmp_path / "part.2.parquet").write_bytes(b"rubbish")
    with pytest.raises(dstvc.InputError, match=r"Partition 2 of the table cannot be read"):
        dstvc.fit(lazy, **MODEL)


def failing(times, chunks):
    """Return a panel whose given chunks of x fail so many times, and a count of all reads."""
    reads = Counter()

    def hook(name, number):
        reads[name, number] += 1
        if name == "x" and number in chunks and reads[name, number] <= times:
            raise ConnectionResetError("the line dropped")

    return hooked(panel()[["y", "x"]], hook), reads


@pytest.fixture(scope="module")
def reference():
    with Plan(tile_bytes=2**10).in_force():
        return dstvc.fit(failing(0, [])[0], **MODEL, terms="S")


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
@pytest.mark.parametrize("times", [1, 5])
def test_reads_that_fail_for_a_while_change_no_bit_of_the_fit(reference, scheduler, times):
    data, _ = failing(times, [(0, 0), (3, 2)] if times > 3 else list(np.ndindex(4, 3)))
    with dask.config.set(scheduler=scheduler):
        fit = dstvc.fit(data, **MODEL, terms="S")
    assert fit.fixed.equals(reference.fixed)
    assert fit.terms.equals(reference.terms)


def one_pass(data, function=lambda tile, _: tile.values["y"].size):
    schema = dstvc.accumulate(panel(), **MODEL, terms="LM")._design.coding.schema
    with dask.config.set(scheduler="synchronous"):
        return run_pass(observations_of(data, schema), function, None, sum, Progress(False), "")


@pytest.mark.parametrize("times", [1, 4])
@pytest.mark.parametrize("chunk", [(0, 0), (2, 1), (3, 2)])
def test_a_failed_read_repeats_no_other_tile(chunk, times, pauses):
    data, reads = failing(times, [chunk])
    assert one_pass(data) == data.y.size
    assert {count for (_, number), count in reads.items() if number != chunk} == {1}
    assert not pauses


@pytest.mark.parametrize("chunk", [(0, 0), (2, 1), (3, 2)])
def test_a_chunk_that_keeps_failing_is_named_without_reading_the_panel_again(chunk, pauses):
    data, reads = failing(99, [chunk])
    with pytest.raises(dstvc.InputError, match="ConnectionResetError: the line dropped") as caught:
        one_pass(data)
    assert str(caught.value).startswith(f"Chunk {chunk} of 'x' cannot be read")
    assert sum(pauses) == 5.25
    assert reads["x", chunk] == 9
    assert all(count == 1 for (_, number), count in reads.items() if number != chunk)


def test_a_tile_of_many_chunks_that_all_fail_at_first_is_read(planned):
    planned(tile_bytes=2**26)
    data, reads = failing(2, list(np.ndindex(4, 3)))
    assert one_pass(data) == data.y.size
    assert {(name, count) for (name, _), count in reads.items()} == {("y", 1), ("x", 3)}


def test_a_partition_that_fails_once_is_read_again():
    table, failed = panel()[["y", "x"]].to_dataframe().reset_index(), []

    def read(number):
        if number == 2 and not failed:
            failed.append(number)
            raise TimeoutError
        return table.iloc[number::4]

    assert one_pass(dd.from_map(read, range(4), meta=table.iloc[:0])) == len(table)
    assert failed


def test_a_fault_that_is_not_the_datas_is_raised_as_it_is_and_at_once():
    data, reads = failing(0, [])
    with pytest.raises(ZeroDivisionError):
        one_pass(data, lambda *_: 1 / 0)
    assert set(reads.values()) == {1}


def test_a_failure_that_no_chunk_explains_ends_after_a_few_attempts(monkeypatch):
    monkeypatch.setattr("dstvc.data.tile.Tile.read", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError, match="tried 4 times"):
        dstvc.fit(failing(0, [])[0], **MODEL)
