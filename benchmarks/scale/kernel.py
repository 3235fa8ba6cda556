"""What a worker's arithmetic costs for a cell of one tile, with the data already in memory."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

import dstvc
from benchmarks.scale.panels import MODEL, VARIABLES, draw
from dstvc.bases.laying import plan_mesh
from dstvc.bases.points import Cloud
from dstvc.data.panel import observations_of
from dstvc.graphs.checksums import checksummer
from dstvc.model.noise import Sites
from dstvc.passes.request import Request
from dstvc.passes.sums import sum_tile
from dstvc.passes.survey import survey_tile


def nanoseconds(function, tile, *arguments, repeats=3):
    function(tile, *arguments)
    start = time.thread_time()
    for _ in range(repeats):
        function(tile, *arguments)
    return (time.thread_time() - start) / repeats / np.prod(tile.shape) * 1e9


def kernel(client, folder):
    """A tile of 625 × 4,000 cells, with the bases and the mesh of the case `tall`."""
    data = draw(5000, 4000)[VARIABLES]
    stamps = np.arange(40_000)
    spread = data.isel(time=slice(400)).assign_coords(time=np.linspace(0, 39_999, 400).astype(int))
    design = dstvc.accumulate(
        spread, **MODEL | {"time": [dstvc.Linear("time", rank=64), MODEL["time"][1]]}
    )._design
    schema = design.coding.schema
    panel = observations_of(data.isel(site=slice(625)), schema)
    tile = panel.tasks(lambda tile, _: tile, None)[0].compute()
    times = np.column_stack([axis.positions(stamps) for axis in schema.axes])
    clouds = (
        Cloud.of(p, np.ones(len(p))) for p in (np.column_stack([data.east, data.north]), times)
    )
    mesh = plan_mesh(design.bases, *clouds, 2 * 10**8, 6)
    point = 1e-3 * np.random.default_rng(0).normal(size=design.layout.size)
    first = Request(design, mesh, point, sites=Sites.alike(tile.sites, 3), probe=point)
    later = replace(first, mesh=None, probe=None)
    jobs = {"checksums": (checksummer(panel),), "survey": (survey_tile, schema)}
    without = {survey_tile: survey_tile.__wrapped__, sum_tile: sum_tile.__wrapped__}
    compiled = partial(survey_tile, compiled=True)
    jobs["survey, compiled"] = compiled, schema
    without[compiled] = partial(survey_tile.__wrapped__, compiled=True)
    for name, request in ("sums", first), ("refining", later):
        jobs[f"{name}, NumPy"] = sum_tile, request
        jobs[f"{name}, compiled"] = sum_tile, replace(request, compiled=True)
    found = {name: [] for name in jobs}
    for swaps in {}, without:
        # Room that an earlier task has made may still be there.
        client.restart()
        for name, (function, *arguments) in jobs.items():
            task = swaps.get(function, function), client.scatter(tile), *arguments
            found[name].append(client.submit(nanoseconds, *task, pure=False).result())
    for name, (kept, bare) in found.items():
        print(f"{name}: {kept:.0f} ns a cell, and {bare:.0f} without room on the heap")
