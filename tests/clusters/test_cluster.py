import _thread
import logging
import os
import pickle
import signal
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pytest
import s3fs
import xarray as xr
from distributed import Client, Event, Future, worker_client

import dstvc
from dstvc.runtime.sharing import active_client
from tests.passes.stores import at_stage, hooked
from tests.store.panels import COARSE, MODEL, assert_agree, panel

pytestmark = pytest.mark.filterwarnings("error:Sending large graph")


@pytest.fixture(autouse=True)
def small_tiles(planned):
    planned(tile_bytes=2**10, read_waits=(0, 0, 0))


@pytest.fixture(scope="module")
def data():
    return panel()[["y", "x"]].drop_attrs()  # as in a table


@pytest.fixture(scope="module")
def reference(data):
    return dstvc.fit(data, **MODEL)


def gated(data, name):
    """Return the data with a chunk whose read, once armed, reports and then waits to go on."""

    def read(block, block_id=None):
        if block_id == (2, 1) and Event(f"{name} armed").is_set():
            Event(f"{name} reached").set()
            Event(f"{name} go").wait(300)
        return block

    data = data.chunk(site=6, time=9)
    return data.assign(y=data.y.copy(data=data.y.data.map_blocks(read, meta=np.empty((0, 0)))))


@pytest.fixture
def gate(request, client, caplog):
    """Return the name of a gate that is armed when the survey is over."""
    name = request.node.name

    def arm(record):
        if record.getMessage().startswith("Pass 1"):
            Event(f"{name} armed").set()
        return True

    logger = logging.getLogger("dstvc")
    logger.addFilter(arm)
    with caplog.at_level(logging.INFO, "dstvc"):
        yield name
    logger.removeFilter(arm)
    Event(f"{name} go").set()


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_cubes_and_tables_fit_on_separate_processes_as_on_threads(client, data, reference):
    table = data.to_dataframe().reset_index()
    for given in data, data.chunk(site=5, time=4), table, dd.from_pandas(table, npartitions=5):
        assert_agree(dstvc.fit(given, **MODEL), reference, at=data)
    with dask.config.set(scheduler="threads"):
        wanted = reference.interval(data).compute()
    xr.testing.assert_allclose(reference.interval(data).compute(), wanted, rtol=1e-9)


# Levels send a few sums for each site, which only a longer record outweighs. Its mesh is larger.
@pytest.mark.parametrize(
    ("noise", "shape", "share"), [("independent", (4000, 30), 1 / 4), ("auto", (1500, 72), 1 / 2)]
)
def test_a_coarse_mesh_gives_one_fit_and_sends_back_less_than_the_data(
    client, monkeypatch, noise, shape, share, planned
):
    planned(mesh_sums=2**10, tile_bytes=2**17, sample_cells=2000, preview_rows=2000)
    data, model = panel(*shape)[["y", "x"]], COARSE | {"options": dstvc.Options(noise=noise)}
    with dask.config.set(scheduler="threads"):
        reference = dstvc.fit(data, **model)
    sizes, result = [], dstvc.graphs.attempts.Attempt.on_cluster

    def measured(*arguments):
        found = result(*arguments)
        sizes.append(len(pickle.dumps(found)))
        return found

    monkeypatch.setattr("dstvc.graphs.attempts.Attempt.on_cluster", measured)
    fit = dstvc.fit(data.chunk(site=700, time=5), **model)
    assert len(sizes) >= 2
    assert max(sizes) < data.nbytes * share
    with dask.config.set(scheduler="threads"):
        assert_agree(fit, reference)


def test_a_fit_outlives_all_its_workers_on_ones_that_join_late(
    cluster, client, gate, data, reference, planned
):
    planned(graph_bytes=0)
    early = list(cluster.workers)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(copy_context().run, dstvc.fit, gated(data, gate), **MODEL)
        try:
            assert Event(f"{gate} reached").wait(300)
            for name in early:
                cluster.kill(name)
            assert not running.done()
            cluster.add_worker(), cluster.add_worker()
        finally:
            Event(f"{gate} go").set()
        fit = running.result(300)
    assert_agree(fit, reference)


