"""Check what a paper would claim from a fit: simultaneous bounds, and averages."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import dstvc
from benchmarks.scale.measure import cluster
from benchmarks.scale.panels import INDEPENDENT, MODEL, VARIABLES, draw, stored


def coverage(runs, sites, times):
    """Return whether each true field lies within its bounds everywhere, as run × covariate.

    The first array is for simultaneous bounds, and the second for pointwise ones.
    """
    axes = [dstvc.Linear("time"), dstvc.Cyclic("time", 10)] if times > 20 else "time"
    truth = {} if times > 20 else {"period": None, "truth": ("ST", "ST_int", "LM")}
    covered = []
    for seed in range(runs):
        data = dstvc.simulate(sites, times, **truth, seed=seed).compute()
        fit = dstvc.fit(data, "y", ["x2", "x3"], space=("east", "north"), time=axes)
        for simultaneous in True, False:
            found = fit.coefficients(simultaneous=simultaneous).compute()
            inside = (found.lower <= data.beta) & (data.beta <= found.upper)
            covered.append(inside.all(["site", "time"]).values)
    return np.array(covered[::2]), np.array(covered[1::2])


def bounds(arguments):
    runs, sites, times = arguments.runs, arguments.sites, arguments.times
    print(f"{runs} panels of {sites} × {times}. Share whose whole field is within its 95% bounds:")
    for name, covered in zip(
        ["simultaneous", "pointwise"], coverage(runs, sites, times), strict=True
    ):
        shares = zip(["Intercept", "x2", "x3"], covered.mean(axis=0), strict=True)
        print(f"{name:13}", ", ".join(f"{covariate} {share:.0%}" for covariate, share in shares))


def trend(arguments):
    """Fit each run of the climate model alone. Runs of one ensemble differ by their weather."""
    every = slice(None, None, arguments.every)
    data = xr.load_dataset(arguments.path).sel(year=slice(1950, 1999)).isel(lat=every, lon=every)
    data["decade"] = (data.year - data.year.mean()) / 10
    area = np.cos(np.radians(data.lat))
    plain = data.temperature.weighted(area).mean(["lat", "lon"])
    plain = xr.cov(plain, data.decade, "year") / data.decade.var(ddof=1)
    found = np.empty((2, *plain.shape))
    for place in np.ndindex(plain.shape):
        run = data.isel(dict(zip(plain.dims, place, strict=True)))
        fit = dstvc.fit(
            run, "temperature", "decade", space=("lon", "lat"), time="year",
            terms={"Intercept": arguments.intercept, "decade": "S"},
        )  # fmt: skip
        mean = fit.average(weights="area").sel(covariate="decade")
        found[:, *place] = mean.estimate, mean.std_error
        print(
            f"run {run['run'].item()}: {mean.estimate:.4f} ± {mean.std_error:.4f} K a decade; "
            f"least squares on the area mean {plain[place]:.4f}",
            flush=True,
        )
    spread, errors = np.sqrt(found[0].var(axis=1, ddof=1).mean()), found[1]
    print(
        f"spread between runs of one ensemble {spread:.4f}; a run's standard error is "
        f"{errors.min() / spread:.2f} to {errors.max() / spread:.2f} times that"
    )


def speed(arguments):
    sites, times = arguments.sites, arguments.times
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, cluster():
        data = stored(draw(sites, times)[VARIABLES], Path(folder) / "panel.zarr")
        start = time.perf_counter()
        fit = dstvc.fit(data, **MODEL, options=INDEPENDENT)
        fitting = time.perf_counter() - start
        print(f"{sites:,} × {times:,} cells: the fit takes {fitting:.1f} s")
        west, north = (data.east < 0.5).compute(), data.north.compute()
        cases = {"all cells": {}, "two weighted regions": {"by": west, "weights": north}}
        for name, case in cases.items():
            start = time.perf_counter()
            fit.average(**case).compute()
            seconds = time.perf_counter() - start
            print(f"average over {name}: {seconds:.2f} s, {seconds / fitting:.2%} of the fit")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    cases = parser.add_subparsers(required=True)
    case = cases.add_parser("bounds", help="how often simultaneous bounds hold the whole truth")
    case.add_argument("--runs", type=int, default=100)
    case.add_argument("--sites", type=int, default=200)
    case.add_argument("--times", type=int, default=40)
    case.set_defaults(run=bounds)
    case = cases.add_parser("trend", help="a global trend's standard error, against other runs")
    case.add_argument("path", help="pcm_temperature.nc")
    case.add_argument("--every", type=int, default=1, help="keep every nth row and column")
    case.add_argument("--intercept", default="S", help="the intercept's preset")
    case.set_defaults(run=trend)
    case = cases.add_parser("speed", help="an average's time, against that of the fit")
    case.add_argument("--sites", type=int, default=5000)
    case.add_argument("--times", type=int, default=200_000)
    case.add_argument("--folder", help="where the store goes; by default it takes 11 GB")
    case.set_defaults(run=speed)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
