"""What the checksums of a pass cost, beside reading the data and beside the cheapest pass.

    python -m benchmarks.checksums

Figures are CPU nanoseconds for each cell or row, on one thread, and the least of three runs.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import xarray as xr

import dstvc
from dstvc.data.panel import observations_of
from dstvc.fitting.surveying import survey_of
from dstvc.graphs.checksums import checksummer
from dstvc.runtime.progress import Progress

MODEL = {"y": "y", "x": ["x2", "x3"], "space": ("east", "north"), "time": "time", "terms": "S"}


def cube(sites, times):
    random = np.random.default_rng(0)
    values = random.standard_normal((3, sites, times), np.float32)
    values[0][random.random((sites, times)) < 0.1] = np.nan
    variables = {n: (("site", "time"), v) for n, v in zip(("y", "x2", "x3"), values, strict=True)}
    places = {name: ("site", random.random(sites)) for name in ("east", "north")}
    return xr.Dataset(variables, places | {"time": np.arange(times)})


def stores(folder):
    data = cube(2000, 4000)
    for name, dims in ("sites first", ("site", "time")), ("time first", ("time", "site")):
        data.transpose(*dims).chunk(site=1000, time=2000).to_zarr(folder / name, consolidated=False)
        yield f"Zarr, {name}", xr.open_zarr(folder / name, consolidated=False), data.y.size
    rows = cube(2000, 1000).to_dataframe().reset_index()
    dd.from_pandas(rows, npartitions=4).to_parquet(folder / "rows")
    yield "Parquet", dd.read_parquet(folder / "rows"), len(rows)


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def timed(tile, function):
    return seconds(function, tile)


def main():
    schema = dstvc.accumulate(cube(20, 20), **MODEL)._design.coding.schema
    print("| data | checksums | reading | the survey, with both |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        for name, data, cells in stores(Path(folder)):
            panel = observations_of(data, schema)
            runs = [
                (
                    sum(dask.compute(*panel.tasks(timed, checksummer(panel)))),
                    seconds(dask.compute, *panel.tasks(lambda *_: None, None)),
                    seconds(partial(survey_of, previewed=False), panel, Progress(False)),
                )
                for _ in range(3)
            ]
            figures = " | ".join(f"{1e9 * least / cells:.0f}" for least in np.min(runs, axis=0))
            print(f"| {name} | {figures} |")


if __name__ == "__main__":
    main()
