"""What lazy results cost: a series, a map, draws, and writing estimates with standard errors.

The model is fitted to 5,000 sites × 2,000 times, and evaluated at finer times.
"""

import argparse
import tempfile
import time
from contextlib import nullcontext
from functools import partial
from itertools import count
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import xarray as xr

import dstvc
from benchmarks.scale.measure import cluster
from benchmarks.scale.panels import MODEL, VARIABLES, draw

SITES, TIMES = 5000, 2000


def seconds(work, *arguments):
    """Return the CPU time of this process and its workers."""

    def so_far():
        workers = psutil.Process().children(recursive=True)
        return time.process_time() + sum(sum(one.cpu_times()[:2]) for one in workers)

    start = so_far()
    work(*arguments)
    return so_far() - start


def grid(cells):
    sites = draw(SITES, TIMES).coords.to_dataset()[["east", "north"]]
    return sites.assign_coords(time=np.linspace(0, TIMES - 1, int(cells) // SITES))


def selections(fit, at):
    """Each time is the better of three, and includes building the lazy result.

    Every run has places of its own, so that it finds nothing that the model kept from another.
    """
    draws, slope = partial(fit.sample, 100, seed=0), {"covariate": 1}
    results = {
        "one coefficient": (fit.coefficients, slope),
        "all coefficients": (fit.coefficients, {}),
        "100 draws of one": (draws, slope),
    }
    places = {"series": {"site": 1234}, "map": {"time": at.sizes["time"] // 3}}

    shifts = (1e-9 * step for step in count(1))

    def computed(result, at, selection):
        shift = next(shifts)
        at = at.assign_coords(east=at.east + shift, time=at.time + shift)
        return seconds(lambda: result(at).isel(selection).compute())

    for name, (result, which) in results.items():
        computed(result, at.isel(site=0, time=0), which)  # what a model works out once
        for kind, place in places.items():
            after = min(computed(result, at, which | place) for _ in range(3))
            before = min(computed(result, at.isel(place), which) for _ in range(3))
            print(f"{name}, a {kind}: selected {after:.2f} s, through at= {before:.2f} s")
    listed = {"site": [3, 1234, 4000]}
    after = computed(fit.coefficients, at, slope | listed)
    before = computed(fit.coefficients, at.isel(listed), slope)
    print(f"one coefficient, a list of sites, once: {after:.2f} s, through at= {before:.2f} s")
    print(f"sample(100) has {len(fit.sample(100, at).data.dask):,} tasks")


def writing(fit, at):
    fields = fit.coefficients(at)[["estimate", "std_error"]]
    random = da.random.default_rng(0)
    noise = fields.copy(
        data={n: random.random(v.shape, chunks=v.chunks) for n, v in fields.items()}
    )

    def write(data: xr.Dataset):
        with tempfile.TemporaryDirectory() as folder:
            data.to_zarr(folder, consolidated=False)

    ours, floor = seconds(write, fields), seconds(write, noise)
    print(f"writing: {ours:.1f} s, and random arrays {floor:.1f} s: {ours / floor:.2f} times")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--select", type=float, default=1e9, help="cells to select from, or 0")
    parser.add_argument("--write", type=float, default=1e8, help="cells to write, or 0")
    parser.add_argument("--store", type=Path, help="where to keep the fit between runs")
    parser.add_argument("--cluster", action="store_true", help="two workers, in place of threads")
    arguments = parser.parse_args()
    if arguments.store and arguments.store.exists():
        fit = dstvc.load(arguments.store)
    else:
        fit = dstvc.fit(draw(SITES, TIMES)[VARIABLES].compute(), **MODEL)
        if arguments.store:
            fit.save(arguments.store)
    with cluster() if arguments.cluster else nullcontext():
        for measure, cells in (selections, arguments.select), (writing, arguments.write):
            if cells:
                measure(fit, grid(cells))


if __name__ == "__main__":
    main()
