"""Overdispersed counts with an exposure: cases in districts of unequal population."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import dstvc


def cases():
    """Return counts whose log rate has simulated coefficients, and their variance μ + 0.4 μ²."""
    panel = dstvc.simulate(
        sites=120, times=48, period=12, truth=("STc", "S", "LM"),
        mean=(-9.0, 0.3, -0.2), sd=(0.6, 0.3, 0.0),
    ).compute()  # fmt: skip
    random, beta = np.random.default_rng(0), panel["beta"]
    log_population = xr.DataArray(random.normal(9.5, 0.7, panel.sizes["site"]), dims="site")
    mean = np.exp(beta[0] + beta[1] * panel["x2"] + beta[2] * panel["x3"] + log_population)
    drawn = random.poisson(mean * random.gamma(1 / 0.4, 0.4, mean.shape))
    panel = panel.assign(cases=(mean.dims, drawn), log_population=log_population)
    return panel.rename(x2="heat", x3="rain", time="month")


def main(output):
    data = cases()
    fit = dstvc.fit(
        data,
        y="cases",
        x=["heat", "rain"],
        space=("east", "north"),
        time=[dstvc.Linear("month"), dstvc.Cyclic("month", 12)],
        offset="log_population",
        family="negative_binomial",
    )
    print(fit.summary())

    slope, truth = (
        fit.coefficients()["estimate"].sel(covariate="heat").values,
        data["beta"][1].values,
    )
    error = np.sqrt(np.mean((slope - truth) ** 2))
    print(f"\nRMSE of the slope: {error:.3f}, against its sd of {truth.std():.3f}")
    low, high = np.exp([slope.min(), slope.max()])
    print(f"A unit of heat multiplies the rate by {low:.2f} to {high:.2f}, depending on the place.")
    print(fit.diagnose(data).attrs["verdict"])

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.6), layout="constrained")
    fit.plot.map("heat", mute=True, ax=left)
    fit.plot.curve("Intercept", "month", ax=right)
    figure.savefig(output / "counts.png")
    print(f"The picture is {output / 'counts.png'}.")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    main(folder)
