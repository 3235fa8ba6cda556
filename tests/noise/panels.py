"""Panels with dependent noise, drawn without dstvc's own simulator."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import dstvc

MODEL = {"y": "y", "x": "x", "space": ("east", "north"), "time": "time"}
SMALL = MODEL | {
    "space": dstvc.Space("east", "north", rank=15),
    "time": dstvc.Linear("time", rank=8),
}
CELL = "site", "time"


class Draws:
    """Random fields on one set of sites and times."""

    def __init__(self, sites, times, seed=0):
        self.random, self.shape = np.random.default_rng(seed), (sites, times)
        self.east, self.north = self.random.uniform(size=(2, sites, 1))

    def field(self, rho=0.0, reach=0.0):
        """Return one of unit variance: AR(1) in time, and exponential in space."""
        shocks = self.random.normal(size=self.shape)
        shocks[:, 1:] *= np.sqrt(1 - rho**2)
        values = lfilter([1], [1, -rho], shocks)
        if reach:
            places = np.hstack([self.east, self.north])
            values = np.linalg.cholesky(np.exp(-cdist(places, places) / reach)) @ values
        return values

    def by_site(self):
        return self.random.normal(size=(self.shape[0], 1))

    def cube(self, **variables):
        coords = {"east": ("site", self.east[:, 0]), "north": ("site", self.north[:, 0])}
        values = {name: (CELL, v + np.zeros(self.shape)) for name, v in variables.items()}
        return xr.Dataset(values, coords | {"time": np.arange(self.shape[1])})


def regional(sites=40, times=30, seed=0):
    """Return a panel with all that a fit can learn: dependence, levels and uneven variances.

    `slope` is the true coefficient of x, and `null` has none.
    """
    draws = Draws(sites, times, seed)
    x, null, noise = (0.6 * draws.field(0.8, 0.3) + 0.8 * draws.field(0.8) for _ in range(3))
    noise = 0.5 * noise * np.exp(1.5 * (draws.north - 0.5)) + draws.by_site()
    slope = 1 + 0.5 * np.cos(np.pi * draws.east)
    return draws.cube(y=slope * x + noise, x=x, null=null, slope=slope)


def inflation(fit, name="x"):
    """Return φ of a coefficient's constant part."""
    return fit.nobs / fit.noise.effective_observations.sel(covariate=name).item()


def coverage(fit, data):
    """Return the share of the cells at which the interval for x holds its true slope."""
    found = fit.coefficients().sel(covariate="x")
    return float(((found.lower < data.slope) & (data.slope < found.upper)).mean())


def varying(fit, name="x"):
    return set(fit.terms.process[fit.terms.selected & (fit.terms.covariate == name)])
