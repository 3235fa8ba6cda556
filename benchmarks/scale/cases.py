"""Each case takes a client and an empty folder, and prints what it measured."""

import time
import warnings
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import xarray as xr

import dstvc
from benchmarks.noise import large
from benchmarks.noise.scores import MODEL as WEATHER
from benchmarks.scale import kernel, tenfold
from benchmarks.scale.measure import floor, measured
from benchmarks.scale.panels import (
    MODEL,
    TRUE_TERMS,
    VARIABLES,
    draw,
    recovery,
    stored,
)
from dstvc import Cyclic, Linear, Space


def cube(sites, times, client, folder):
    panel = draw(sites, times)
    data = stored(panel[VARIABLES], folder / "panel.zarr")
    read = floor(client, data)
    with measured(client) as cost:
        fit = dstvc.fit(data, **MODEL)
    print(f"{sites:,} × {times:,}: floor {read:.2f} s; fit {cost.seconds / read:.1f} × floor")
    print(cost, recovery(fit, panel), sep="\n")
    print("; ".join(f"{name} {seconds:.1f}" for name, seconds in cost.stages))


def weather(client, folder, sites=5000, times=40_000):
    """Weather for noise and covariates, sites' levels and variances, and 30% under clouds."""
    panel = large.weather(sites, times, 0)[["y", "x", "null"]]
    sky = dstvc.simulate(
        sites,
        times,
        period=None,
        truth="LM",
        mean=[0],
        sd=[1],
        noise="weather",
        dtype="float32",
        seed=1,
    )
    sky = sky.y.variable
    clear = sky < float(sky[:, :1000].compute().quantile(0.7))
    data = stored(panel.assign(y=panel.y.where(clear)), folder / "panel.zarr")
    read = floor(client, data)
    with measured(client) as cost:
        fit = dstvc.fit(data, **WEATHER)
    seen = fit.nobs / data.y.size
    print(f"{seen:.0%} seen: floor {read:.2f} s; fit {cost.seconds / read:.1f} × floor")
    print(cost, fit.terms.query("selected")[["covariate", "process"]].to_numpy().tolist(), sep="\n")
    print("; ".join(f"{name} {seconds:.1f}" for name, seconds in cost.stages))


