"""Questions of real data whose answers are known, or can be checked. Each returns some figures."""

from itertools import combinations
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.noise.designs import draw, ensembles
from benchmarks.noise.scores import MODEL, quietly, recovery
from dstvc import Cyclic

LONLAT = "lon", "lat"


def significant(fit, name):
    return float((fit.coefficients().p_value.sel(covariate=name) < 0.05).mean())


def area_mean(folder, run):
    """Local warming on its own 21-year area mean, whose mean slope is about 1."""
    air = xr.load_dataset(Path(iris_sample_data.path) / "A1B_north_america.nc").air_temperature
    anomaly = air - air.mean("time")
    mean = anomaly.mean(["latitude", "longitude"]).rolling(time=21, center=True).mean()
    data = xr.Dataset({"y": anomaly, "mean": mean}).dropna("time")
    fit = quietly(data, "y", "mean", space=("longitude", "latitude"), time="time")[0]
    return {"mean slope": float(fit.coefficients().estimate.sel(covariate="mean").mean())}


def _trend_fit(temperature):
    data = xr.Dataset({"y": temperature, "decade": (temperature.year - 1974.5) / 10})
    return quietly(data, "y", "decade", space=LONLAT, time="year")[0]


def _runs(folder):
    return ensembles(folder).sel(year=slice(1950, 1999)).drop_vars("run")


def null_trend(folder, run):
    """The difference of two members of an ensemble has no trend. It takes every other cell."""
    members = _runs(folder)[run % 2, :, :, ::2, ::2]
    first, second = list(combinations(range(4), 2))[run // 2]
    return {"significant": significant(_trend_fit(members[first] - members[second]), "decade")}


def trend_map(folder, run):
    """One member's trends, in K a decade, against the mean trend of the other three."""
    members = _runs(folder)[0]
    decade = (members.year - 1974.5) / 10
    plain = (members * decade).sum("year") / (decade**2).sum()
    ours = _trend_fit(members[run]).coefficients().estimate.sel(covariate="decade").mean("year")
    maps = {"dstvc": ours.compute(), "least squares": plain[run]}
    others = plain.drop_isel(member=run).mean("member")
    errors = {
        f"{name}, RMSE": float(np.sqrt(((v - others) ** 2).mean())) for name, v in maps.items()
    }
    arctic = maps | {"the others": others}
    return errors | {
        f"{name}, Arctic": float(v.where(v.lat > 70).mean()) for name, v in arctic.items()
    }


def shifted_index(folder, run):
    """US rain on the Southern Oscillation index of some decades later."""
    data = xr.load_dataset(folder / "us_rain.nc")
    data["soi"] = data.soi.roll(time=12 * (20 + 17 * run))
    fit = quietly(data, "rain", "soi", space=LONLAT, time=["time", Cyclic("time", "year")])[0]
    return {"significant": significant(fit, "soi")}


def _placebo(data, site, time, source, run, y, x, **model):
    """Add another site's record of `source` as a covariate. No site keeps its own."""
    records = data.pivot(index=site, columns=time, values=source)
    order = records.index[np.random.default_rng(run).permutation(len(records))]
    other = data[site].map(dict(zip(order, np.roll(order, 1), strict=True)))
    rows = pd.MultiIndex.from_arrays([other, data[time]])
    return _judged(
        data.assign(placebo=records.stack().reindex(rows).to_numpy()), y, x, time=time, **model
    )


def _judged(data, y, x, **model):
    fit = quietly(data, y, [*x, "placebo"], **model)[0]
    return {
        "varying": float(fit.terms.query("covariate == 'placebo'").selected.any()),
        "significant": float(fit.fixed.p_value["placebo"] < 0.05),
    }


def cigarettes(folder, run):
    data = pd.read_parquet(folder / "us_cigarettes.parquet")
    return _placebo(
        data, "state", "year", "lprice", run, "lsales", ["lprice", "lndi"], space=LONLAT
    )


def production(folder, run):
    data, x = pd.read_parquet(folder / "us_production.parquet"), ["lpcap", "lpc", "lemp", "unemp"]
    return _placebo(data, "state", "year", "lemp", run, "lgsp", x, space=LONLAT)


def glasgow(folder, run):
    data = pd.read_parquet(folder / "glasgow_admissions.parquet")
    model = {"space": ("easting", "northing"), "family": "poisson", "offset": "logE"}
    return _placebo(data, "IZ", "year", "pm10", run, "observed", ["pm10", "jsa", "price"], **model)


def pm10(folder, run):
    """Another station's PM10 of the same day does tell, so the placebo is that of months later."""
    data = pd.read_parquet(folder / "german_pm10.parquet")
    records = data.pivot(index="day", columns="station", values="PM10").interpolate().bfill()
    records = records.iloc[:, np.random.default_rng(run).permutation(records.shape[1])]
    records.columns = np.roll(records.columns, 1)
    later = records.set_axis(np.roll(records.index, 60 + 12 * run)).stack()
    rows = pd.MultiIndex.from_frame(data[["day", "station"]])
    data = data.assign(placebo=later.reindex(rows).to_numpy())
    return _judged(data, "PM10", ["alt"], space=("x", "y"), time="date")


def elasticity(folder, run):
    """The price's constant slope with state and year effects, beside least squares."""
    data = pd.read_parquet(folder / "us_cigarettes.parquet")
    terms = {"Intercept": ["space", "year"], ...: "LM"}
    fit = quietly(data, "lsales", ["lprice", "lndi"], space=LONLAT, time="year", terms=terms)[0]
    values = data[["lsales", "lprice", "lndi"]]
    for key in "state", "year":
        values = values - values.groupby(data[key]).transform("mean")
    x, y = values[["lprice", "lndi"]], values.lsales
    bread = np.linalg.inv(x.T @ x)
    plain = bread @ (x.T @ y)
    scores = x.mul(y - x @ plain, axis=0).groupby(data.state).sum() @ bread
    return {
        "estimate": fit.fixed.estimate["lprice"],
        "standard error": fit.fixed.std_error["lprice"],
        "least squares": plain[0],
        "clustered error": float(np.linalg.norm(scores[0])),
    }


def trend_in_counts(folder, run):
    """The design `trend` for counts, with 20 to a cell in place of 3."""
    panel = draw("trend", run, folder, counts=0.3, typical=20)
    return recovery(quietly(panel, **MODEL, family="poisson")[0], panel)


# Each with its number of runs, or None for as many as the designs get.
QUESTIONS = {
    area_mean: 1,
    elasticity: 1,
    null_trend: 12,
    trend_map: 2,
    shifted_index: 3,
    trend_in_counts: None,
    cigarettes: None,
    production: None,
    glasgow: None,
    pm10: None,
}
