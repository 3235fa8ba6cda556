"""Held-out error and time on four real panels, with default options."""

import argparse
import time
import warnings
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import xlogy

import dstvc
from dstvc import Cyclic, Linear


def sea(folder):
    source = Path(iris_sample_data.path)
    y = xr.load_dataset(source / "ostia_monthly.nc").surface_temperature
    index = xr.load_dataset(source / "SOI_Darwin.nc").SOI_Darwin
    months = y.time.values.astype("datetime64[M]").astype(index.time.dtype)
    data = xr.Dataset({"y": y, "index": ("time", index.sel(time=months).values)})
    held_out = np.arange(y.size).reshape(y.shape) * 2654435761 % 2**32 / 2**32 < 0.2
    data["held_out"] = y.dims, held_out
    axes = [Linear("time"), Cyclic("time", "year")]
    return data, {"x": ["index"], "space": ("longitude", "latitude"), "time": axes}


def beijing(folder):
    x = ["temperature", "dew_point", "wind_speed"]
    data = pd.read_parquet(folder / "beijing_air.parquet").dropna(subset=["ozone", *x])
    data = data.assign(
        y=np.sqrt(data.ozone), **{name: data[name] - data[name].mean() for name in x}
    )
    return data, {"x": x, "space": ("lon", "lat"), "time": [Linear("time"), Cyclic("time", "day")]}


def lucas(folder):
    data = pd.read_parquet(folder / "lucas_houses.parquet")
    x = {"area": np.log(data.living_area), "lot": np.log(data.lot_size), "age": data.age}
    data = data.assign(y=np.log(data.price), **{name: v - v.mean() for name, v in x.items()})
    axes = [Linear("sold"), Cyclic("sold", "year")]
    return data, {"x": list(x), "space": ("east", "north"), "time": axes}


def chicago(folder):
    data = xr.load_dataset(folder / "chicago_assaults.nc").rename(assaults="y")
    axes = [Linear("month"), Cyclic("hour", 24)]
    return data, {"x": ["previous"], "space": ("lon", "lat"), "time": axes, "family": "poisson"}


PANELS = {panel.__name__: panel for panel in (sea, beijing, lucas, chicago)}


def error(fit, data, model):
    """Return the held-out RMSE, or for counts the mean Poisson deviance."""
    y, mean = data.y.where(data.held_out), fit.predict(data)
    if model.get("family") == "poisson":
        return float((2 * (xlogy(y, y / mean) - y + mean)).mean())
    return float(np.sqrt(((y - mean) ** 2).mean()))


def score(name, folder):
    data, model = PANELS[name](folder)
    training = data.assign(y=data.y.where(~data.held_out))
    with warnings.catch_warnings(record=True) as caught:
        start = time.perf_counter()
        fit = dstvc.fit(training, "y", **model)
        seconds = time.perf_counter() - start
    found = f"{error(fit, data, model):.4f}"
    terms = fit.terms[fit.terms.selected]
    print(f"| {name} | {fit.nobs:,} | {found} | {seconds:.1f} s | {len(terms)} | {fit.edf:,.0f} |")
    for warning in caught:
        print("   ", warning.message)
    return fit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the panels' files are")
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS))
    arguments = parser.parse_args()
    print("| panel | N | held-out error | fit | terms | edf |\n|---|---|---|---|---|---|")
    for name in arguments.only:
        score(name, arguments.folder)


if __name__ == "__main__":
    main()
