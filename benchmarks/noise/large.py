"""A large panel of weather from Zarr, on two workers of 2 GB."""

import tempfile
from pathlib import Path

import numpy as np

import dstvc
from benchmarks.noise.designs import slope
from benchmarks.noise.scores import MODEL, quietly, recovery
from benchmarks.scale.measure import cluster, measured
from benchmarks.scale.panels import stored


def weather(sites, times, seed):
    """Return the design `daily` at any size, lazily, with a level for each site."""
    drawn = dstvc.simulate(
        sites, times, period=None, truth="LM", mean=(0, 0, 0.5), dtype="float32", seed=seed,
        noise={"uneven": 1, "levels": 0.7}, covariates="weather",
    )  # fmt: skip
    beta = slope(np.random.default_rng(seed), drawn.east, drawn.north).astype("float32")
    panel = drawn[["y"]].assign(y=drawn.y + beta * drawn.x2, x=drawn.x2, null=drawn.x3, beta=beta)
    return panel.assign_attrs(constant=0.5)


def large(sites, times, seed=0):
    with tempfile.TemporaryDirectory() as folder, cluster() as client:
        panel = stored(weather(sites, times, seed), Path(folder) / "weather.zarr")
        with measured(client) as cost:
            fit, told = quietly(panel, **MODEL)
        part = panel.isel(site=slice(5000), time=slice(None, None, max(times // 20, 1))).compute()
        print(fit.summary(), *told, cost, recovery(fit, part), sep="\n")
