"""The simulated panels, their stores, and how well a fit recovers their truth."""

import numpy as np
import xarray as xr

import dstvc

TRUTH = "STc_int", "ST_int", "S"
TRUE_TERMS = {
    "Intercept": {"space", "time", "time_24", "space:time", "space:time_24"},
    "x2": {"space", "time", "space:time"},
    "x3": {"space"},
}
VARIABLES = ["y", "x2", "x3"]
MODEL = {
    "y": "y",
    "x": ["x2", "x3"],
    "space": ("east", "north"),
    "time": [dstvc.Linear("time"), dstvc.Cyclic("time", 24)],
}
INDEPENDENT = dstvc.Options(noise="independent")


def draw(sites, times, **settings):
    defaults = {"period": 24, "truth": TRUTH, "missing": 0.1, "dtype": "float32"}
    return dstvc.simulate(sites, times, **defaults | settings)


def stored(data, path, **settings):
    data.to_zarr(path, consolidated=False, **settings)
    return xr.open_zarr(path, consolidated=False)


def recovery(fit, panel, true_terms=TRUE_TERMS):
    """Return RMSE and coverage at 500 sites and five stretches of time, and the wrong terms."""
    length = panel.sizes["time"]
    starts = np.linspace(0.05 * length, 0.9 * length, 5).astype(int)
    times = np.unique((starts[:, None] + np.arange(48)) % length)
    part = panel.isel(site=slice(500), time=times)
    found = fit.coefficients(part)[["estimate", "lower", "upper"]].compute()
    beta = part.beta.compute()
    rmse = np.sqrt(((found.estimate - beta) ** 2).mean(["site", "time"])).values
    covered = ((found.lower <= beta) & (beta <= found.upper)).mean(["site", "time"]).values
    terms = fit.terms
    true = np.array(
        [row.process in true_terms.get(row.covariate, ()) for row in terms.itertuples()]
    )
    return (
        f"RMSE {', '.join(f'{value:.4f}' for value in rmse[:3])}; "
        f"cover {', '.join(f'{value:.1%}' for value in covered[:3])}; "
        f"{(terms.selected & ~true).sum()} false and {(~terms.selected & true).sum()} missed terms"
    )
