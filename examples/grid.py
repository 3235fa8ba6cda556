"""From scattered sites onto a new grid: coefficients, predictions and their uncertainty."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import dstvc


def main(output):
    panel = dstvc.simulate(sites=200, times=30, period=None, truth=("ST", "ST_int", "LM")).compute()
    training, held_out = panel.isel(site=slice(20, None)), panel.isel(site=slice(20))
    fit = dstvc.fit(training, y="y", x=["x2", "x3"], space=("east", "north"), time="time")
    print(fit.summary())

    bounds = fit.interval(held_out)
    inside = (bounds["lower"] <= held_out["y"]) & (held_out["y"] <= bounds["upper"])
    print(f"\nAt 20 sites left out, 95% intervals cover {inside.values.mean():.1%}")

    # The grid reaches past the unit square that the sites lie in. It needs the coordinates and
    # the covariates, which may be constants, and no response.
    steps = np.linspace(-0.2, 1.2, 57)
    grid = xr.Dataset({"x2": 1.0, "x3": 0.0}, {"north": steps, "east": steps, "time": [5, 15, 25]})
    result = fit.interval(grid, kind="mean").assign(prediction=fit.predict(grid)).compute()
    result.to_zarr(output / "grid.zarr", mode="w", consolidated=False)

    figure = plt.figure(figsize=(11, 7.5), layout="constrained")
    top, bottom = figure.subfigures(2)
    fit.plot.map("x2", at=grid, time=[5, 15, 25], mute=True, ax=top.subplots(1, 3))
    middle = result.sel(time=15)
    maps = {
        "prediction": middle["prediction"],
        "width of its 95% interval": middle.upper - middle.lower,
    }
    for ax, (name, values) in zip(bottom.subplots(1, 2), maps.items(), strict=True):
        values.plot(ax=ax, x="east", cmap="viridis", center=False, cbar_kwargs={"label": name})
        ax.plot(training["east"], training["north"], "w.", markersize=3)
        ax.set_aspect("equal")
    figure.savefig(output / "grid.png")
    print(f"The predictions are in grid.zarr and the picture is grid.png, in {output}.")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    main(folder)
