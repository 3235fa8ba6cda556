import logging
from collections import Counter
from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import dstvc
from dstvc.data.cube import Cube
from dstvc.errors import warn
from dstvc.plan import Plan
from dstvc.runtime.running import running
from tests.panels import MATRIX_FREE
from tests.passes.stores import netcdf_files
from tests.store.panels import COARSE, COARSE_MESH, MODEL, assert_agree, panel


@pytest.fixture(scope="module", params=["exact", "coarse"])
def case(request):
    """Return a panel, its model, and its fit as one tile. The tests then get about a dozen."""
    exact = request.param == "exact"
    data, model = (panel(), MODEL) if exact else (panel(sites=420, times=12), COARSE)
    data = data[["y", "x"]]
    with (sizes := Plan() if exact else COARSE_MESH).in_force():
        assert dstvc.accumulate(data, **model)._exact == exact
        reference = dstvc.fit(data, **model)
    with replace(sizes, tile_bytes=data.y.nbytes // 4).in_force():
        yield data, model, reference


def zarr_2(data, folder):
    data.chunk(site=len(data.site) // 3, time=5).to_zarr(folder, zarr_format=2)
    return xr.open_zarr(folder)


def sharded(data, folder):
    rows = len(data.site) // 6
    encoding = dict.fromkeys(data, {"chunks": (rows, 3), "shards": (3 * rows, 6)})  # noqa: RUF024
    data.to_zarr(folder, encoding=encoding, consolidated=False)
    return xr.open_zarr(folder, consolidated=False)


FORMS = {
    "in memory": lambda data, _: data,
    "one time each": lambda data, _: data.chunk(time=1),
    "one site each": lambda data, _: data.chunk(site=1),
    "one huge chunk": lambda data, _: data.chunk(-1),
    "time first": lambda data, _: data.transpose("time", "site").chunk(site=7, time=5),
    "each its own": lambda data, _: data.assign(y=data.y.chunk(time=2), x=data.x.T.chunk(site=9)),
    "zarr 2": zarr_2,
    "sharded zarr 3": sharded,
    "netcdf files": netcdf_files,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_chunks_and_the_order_of_dims_do_not_change_the_fit(case, form, tmp_path):
    data, model, reference = case
    with form(data, tmp_path) as given:
        assert_agree(dstvc.fit(given, **model), reference)


@pytest.mark.parametrize("coarse", [False, True], ids=["exact", "coarse"])
@MATRIX_FREE.in_force()
def test_chunks_do_not_change_a_fit_that_has_a_tail_and_a_category(coarse, planned):
    planned(mesh_sums=2**10 if coarse else 2**23, tile_bytes=2**26)
    data, model = panel(sites=420, times=12), COARSE | {"x": ["x", "soil"], "weights": "weight"}
    reference = dstvc.fit(data, **model)
    assert len(reference._model.posterior.draws)
    planned(tile_bytes=2**14)
    assert_agree(dstvc.fit(data.transpose().chunk(site=50, time=5), **model), reference)


def test_the_synchronous_scheduler_gives_the_bits_that_threads_give(case):
    data, model, _ = case
    fits = []
    for scheduler in "threads", "synchronous":
        with dask.config.set(scheduler=scheduler):
            fits.append(dstvc.fit(data.chunk(site=7, time=5), **model))
    assert fits[0].terms.equals(fits[1].terms)
    assert fits[0].fixed.equals(fits[1].fixed)


@pytest.mark.parametrize("chunks", [{"time": 1}, {"site": 3}, {"site": -1}], ids=str)
def test_a_pass_reads_each_chunk_once_in_tiles_of_a_good_size(case, chunks, caplog):
    data, model, _ = case
    reads, lazy = [], data.chunk(chunks)

    def read(block, name, block_id=None):
        reads.append((name, block_id))
        return block

    for name in "y", "x":
        lazy[name].data = lazy[name].data.map_blocks(read, name, meta=np.empty((0, 0)))
    with caplog.at_level(logging.INFO, "dstvc"):
        fit = dstvc.fit(lazy, **model, terms="S")
    passes = sum(message.startswith(("Surveying", "Pass")) for message in caplog.messages)
    assert set(Counter(reads).values()) == {passes}
    assert len(set(reads)) == 2 * lazy.y.data.npartitions
    assert passes == 2 or model is COARSE

    cube = Cube(lazy, fit._model.design.coding.schema, ["y", "x"])
    cells = dask.compute(*cube.tasks(lambda tile, _: np.prod(tile.shape), None))
    assert sum(cells) == data.y.size
    assert 4 <= len(cells) <= 18


def test_a_warning_points_at_the_caller_of_what_runs():
    with pytest.warns(dstvc.FitWarning) as caught:
        running()(warn)("Mind this.")
    assert caught[0].filename == __file__


def test_a_callback_of_the_users_sees_the_passes_and_ours_do_not_stay():
    tasks = []
    with Callback(posttask=lambda key, *_: tasks.append(key)):
        dstvc.fit(panel().chunk(), **MODEL, terms="LM", progress=True)
    assert sum("tile" in str(key) for key in tasks) >= 2
    assert not Callback.active
