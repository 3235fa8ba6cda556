"""Six panels with a known slope, in weather-like or real noise: y = noise + β x + 0.5 null."""

from functools import cache

import numpy as np
import xarray as xr
from scipy.linalg import helmert
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

CELL = "site", "time"


def matern(places, reach):
    distance = np.sqrt(3) * cdist(places, places) / reach
    return (1 + distance) * np.exp(-distance)


def persistent(random, shape, rho):
    """Return AR(1) series of unit variance along the last axis."""
    white = random.normal(size=shape)
    white[..., 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], white)


def field(random, places, times, reach, rho, nugget=0.1):
    covariance = (1 - nugget) * matern(places, reach) + nugget * np.eye(len(places))
    return np.linalg.cholesky(covariance) @ persistent(random, (len(places), times), rho)


def regions(random, folder):
    places = random.uniform(size=(100, 2))
    return places, *(
        field(random, places, 30, 0.15, 0.8, 0.7) + random.normal(0, 0.7, (100, 1))
        for _ in range(3)
    )


def daily(random, folder):
    places = random.uniform(size=(100, 2))
    noise, x, null = (field(random, places, 365, 0.3, 0.7) for _ in range(3))
    return places, noise * (0.5 + places[:, 1:]), x, null


def index(random, folder):
    places = random.uniform(size=(200, 2))
    series = np.broadcast_to(persistent(random, (2, 1, 360), 0.85), (2, 200, 360))
    return places, field(random, places, 360, 0.3, 0.6), *series


@cache
def ensembles(folder):
    return xr.load_dataset(folder / "pcm_temperature.nc").temperature


def planted(random, folder):
    """Contrasts between an ensemble's members hold weather, and no forced signal."""
    south, west = random.integers(64 - 30), random.integers(128)
    box = ensembles(folder).isel(
        ensemble=random.integers(2),
        member=random.permutation(4),
        lat=south + np.arange(0, 30, 3),
        lon=(west + np.arange(0, 36, 3)) % 128,
    )
    contrasts = helmert(4) @ box.transpose("member", "lat", "lon", "year").values.reshape(4, -1)
    contrasts = (contrasts / contrasts.std(axis=1, keepdims=True)).reshape(3, 120, -1)
    north, east = np.divmod(np.arange(120), 12)
    return np.column_stack([east / 11, north / 9]), *contrasts


def trend(random, folder):
    places, noise, _, null = planted(random, folder)
    return places, noise, np.broadcast_to(np.linspace(-0.5, 0.5, 110), noise.shape), null


DESIGNS = {
    "regions": regions,
    "daily": daily,
    "moving": daily,
    "index": index,
    "planted": planted,
    "trend": trend,
}
NEED_DATA = "planted", "trend"


def slope(random, east, north, advance=0.0):
    angle, phase = random.uniform(0, 2 * np.pi, 2)
    return 1 + 0.7 * np.sin(5 * (east * np.cos(angle) + north * np.sin(angle)) + phase + advance)


def draw(name, seed, folder=None, *, clouds=0.0, counts=None, typical=np.e):
    """Return a panel with its true `beta`. `counts` have the mean typical · exp(counts · y)."""
    random = np.random.default_rng([seed, list(DESIGNS).index(name)])
    places, noise, x, null = DESIGNS[name](random, folder)
    steps = noise.shape[1]
    advance = np.linspace(0, 4 * (name == "moving"), steps)
    beta = slope(random, places[:, :1], places[:, 1:], advance)
    y, constant = noise + beta * x + 0.5 * null, 0.5
    if counts:
        y = random.poisson(typical * np.exp(counts * y)).astype(float)
        beta, constant = counts * beta, counts * constant
    if clouds:
        cover = gaussian_filter1d(field(random, places, steps, 0.2, 0.0, 0.01), 2)
        y = np.where(cover > np.quantile(cover, 1 - clouds), np.nan, y)
    return xr.Dataset(
        {"y": (CELL, y), "x": (CELL, x), "null": (CELL, null), "beta": (CELL, beta)},
        {"east": ("site", places[:, 0]), "north": ("site", places[:, 1]), "time": np.arange(steps)},
        {"constant": constant},
    )
