"""Panels that are hard for a solver, each beside a twin that is easy.

A twin has the same sites, times and coefficients, with white covariates, white noise and gaps at
random. Times are CPU seconds, with default options.
"""

import argparse
import time
import warnings

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import dstvc
from benchmarks.noise.designs import field

SIZES = {  # sites, times and the noise's variance
    "1e5": (250, 400, 1.0),
    "1e6": (1000, 1000, 1.0),
    "1e7": (5000, 2000, 1.0),
    "quiet": (250, 400, 0.01),
}
MODEL = {"y": "y", "x": ["x2", "x3"], "space": ("east", "north"), "time": "time"}
GAPS = 0.3


def drawn(size, **settings):
    (*shape, variance), truth = SIZES[size], ("ST_int", "ST_int", "S")
    panel = dstvc.simulate(*shape, period=None, truth=truth, dispersion=variance, **settings)
    return panel.compute()


def with_gaps(panel, cover):
    return panel.assign(y=panel.y.where(cover < np.quantile(cover, 1 - GAPS)))


def with_covariate(panel, name, values):
    change = panel.beta.sel(covariate=name, drop=True) * (values - panel[name])
    return panel.assign({"y": panel.y + change, name: values})


def at_random(panel):
    return with_gaps(panel, np.random.default_rng(0).random(panel.y.shape))


def twin(size):
    return at_random(drawn(size))


def clouds(size):
    panel = drawn(size)
    places = np.column_stack([panel.east, panel.north])
    cover = field(np.random.default_rng(0), places, panel.sizes["time"], 0.2, 0.0, 0.01)
    return with_gaps(panel, gaussian_filter1d(cover, 2))


def late(size):
    """The western half's records start late."""
    panel = drawn(size)
    missing = (panel.east < 0.5) & (panel.time < 2 * GAPS * panel.sizes["time"])
    return panel.assign(y=panel.y.where(~missing))


def front(size):
    """Records start the later, the further east they lie."""
    panel = drawn(size)
    return panel.assign(y=panel.y.where(panel.time >= 2 * GAPS * panel.sizes["time"] * panel.east))


def stations(size):
    """Each record has a span of its own, of at most 60% of the times."""
    panel = drawn(size)
    middle = panel.east.copy(data=np.random.default_rng(0).random(panel.sizes["site"]))
    return panel.assign(y=panel.y.where(abs(middle - panel.time / panel.sizes["time"]) < GAPS))


def weather(size):
    return at_random(drawn(size, noise="weather", covariates="weather"))


def indices(size):
    """Both covariates are series that all sites share, and the noise is weather."""
    panel = drawn(size, noise="weather")
    for seed, name in enumerate(MODEL["x"]):
        steps = np.random.default_rng(seed).normal(size=panel.sizes["time"])
        index = 0 * panel[name] + lfilter([np.sqrt(1 - 0.85**2)], [1, -0.85], steps)
        panel = with_covariate(panel, name, index)
    return at_random(panel)


def region(size):
    """One covariate is zero in the west."""
    panel = twin(size)
    return with_covariate(panel, "x2", panel.x2 * (panel.east > 0.6))


def snow(size):
    """One covariate is zero south of a line that moves with the seasons."""
    panel = twin(size)
    season = np.cos(8 * np.pi * panel.time / panel.sizes["time"])
    return with_covariate(panel, "x2", (panel.x2 / 2 + 3 * (panel.north - 0.5) + season).clip(0))


def weights(size):
    """Weights span twelve orders of magnitude, and have nothing to do with the noise."""
    panel = twin(size)
    powers = np.random.default_rng(1).uniform(-6, 6, panel.y.shape)
    return panel.assign(weight=(panel.y.dims, 10**powers))


PANELS = {
    one.__name__: one
    for one in (twin, clouds, late, front, stations, weather, indices, weights, region, snow)
}


def timed(panel):
    """Return a fit's CPU seconds, its first slope's RMSE, and whether it converged."""
    weight = "weight" if "weight" in panel else None
    with warnings.catch_warnings(action="ignore", category=dstvc.FitWarning):
        start = time.process_time()
        fit = dstvc.fit(panel.drop_vars("beta"), weights=weight, **MODEL)
        seconds = time.process_time() - start
    part = panel.isel(site=slice(250))
    error = (fit.coefficients(part).estimate - part.beta).sel(covariate="x2")
    return seconds, float(np.sqrt((error**2).mean())), fit.converged


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=SIZES, default=["1e5", "1e7", "quiet"])
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS)[1:])
    arguments = parser.parse_args()
    print("| cells | panel | fit | ÷ twin | RMSE | converged |\n|---|---|---|---|---|---|")
    for size in arguments.sizes:
        easy = None
        for name in "twin", *arguments.only:
            seconds, error, converged = timed(PANELS[name](size))
            easy = easy or seconds
            cells = size, name, f"{seconds:.1f} s", f"{seconds / easy:.1f}", f"{error:.3f}"
            print("|", " | ".join(cells), "|", converged, "|", flush=True)


if __name__ == "__main__":
    main()
