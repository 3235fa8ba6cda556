"""A table of stations with a daily and a weekly cycle: when and where does wind clear the air?

The readings are made up here, so the fit can be held against the truth.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dstvc


def readings():
    """Return a row for each station and hour of four weeks, with a tenth of them lost."""
    random = np.random.default_rng(0)
    stations = pd.DataFrame(
        {"lon": random.uniform(4.6, 5.4, 25), "lat": random.uniform(51.9, 52.4, 25)}
    )
    hours = pd.DataFrame({"time": pd.date_range("2024-03-04", periods=28 * 24, freq="h")})
    table = stations.merge(hours, how="cross").sample(frac=0.9, random_state=0).sort_index()
    hour, weekend = table["time"].dt.hour, table["time"].dt.day_of_week >= 5
    rush = np.exp(-(((hour - 8) / 2) ** 2)) + 0.7 * np.exp(-(((hour - 18) / 2.5) ** 2))
    city = np.exp(-(((table["lon"] - 4.9) / 0.3) ** 2) - ((table["lat"] - 52.2) / 0.2) ** 2)
    table["wind"] = random.normal(0, 1.5, len(table))  # less its mean
    table["true_slope"] = -2 - 2 * city - np.cos(2 * np.pi * hour / 24)
    level = 25 + 10 * city + rush * (6 + 10 * city) - 5 * weekend
    table["no2"] = level + table["true_slope"] * table["wind"] + random.normal(0, 3, len(table))
    return table


def main(output):
    table = readings()
    fit = dstvc.fit(
        table,
        y="no2",
        x=["wind"],
        space=("lon", "lat"),
        time=[dstvc.Linear("time"), dstvc.Cyclic("time", "day"), dstvc.Cyclic("time", "week")],
    )
    print(fit.summary())

    slope = fit.coefficients(at=table)["estimate", "wind"]
    error = np.sqrt(((slope - table["true_slope"]) ** 2).mean())
    print(f"\nRMSE of the slope: {error:.3f}, against its sd of {table['true_slope'].std():.3f}")
    checks = fit.diagnose(table)
    print(checks.attrs["verdict"])

    figure, axes = plt.subplots(2, 2, figsize=(12, 7.5), layout="constrained")
    fit.plot.curve("Intercept", "time_week", ax=axes[0, 0])
    fit.plot.curve("wind", "time_day", ax=axes[0, 1])
    fit.plot.map("wind", at=table, ax=axes[1, 0])
    fit.plot.shares(ax=axes[1, 1])
    figure.savefig(output / "stations.png")
    fit.plot.residuals(checks)[0].figure.savefig(output / "stations-residuals.png")
    print(f"The pictures are stations.png and stations-residuals.png, in {output}.")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    main(folder)