def rows(client, folder, count=10**7, partitions=20):
    """Each row has a place and a time of its own."""

    def beta(frame):
        wave = np.sin(6 * frame.east + frame.time / 700) * np.cos(5 * frame.north)
        daily = np.cos(frame.time * 2 * np.pi / 24) * frame.east
        return np.stack([1 + wave + daily, 2 + wave * frame.north, frame.east - 1])

    def partition(number, size=count // partitions):
        random = np.random.default_rng(number)
        frame = pd.DataFrame(random.uniform(size=(size, 3)), columns=["east", "north", "time"])
        frame["time"] *= 2000
        x = np.vstack([np.ones(size), random.normal(size=(2, size))])
        y = (beta(frame) * x).sum(axis=0) + random.normal(size=size)
        return frame.assign(**dict(zip(VARIABLES, np.float32([y, *x[1:]]), strict=True)))

    dd.from_map(partition, range(partitions)).to_parquet(folder / "rows", write_index=False)
    with measured(client) as cost:
        fit = dstvc.fit(dd.read_parquet(folder / "rows"), **MODEL)
    new = partition(partitions, 5000)
    error = fit.coefficients(new)["estimate"].to_numpy() - beta(new).T
    print(f"{count:,} scattered rows: {cost}\nRMSE {np.sqrt((error**2).mean(axis=0)).round(4)}")


def many(client, folder):
    """Ten covariates, and three axes on one hourly coordinate."""
    truth = ["STc_int", "ST_int", "S", "STc", "ST", *["LM"] * 6]
    panel = draw(1000, 10_000, truth=truth, mean=[1] * 11, sd=[1] * 11)
    data = stored(panel.drop_vars(["beta", "tau2", "covariate"]), folder / "panel.zarr")
    model = MODEL | {"x": list(panel.covariate.values[1:])}
    model["time"] = [*MODEL["time"], Cyclic("time", 168)]
    with measured(client) as cost:
        fit = dstvc.fit(data, **model)
    true = TRUE_TERMS | {"x4": {"space", "time", "time_24"}, "x5": {"space", "time"}}
    print(f"10 covariates, 3 axes, 10⁷ cells: {cost}", recovery(fit, panel, true), sep="\n")


def holes(client, folder):
    """The western sites start halfway through. Errors are over all cells, the hole's too."""
    panel = draw(5000, 2000)
    seen = (panel.east > 0.4).chunk(site=panel.y.chunks[0]) | (panel.time >= 1000)
    data = panel[VARIABLES].assign(y=panel.y.where(seen))
    data = stored(data, folder / "panel.zarr")
    with measured(client) as cost:
        fit = dstvc.fit(data, **MODEL)
    print(f"10⁷ cells with a hole: {cost}", recovery(fit, panel), sep="\n")


def plain(sites, times, client, folder):
    """The whole Gram matrix of one set of columns, by margins and by forming Z."""
    data = stored(draw(sites, times)[VARIABLES], folder / "panel.zarr")
    model = MODEL | {"space": Space("east", "north", rank=30)}
    model["time"] = [Linear("time", rank=16), Cyclic("time", 24, spectrum="positive")]
    floor(client, data)  # so that neither way pays for the workers' first read
    with measured(client) as ours:
        statistics = dstvc.accumulate(data, **model)
        gram = statistics._problem.gram
        groups = [block.ravel() for block in gram.layout.numbers]
        margins = np.block([[gram.block(a, b) for b in groups] for a in groups])

    design = statistics._design
    sites = design.bases.at_sites(np.column_stack([data.east, data.north]))
    positions = [axis.positions(data.time.values) for axis in design.coding.schema.axes]
    times = da.from_array(design.bases.at_times(np.column_stack(positions)))
    x = da.stack([da.ones_like(data.y.data), data.x2.data, data.x3.data], axis=-1)
    x = (x * data.y.notnull().data[..., None] / design.size).rechunk((5, -1, -1))
    z = x[..., None, None] * da.from_array(sites, (5, -1))[:, None, None, :, None]
    z = (z * times[None, :, None, None, :]).reshape(-1, len(margins))
    with measured(client) as theirs:
        formed = da.tensordot(z, z, (0, 0)).compute()
    print(
        f"{data.y.size:,} cells, {len(margins):,} columns: {ours.seconds:.2f} s by margins, "
        f"{theirs.seconds:.0f} s by forming Z: {theirs.seconds / ours.seconds:.0f} ×. "
        f"They differ by {np.abs(formed - margins).max() / margins.max():.0e} of the largest entry"
    )


def workers(client, folder):
    """The passes, and a bare matrix product, on two workers and then on one."""
    data = stored(draw(5000, 20_000)[VARIABLES], folder / "panel.zarr")

    def products():
        square = np.ones((1000, 1000))
        return sum((square @ square)[0, 0] for _ in range(5))

    found = {}
    for count in 2, 1:
        client.cluster.scale(count)
        while len(client.nthreads()) != count:
            time.sleep(0.1)
        with measured(client) as fit:
            dstvc.fit(data, **MODEL)
        with measured(client) as bare:
            dask.compute([dask.delayed(products, pure=False)() for _ in range(16)])
        found[count] = np.array([sum(fit.passes), bare.seconds])
    print("One worker to two: passes {:.2f} ×, bare products {:.2f} ×".format(*found[1] / found[2]))


def chunks(client, folder):
    """One panel, stored as people have it."""
    whole = draw(2000, 2000)[VARIABLES].compute()
    for start in range(0, 2000, 20):
        whole.isel(time=slice(start, start + 20)).to_netcdf(folder / f"{start:04}.nc")

    def written(path, version=3, **encoding):
        return stored(whole, path, encoding=dict.fromkeys(VARIABLES, encoding), zarr_format=version)

    joined = {"coords": "minimal", "compat": "override", "data_vars": "minimal"}
    layouts = {
        "good chunks": partial(written, chunks=(1000, 2000)),
        "one time step each": partial(written, chunks=(2000, 1)),
        "one site each": partial(written, chunks=(1, 2000)),
        "a single chunk": partial(written, chunks=(2000, 2000)),
        "Zarr 2": partial(written, version=2, chunks=(1000, 2000)),
        "sharded Zarr 3": partial(written, chunks=(250, 250), shards=(1000, 2000)),
        "100 netCDF files": lambda _: xr.open_mfdataset(sorted(folder.glob("*.nc")), **joined),
    }
    good = None
    for number, (name, make) in enumerate(layouts.items()):
        opened = make(folder / f"{number}.zarr")
        read = floor(client, opened, repeats=1)
        with measured(client) as cost:
            dstvc.fit(opened, **MODEL)
        good = good or (read, cost.seconds)
        expected = good[1] + len(cost.passes) * (read - good[0])
        print(
            f"{name}: floor {read:.1f} s, fit {cost.seconds:.1f} s in {len(cost.passes)} passes; "
            f"{cost.seconds / expected:.1f} × the fit of good chunks plus what the reads lose"
        )


def scheduler(client, folder, count=10_000):
    """The scheduler's pace, on tasks that do nothing."""
    with measured(client) as cost:
        client.gather(client.map(abs, range(count)))
    print(f"{count / cost.seconds:,.0f} empty tasks a second")


def counts(client, folder):
    """Counts against a Gaussian response with the same coefficients."""
    costs = {}
    for family in "gaussian", "poisson":
        panel = draw(5000, 20_000, family=family, mean=(-1, 0.6, -0.15), sd=(0.3, 0.6, 0.3))
        data = stored(panel[VARIABLES], folder / f"{family}.zarr")
        with measured(client) as costs[family]:
            fit = dstvc.fit(data, **MODEL, family=family)
        print(f"10⁸ cells, {family}: {costs[family]}", recovery(fit, panel), sep="\n")
    print(f"Counts take {costs['poisson'].seconds / costs['gaussian'].seconds:.1f} × as long")


def finer(client, folder):
    """An intercept finer than the bases, beside smooth covariates with constant coefficients."""
    for length in 120, 240, 480:
        panel = draw(5000, length, truth="LM", mean=(0,), sd=(0,), missing=0)
        east, north = panel.east.chunk(site=panel.y.chunks[0]), panel.north
        share = (panel.time / length).variable.to_base_variable().chunk(time=panel.y.chunks[1])
        x2 = np.sin(7 * east + 9 * share) + np.cos(5 * north)
        x3 = np.cos(4 * north - 13 * share) * (1 + east)
        fine = np.sin(90 * east + 40 * np.sin(3 * north)) * np.cos(300 * share)
        y = panel.y + np.sin(5 * east) * np.cos(6 * share) + 0.5 * fine + 2 * x2 - 0.5 * x3
        data = xr.Dataset({"y": y, "x2": x2, "x3": x3}).astype("float32")
        data = stored(data.chunk(panel.y.chunksizes), folder / f"{length}.zarr")
        with warnings.catch_warnings(record=True):
            fit = dstvc.fit(data, **MODEL)
        false = fit.terms.query("selected and covariate != 'Intercept'")
        slopes = fit.coefficients(data.isel(site=slice(500), time=slice(0, None, length // 100)))
        spread = slopes.estimate.std(["site", "time"]).values[1:]
        print(
            f"N = {fit.nobs:,}: {len(false)} false terms; the constant slopes vary with sd "
            f"{spread.round(3)}; converged: {fit.converged}"
        )


CASES = {
    "tall": partial(cube, 5000, 40_000),
    "wide": partial(cube, 1_000_000, 200),
    "1e7": partial(cube, 5000, 2000),
    "1e8": partial(cube, 5000, 20_000),
    "1e9": partial(cube, 5000, 200_000),
    "plain-exact": partial(plain, 1000, 1000),
    "plain": partial(plain, 3000, 1000),
    **{name: partial(tenfold.compared, name) for name in tenfold.TABLES},
} | {
    case.__name__: case
    for case in (
        kernel.kernel,
        weather,
        rows,
        many,
        holes,
        workers,
        chunks,
        scheduler,
        counts,
        finer,
    )
}