@pytest.mark.parametrize("progress", [False, True])
def test_ctrl_c_cancels_the_work_and_leaves_the_client_usable(
    client, gate, data, reference, progress, request
):
    def interrupt():
        if Event(f"{gate} reached").wait(300):
            _thread.interrupt_main()

    def unfinished(dask_scheduler):
        return sum(
            t.state in ("waiting", "queued", "processing") for t in dask_scheduler.tasks.values()
        )

    # A background job starts with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    thread = threading.Thread(target=interrupt)
    thread.start()
    # The traceback stays, as it does in a console, and holds the futures.
    with pytest.raises(KeyboardInterrupt) as caught:
        dstvc.fit(gated(data, gate), **MODEL, progress=progress)
    thread.join()
    until(lambda: not client.run_on_scheduler(unfinished))
    Event(f"{gate} go").set()
    assert dstvc.fit(data, **MODEL).bic == pytest.approx(reference.bic)
    del caught


def test_a_bar_counts_the_steps_of_a_pass_on_a_cluster(client, data, monkeypatch):
    steps, update = [], dstvc.runtime.progress.tqdm.update

    def counted(bar, n=1):
        steps.append((bar.desc, n, bar.total))
        update(bar, n)

    monkeypatch.setattr(dstvc.runtime.progress.tqdm, "update", counted)
    dstvc.accumulate(data.chunk(site=8, time=6), **MODEL, progress=True)
    assert [step[1:] for step in steps if step[0] == "Surveying"] == [(1, 3)] * 3 + [(0, 3)]


def test_a_large_model_and_a_large_cube_stay_out_of_the_graph(client, planned):
    planned(tile_bytes=2**26)
    options = dstvc.Options(criterion=None, procedure="published")
    terms = {"Intercept": "LM", "x": ["space:time"]}
    with dask.config.set(scheduler="threads"):
        fit = dstvc.fit(panel(40, 24), **MODEL, terms=terms, options=options)
    assert len(pickle.dumps(fit)) > 5 * 2**20
    east, north, x = np.random.default_rng(0).random((3, 200_000))
    wide = xr.Dataset({"x": ("site", x)}, {"east": ("site", east), "north": ("site", north)})
    wide = wide.assign_coords(time=[0])
    lazy = fit.coefficients(), fit.coefficients(wide), fit.predict(wide), fit.sample(2, seed=0)
    for result in lazy:
        assert len(cloudpickle.dumps(dict(result.__dask_graph__()))) < 2**19
    sent = [key for key in client.futures if key.startswith("sent_to_the_client")]
    assert len(sent) < 12
    with dask.config.set(scheduler="threads"):
        wanted = fit.predict(wide).compute()
        with pytest.raises(ValueError, match="client_that_was_active"):
            lazy[2].compute()
    xr.testing.assert_allclose(lazy[2].compute(), wanted, rtol=1e-9)


def test_input_fit_and_fields_can_all_be_on_s3(client, s3, data, reference):
    where = {"storage_options": s3, "consolidated": False}
    data.chunk(site=12, time=9).to_zarr("s3://bucket/panel.zarr", **where)
    fit = dstvc.fit(xr.open_zarr("s3://bucket/panel.zarr", **where), **MODEL)
    assert_agree(fit, reference)
    for saved in reference, fit:
        saved.save("s3://bucket/fit.zarr", storage_options=s3)
    assert len(s3fs.S3FileSystem(**s3).ls("bucket/fit.zarr", refresh=True)) == 2
    loaded = dstvc.load("s3://bucket/fit.zarr", storage_options=s3)
    fields = loaded.coefficients()[["estimate", "std_error"]]
    fields.to_zarr("s3://bucket/fields.zarr", **where)
    with dask.config.set(scheduler="synchronous"):
        written = xr.open_zarr("s3://bucket/fields.zarr", **where).compute()
        xr.testing.assert_allclose(written, fit.coefficients()[list(fields)].compute(), rtol=1e-9)

    with pytest.raises(dstvc.InputError, match="not overwritten"):
        fit.save("s3://bucket/panel.zarr", storage_options=s3)


