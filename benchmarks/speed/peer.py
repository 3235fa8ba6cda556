"""CPU seconds beside mgcv on six panels, with default options. Run it on one core.

Both get the same table, with times as numbers.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd
import xarray as xr

import dstvc
from benchmarks import real


def table(data, x, space, linear, cycle, period):
    """Return the observed rows under the names that both fits use."""
    if isinstance(data, xr.Dataset):
        data = data[["y", *x]].to_dataframe().reset_index()
    axes = {"east": data[space[0]], "north": data[space[1]]}
    axes |= {"time": in_days(data[linear]), "cycle": in_days(data[cycle]) % period}
    return data[["y", *x]].assign(**axes).dropna(), period


def in_days(values):
    if values.dtype.kind != "M":
        return values
    return ((values - values.min()) / pd.Timedelta(days=1)).round(9)


def sparse(folder):
    panel = xr.load_dataset(folder / "simulated_500x200.nc")
    panel = panel.assign(y=panel.y.where(panel.order < 50_000))
    return table(panel, ["x2", "x3"], ("east", "north"), "time", "time", 20)


def hourly(folder):
    panel = xr.load_dataset(folder / "simulated_194x60x24.nc")
    return table(panel, ["x2", "x3", "x4", "x5"], ("east", "north"), "time", "hour", 24)


def training(name, folder):
    data, model = real.PANELS[name](folder)
    return data.assign(y=data.y.where(~data.held_out)), model["x"], model["space"]


def sea(folder):
    data, x, space = training("sea", folder)
    data = data.assign_coords(time=12 * data.time.dt.year + data.time.dt.month)
    return table(data, x, space, "time", "time", 12)


def beijing(folder):
    data, x, space = training("beijing", folder)
    return table(data.assign(hour=data.time.dt.hour), x, space, "time", "hour", 24)


def lucas(folder):
    return table(*training("lucas", folder), "sold", "sold", 365.25)


def chicago(folder):
    data, x, space = training("chicago", folder)
    return table(data, x, space, "month", "hour", 24)


PANELS = {panel.__name__: panel for panel in (sparse, hourly, sea, beijing, lucas, chicago)}
ON_THE_GLOBE = "sea", "beijing", "chicago"


def ours(name, rows, period, family):
    space = dstvc.Space("east", "north", geographic=name in ON_THE_GLOBE)
    axes = [dstvc.Linear("time"), dstvc.Cyclic("cycle", period)]
    with warnings.catch_warnings(action="ignore", category=dstvc.FitWarning):
        start = time.process_time()
        dstvc.fit(rows, "y", list(rows.columns[1:-4]), space=space, time=axes, family=family)
        return time.process_time() - start


def theirs(rows, period, family):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        rows.to_csv(path, index=False)
        script = Path(__file__).with_suffix(".R")
        command = "Rscript", script, path, family, str(period), *rows.columns[1:-4]
        return float(subprocess.check_output(command, text=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the panels' files are")
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS))
    arguments = parser.parse_args()
    print("| panel | N | dstvc | mgcv | mgcv ÷ dstvc |\n|---|---|---|---|---|")
    for name in arguments.only:
        rows, period = PANELS[name](arguments.folder)
        family = "poisson" if name == "chicago" else "gaussian"
        own, peer = ours(name, rows, period, family), theirs(rows, period, family)
        print(
            f"| {name} | {len(rows):,} | {own:.1f} s | {peer:.1f} s | {peer / own:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
