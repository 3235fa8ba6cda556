"""Each question yields its folds: how to fit, what to predict, and the baselines' predictions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

from benchmarks import real
from benchmarks.baselines import plain
from dstvc import Cyclic

LONLAT = "lon", "lat"
PRODUCTION = {"y": "lgsp", "x": ["lpcap", "lpc", "lemp", "unemp"], "space": LONLAT, "time": "year"}


@dataclass
class Fold:
    """`test` has y where it is held out. A baseline is a function of the two parts."""

    train: object
    test: object
    model: dict
    baselines: dict


def by_fold(data, model, baselines):
    for fold in range(5):
        yield Fold(data[data.fold != fold], data[data.fold == fold], model, baselines)


def last_years(data, site, model):
    repeat = partial(plain.last_value, y=model["y"], site=site, time="year")
    for year in np.unique(data.year)[-5:]:
        yield Fold(data[data.year < year], data[data.year == year], model, {"last year": repeat})


def georgia(folder):
    data, x = pd.read_parquet(folder / "georgia.parquet"), ["PctFB", "PctBlack", "PctRural"]
    formula = "PctBach ~ s(X, Y, k=20) + " + " + ".join(f"s(X, Y, k=20, by={one})" for one in x)
    baselines = {
        "least squares": partial(plain.least_squares, y="PctBach", x=x),
        "mgcv": partial(plain.mgcv, formula=formula),
    }
    return by_fold(data, {"y": "PctBach", "x": x, "space": ("X", "Y")}, baselines)


def pm10(folder):
    data = pd.read_parquet(folder / "german_pm10.parquet")
    kriging = partial(
        plain.daily_kriging, y="PM10", x=["alt"],
        place=["x", "y"], time="day", reach=3e5, nugget=0.25
    )  # fmt: skip
    model = {"y": "PM10", "x": ["alt"], "space": ("x", "y"), "time": "date"}
    return by_fold(data, model, {"daily kriging": kriging})


def cigarettes(folder):
    model = {"y": "lsales", "x": ["lprice", "lndi"], "space": LONLAT, "time": "year"}
    return last_years(pd.read_parquet(folder / "us_cigarettes.parquet"), "state", model)


def production(folder):
    return last_years(pd.read_parquet(folder / "us_production.parquet"), "state", PRODUCTION)


def _influenza(folder):
    data = (
        pd.read_parquet(folder / "german_flu.parquet")
        .dropna()
        .rename(columns={"district": "level"})
    )
    model = {
        "y": "cases", "x": ["llag"], "space": ("x", "y"), "time": ["week", Cyclic("week", 52)],
        "offset": "logpop", "family": "poisson",
    }  # fmt: skip
    seasonal = (
        "cases ~ llag + offset(logpop) + s(x, y, k=50) + s(woy, bs='cc', k=12) + s(level, bs='re')"
    )
    # A smooth of the weeks helps in a new district, and harms a forecast. The better one counts.
    formulas = {"mgcv": seasonal, "mgcv with weeks": seasonal + " + s(week, bs='cr', k=30)"}
    mgcv = partial(plain.mgcv, family="poisson")
    return data, model, {name: partial(mgcv, formula=one) for name, one in formulas.items()}


def influenza_districts(folder):
    return by_fold(*_influenza(folder))


def influenza_year(folder):
    data, model, baselines = _influenza(folder)
    last = data.week > data.week.max() - 52
    yield Fold(data[~last], data[last], model, baselines)


def _sea(data, model, hidden, methods):
    baselines = {
        method: lambda train, test, method=method: plain.interpolated(train.y, method)
        for method in methods
    }
    train, test = data.assign(y=data.y.where(~hidden)), data.assign(y=data.y.where(hidden))
    return Fold(train, test, {"y": "y"} | model, baselines)


def sea_clouds(folder):
    """Clouds are white noise smoothed over 4 × 6 cells, and hide 40% of each kind of cell."""
    data, model = real.sea(folder)
    cover = gaussian_filter(np.random.default_rng(0).normal(size=data.y.shape), (0, 4, 6))
    yield _sea(data, model, data.y.copy(data=cover > np.quantile(cover, 0.6)), ["linear"])


def sea_regions(folder):
    data, model = real.sea(folder)
    for west in 210, 60, 325:
        hidden = (west <= data.longitude) & (data.longitude < west + 30)
        yield _sea(data, model, hidden, ["nearest", "linear"])


QUESTIONS = {
    one.__name__: one
    for one in (
        georgia, pm10, cigarettes, production, influenza_districts, influenza_year, sea_clouds,
        sea_regions,
    )
}  # fmt: skip