def test_faults_of_a_saved_fit_on_s3_name_it(s3, reference):
    for url in "s3://bucket/nothing.zarr", "s3://no-bucket/fit.zarr":
        with pytest.raises(dstvc.InputError, match=url):
            dstvc.load(url, storage_options=s3)
    with pytest.raises(dstvc.InputError, match=r"s3://no-bucket/fit\.zarr"):
        reference.save("s3://no-bucket/fit.zarr", storage_options=s3)
    files = s3fs.S3FileSystem(**s3)
    files.pipe_file("bucket/object", b"theirs")
    with pytest.raises(dstvc.InputError, match="not overwritten"):
        reference.save("s3://bucket/object", storage_options=s3)
    reference.save("s3://bucket/cut.zarr", storage_options=s3)
    files.rm_file(*files.glob("bucket/cut.zarr/*/posterior/mean/c.0"))
    with pytest.raises(dstvc.InputError, match=r"cut\.zarr.*mean/c\.0' is missing"):
        dstvc.load("s3://bucket/cut.zarr", storage_options=s3)


def test_an_unreadable_chunk_or_a_removed_store_on_s3_is_named(client, s3, data):
    where, files = {"storage_options": s3, "consolidated": False}, s3fs.S3FileSystem(**s3)
    data.chunk(site=12, time=9).to_zarr("s3://bucket/broken.zarr", **where)
    opened = xr.open_zarr("s3://bucket/broken.zarr", **where)
    files.pipe_file("bucket/broken.zarr/x/c/1/0", b"rubbish")
    with pytest.raises(dstvc.InputError, match=r"Chunk \(1, 0\) of 'x' in .*broken\.zarr"):
        dstvc.fit(opened, **MODEL)
    files.rm("bucket/broken.zarr", recursive=True)
    with pytest.raises(dstvc.InputError, match=r"broken\.zarr"):
        dstvc.fit(opened, **MODEL)


def test_fits_inside_tasks_finish_though_they_outnumber_the_threads(client, data):
    def fit_shifted(shift, seceded):
        with worker_client() if seceded else nullcontext():
            fit = dstvc.fit(data.assign(y=data.y + shift * data.x).chunk(), **MODEL, terms="LM")
        return fit.fixed["estimate"]["x"]

    futures = client.map(fit_shifted, range(4), [False, False, False, True])
    slopes = [future.result(timeout=120) for future in futures]
    with dask.config.set(scheduler="threads"):
        np.testing.assert_allclose(slopes, fit_shifted(0, False) + np.arange(4), rtol=1e-6)


@pytest.mark.parametrize("by_get", [False, True], ids=["client", "get"])
def test_a_client_that_is_not_the_default_runs_the_fit(cluster, data, by_get, planned):
    wanted, driver = dstvc.fit(data, **MODEL, terms="LM"), os.getpid()

    def away_from_the_driver(*_):
        assert os.getpid() != driver

    planned(graph_bytes=0)
    with (
        Client(cluster.address, set_as_default=False) as client,
        dask.config.set(scheduler=client.get if by_get else client),
    ):
        assert active_client() is client
        lazy = hooked(data, away_from_the_driver)
        assert_agree(dstvc.fit(lazy, **MODEL, terms="LM", progress=not by_get), wanted)


@pytest.mark.parametrize("times", [2, 6, 99])
def test_a_cluster_tries_a_read_again_and_then_names_the_chunk(
    client, data, times, tmp_path, monkeypatch
):
    # A release can reach the scheduler after the next try, which must read all the same.
    monkeypatch.setattr(Future, "release", lambda _: None)

    def hook(name, number):
        with open(tmp_path / f"{name}{number}", "a") as file:
            file.write(".")
            if (name, number) == ("x", (2, 1)) and file.tell() <= times:
                raise ConnectionResetError("the line dropped")

    lazy = hooked(data, hook)
    if times == 99:
        with pytest.raises(dstvc.InputError, match=r"Chunk \(2, 1\) of 'x'.*the line dropped"):
            dstvc.accumulate(lazy, **MODEL, terms="LM")
    else:
        assert dstvc.accumulate(lazy, **MODEL, terms="LM").nobs == data.y.count()
    reads = {file.name: file.stat().st_size for file in tmp_path.iterdir()}
    if times != 6:  # which outlasts Dask's own retries, and costs the pass
        assert reads.get("x(0, 0)", 0) <= (1 if times == 99 else 2)


