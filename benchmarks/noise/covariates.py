"""Covariates as users have them, which are seldom anomalies, on 80 sites × 240 months."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import dstvc
from benchmarks.noise.designs import CELL, field, slope

SITES, TIMES = 80, 240
KINDS = "anomaly", "seasonal", "raw", "elevation", "staggered", "one date", "random walk"


def draw(kind, random):
    """Return the places, the covariate and the noise."""
    places, month = random.uniform(size=(SITES, 2)), np.arange(TIMES)
    east, north = places.T[:, :, None]
    weather = partial(field, random, places, TIMES)
    x, noise = weather(0.3, 0.7), weather(0.3, 0.7)
    if kind in ("seasonal", "raw"):
        x += 3 * (0.5 + north) * np.cos(np.pi * month / 6) + 12 * north * (kind == "raw")
        noise += 2 * (1 + east) * np.cos(np.pi * month / 6 - 0.5)
    elif kind == "elevation":
        x = np.repeat(x[:, :1], TIMES, axis=1)
    elif kind == "staggered":
        x, noise = month > random.uniform(0, 1.5 * TIMES, east.shape), weather(0.15, 0.9, 0.5) / 2
    elif kind == "one date":
        x = (month > 0.6 * TIMES) & (random.random(east.shape) < 0.5)
        noise = weather(0.15, 0.9, 0.5) / 2
    elif kind == "random walk":
        x, noise = (weather(0.2, 0.0, 0.5).cumsum(axis=1) / 8 for _ in range(2))
    return places, 1.0 * x, noise


def fitted(places, x, y, beta, axes):
    """Return the slope's selected processes, and the share of the cells that it covers."""
    coords = {"east": ("site", places[:, 0]), "north": ("site", places[:, 1])}
    data = xr.Dataset({"x": (CELL, x), "y": (CELL, y)}, coords | {"time": np.arange(TIMES)})
    with warnings.catch_warnings(action="ignore", category=dstvc.FitWarning):
        fit = dstvc.fit(data, "y", "x", space=("east", "north"), time=axes)
    found = fit.coefficients().sel(covariate="x").transpose(*CELL)
    terms = set(fit.terms.process[fit.terms.selected & (fit.terms.covariate == "x")])
    return terms, np.mean((found.lower.values < beta) & (beta < found.upper.values))


def score(kind, seed):
    random = np.random.default_rng([seed, 100 + KINDS.index(kind)])
    places, x, noise = draw(kind, random)
    axes = [dstvc.Linear("time")]
    if kind in ("seasonal", "raw"):
        axes.append(dstvc.Cyclic("time", 12, name="season"))
    false, covered = fitted(places, x, noise + x, 1, axes)
    row = {"constant, called varying": bool(false), "constant, covered": covered}
    wave = slope(random, places[:, :1], places[:, 1:])
    drift = 1 + 0.5 * np.sin(np.linspace(0, 5, TIMES) + random.uniform(0, 2 * np.pi))
    for name, process, beta in ("map", "space", wave), ("drift", "time", drift):
        terms, covered = fitted(places, x, noise + beta * x, beta, axes)
        row[f"{name}, found"] = process in terms
        row[f"{name}, covered"] = covered
        row[f"{name}, other terms"] = bool(terms - {process})
    return row


def covariates(pool, runs):
    found = {kind: pool.map(partial(score, kind), runs) for kind in KINDS}
    return 100 * pd.DataFrame({kind: pd.DataFrame(rows).mean() for kind, rows in found.items()}).T
