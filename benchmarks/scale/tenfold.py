"""Tables that are no full grid of a few covariates, at a usual size and at ten times that."""

import dask.dataframe as dd
import numpy as np
import pandas as pd

import dstvc
from benchmarks.scale.measure import measured

SPACE = "east", "north"


def drawn(sites, site, time):
    """Return rows at these sites and times, with an intercept and a slope that vary."""
    random = np.random.default_rng(0)
    east, north = random.uniform(size=(2, sites))[:, site]
    x, noise = random.normal(size=(2, len(site)))
    y = np.sin(5 * east) + np.cos(6 * time / max(time.max(), 1)) + (1 + north) * x + noise
    return pd.DataFrame({"east": east, "north": north, "time": time, "x": x, "y": y})


def grid(sites, times):
    return drawn(sites, np.arange(sites).repeat(times), np.tile(np.arange(times), sites))


def stamps(rows):
    """100 sites, and a time of its own for each row."""
    random = np.random.default_rng(1)
    table = drawn(100, random.integers(100, size=rows), random.uniform(0, 1000, rows))
    return table, {"x": "x", "time": "time"}


def one_map(sites):
    return grid(sites, 1), {"x": "x"}


def levels(count):
    """600,000 rows with a category."""
    table, random = grid(1000, 600), np.random.default_rng(1)
    kind = random.integers(count, size=len(table))
    table["y"] += random.normal(size=count)[kind]
    table["kind"] = pd.Series(kind).map("kind {}".format)
    return table, {"x": ["x", "kind"], "time": "time"}


def covariates(count):
    """100,000 rows. Every covariate may vary, and all slopes but the first are constant."""
    table, random = grid(500, 200), np.random.default_rng(1)
    more = {f"x{k}": random.normal(size=len(table)) for k in range(1, count)}
    table["y"] += sum(more.values())
    return table.assign(**more), {"x": ["x", *more], "time": "time"}


# Each has a size between the two, where a hump would show.
TABLES = {
    "stamps": (stamps, [10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6]),
    "map": (one_map, [10**4, 3 * 10**4, 10**5]),
    "levels": (levels, [100, 300, 1000]),
    "covariates": (covariates, [2, 6, 20]),
}


def compared(name, client, folder):
    make, sizes = TABLES[name]
    seconds = {}
    for size in sizes:
        table, model = make(size)
        parts = dd.from_pandas(table, chunksize=500_000)
        parts.to_parquet(folder / str(size), write_index=False)
        del table, parts
        with measured(client) as cost:
            dstvc.fit(dd.read_parquet(folder / str(size)), "y", space=SPACE, **model)
        seconds[size], tenth = cost.seconds, seconds.get(size // 10)
        ratio = f"; {cost.seconds / tenth:.1f} × the time of a tenth" if tenth else ""
        print(f"{size:,}: {cost}{ratio}", flush=True)
