"""The compiled kernel gives the sums that NumPy gives, which other tests hold to the oracle."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dstvc
from dstvc.api import schema_of
from dstvc.bases.points import Cloud
from dstvc.data.panel import observations_of
from dstvc.model.noise import Sites
from dstvc.passes.compiled import compiles
from dstvc.passes.reader import Reader
from dstvc.passes.records import Records
from dstvc.passes.request import Request
from dstvc.passes.survey import survey_tile
from dstvc.runtime.progress import Progress
from tests.noise.panels import Draws


@pytest.mark.parametrize(
    ("shape", "more"),
    [((70, 1100), {"weights": "w", "offset": "o"}), ((600, 30), {})],
    ids=["long and weighted", "wide"],
)
def test_the_kernel_sums_what_numpy_does(shape, more, planned):
    draws = Draws(*shape)
    y, x, o = (np.where(draws.field() > 1.5, np.nan, draws.field()) for _ in range(3))
    x[3, 5], y[3, 5], o[3, 5] = 300, 0, 0  # a heavy cell
    data = draws.cube(y=y, x=x, o=o, w=np.exp(draws.field()) * (draws.field() < 1.5))
    data = data.assign(z=("site", draws.by_site()[:, 0])).astype("float32").transpose()
    axes = [dstvc.Linear("time", rank=8), dstvc.Cyclic("time", 7)]
    model = {"space": dstvc.Space("east", "north", rank=6), "time": axes, "terms": {"z": "LM"}}
    planned(mesh_sums=2**10)
    statistics = dstvc.accumulate(data, "y", ["z", "x"], **model, **more)
    design, random = statistics._design, draws.random
    panel = observations_of(data, design.coding.schema)
    (tile,) = [task.compute() for task in panel.tasks(lambda tile, _: tile, None)]
    clouds = [Cloud.of(points, np.ones(len(points))) for points in (tile.sites, tile.times)]
    level, precision = random.uniform(0.5, 2, (2, shape[0]))
    means = random.normal(size=(shape[0], 3))
    sites = replace(Sites.alike(clouds[0].points, 3), level=level, precision=precision)
    point, probe = random.normal(size=(2, design.layout.size))
    request = Request(
        design, None, point, sites=replace(sites, ridge=2.0, means=means), probe=probe
    )
    assert compiles(request, tile)

    found = []
    for cells in 2**30, 0:
        planned(compiled_cells=cells)
        reader = Reader(panel, design, statistics.nobs, Progress(False), clouds)
        first = reader.start(request)
        later, gram = reader.read(first.request_at(probe), first), first.problem.gram
        plain = reader.read(replace(first.request_at(probe), mesh=None), first)
        assert len(gram.margins) == 2
        found.append(
            [first.probed, first.score, first.sums.table, gram.border, gram.times(probe)]
            + [later.score, plain.score, plain.sums.table]
            + [first.totals[name] for name in sorted(first.totals)]
        )
    (probed, in_single), *sums = zip(*found, strict=True)
    assert_allclose(in_single, probed, atol=1e-5 * np.abs(probed).max())
    for ours, theirs in sums:
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize("dims", [("site", "time"), ("time", "site")])
@pytest.mark.parametrize("wild", [1e8, np.inf])
def test_the_kernel_surveys_what_numpy_does(dims, wild):
    draws = Draws(37, 50)
    y, x = (np.where(draws.field() > 1, np.nan, 1e6 + draws.field()) for _ in range(2))
    y[4], y[7, 9], x[7, 9], x[4, 0] = np.nan, 1e6, wild, np.inf
    data = draws.cube(y=y, x=x, event=draws.field() > 0, same=np.full(y.shape, 0.1))
    data = data.assign(z=("site", draws.by_site()[:, 0].astype("float32")), t=data.time % 7)
    data = data.transpose(*dims).map(lambda one: one.copy(data=np.ascontiguousarray(one)))
    names = ["x", "event", "z", "t"] + ["same"] * (wild < np.inf)
    data["event"] = data["event"].astype("int8")
    schema = schema_of(data, "y", names, ("east", "north"), "time", None, None, "gaussian")
    tile = observations_of(data, schema).tasks(lambda tile, _: tile, None)[0].compute()
    assert (Records.of(tile, schema) is None) == (wild == np.inf)

    ours, theirs = (survey_tile(tile, schema, compiled=one) for one in (True, False))
    assert ours.tally == theirs.tally
    assert_array_equal(ours.sites.counts, theirs.sites.counts)
    assert_array_equal(ours.times.counts, theirs.times.counts)
    assert ours.moments.keys() == theirs.moments.keys()
    for name, moments in theirs.moments.items():
        assert vars(ours.moments[name]) == pytest.approx(vars(moments), rel=1e-11, abs=0)
        assert_array_equal(ours.extremes[name].values, theirs.extremes[name].values)
        assert_array_equal(ours.extremes[name].counts, theirs.extremes[name].counts)


def test_the_kernel_loads_where_no_cache_can_be_written():
    pytest.importorskip("numba", "0.62", reason="the setting is newer")
    # This locator serves only code that is typed into IPython, so Numba finds no folder.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    program = "from dstvc.passes.kernel import sum_sites; print(sum_sites.stats.cache_path)"
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == "None"