def test_a_chunk_lost_between_passes_on_a_cluster_is_an_error(client, data, tmp_path):
    counts = data.assign(x=(3 * data.x).astype("int16")).chunk(site=12, time=9)
    counts.to_zarr(tmp_path / "panel.zarr", consolidated=False)
    with (
        at_stage("Pass 1", (tmp_path / "panel.zarr/x/c/1/1").unlink),
        pytest.raises(dstvc.InputError, match=r"^'x' in .*panel\.zarr changed between"),
    ):
        dstvc.fit(xr.open_zarr(tmp_path / "panel.zarr", consolidated=False), **MODEL)


def test_loaded_data_is_sent_once_and_stays_out_of_the_graph(
    client, tmp_path, monkeypatch, planned
):
    planned(tile_bytes=2**26)
    data = panel(sites=100, times=8000)[["y", "x"]]
    data.to_netcdf(tmp_path / "panel.nc")
    uploads, submit = [], client.submit

    def counted(*arguments, key):
        uploads.append(key not in client.futures and len(arguments[1]))
        return submit(*arguments, key=key)

    monkeypatch.setattr(client, "submit", counted)
    model = MODEL | {"time": dstvc.Linear("time", rank=4), "terms": "LM"}
    loaded = dstvc.accumulate(xr.load_dataset(tmp_path / "panel.nc"), **model)
    assert sum(uploads) == pytest.approx(data.y.nbytes + data.x.nbytes, rel=0.05)
    uploads.clear()
    with xr.open_dataset(tmp_path / "panel.nc") as waiting:
        assert dstvc.accumulate(waiting, **model).nobs == loaded.nobs == data.y.count()
    assert sum(uploads) < 0.05 * data.nbytes


def on_workers(client, statement, workers=None):
    client.run(exec, f"import dstvc, sys; {statement}", {}, workers=workers)


def test_a_worker_with_another_version_is_named(client, data):
    worker = min(client.nthreads())
    on_workers(client, "dstvc.__version__ = '0.0.9'", [worker])
    try:
        with pytest.raises(
            dstvc.InputError, match=rf"worker '{worker}', dstvc has the version 0.0.9"
        ):
            dstvc.fit(data, **MODEL)
    finally:
        on_workers(client, f"dstvc.__version__ = {dstvc.__version__!r}")


def test_another_version_is_refused_on_a_worker_that_joins_during_the_fit(client, data):
    change = "dstvc.runtime.cluster.VERSION = '0.0.9'"
    try:
        with (
            at_stage("Pass 1", lambda: on_workers(client, change)),
            pytest.raises(dstvc.InputError, match=r"a worker, dstvc has the version 0\.0\.9"),
        ):
            dstvc.fit(data, **MODEL)
    finally:
        on_workers(client, "dstvc.runtime.cluster.VERSION = dstvc.__version__")


def test_workers_that_are_all_paused_are_reported_and_waited_for(client, data, planned):
    def set_status(name, dask_worker):
        dask_worker.status = type(dask_worker.status)[name]

    def resume(message, *_):
        told.append(str(message))
        client.run(set_status, "running")

    told = []
    planned(worker_wait=0.02)
    client.run(set_status, "paused")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", dstvc.FitWarning)
            warnings.showwarning = resume
            assert dstvc.accumulate(data, **MODEL, terms="LM").nobs == data.y.count()
    finally:
        client.run(set_status, "running")
    assert len(told) == 1
    assert told[0].startswith("Every worker is paused for want of memory")
