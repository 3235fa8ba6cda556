"""Real polygons: where in the United States has income caught up since 1950?

Income per head in 48 states, from the US Bureau of Economic Analysis, comes with libpysal.
"""

import sys
from pathlib import Path

import geopandas
import libpysal
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dstvc

MODEL = {"y": "income", "x": "decade", "space": "geometry", "time": "year"}
ALBERS = 5070  # the usual equal-area projection of these states


def incomes():
    """Return a row for each state and year. Income is 100 × its log, less the states' median."""
    states = geopandas.read_file(libpysal.examples.get_path("us48.shp")).set_crs(4326)
    states = states.rename(columns={"STATE_NAME": "state", "SUB_REGION": "division"})
    dollars = pd.read_csv(libpysal.examples.get_path("usjoin.csv"), index_col="Name")
    points = 100 * np.log(dollars.loc[:, "1950":].rename(columns=int))
    table = (points - points.median()).stack().rename_axis(["state", "year"])
    table = table.reset_index(name="income")
    table["decade"] = (table["year"] - table["year"].mean()) / 10
    return states[["state", "division", "geometry"]].to_crs(ALBERS).merge(table)


def main(output):
    table = incomes()
    fit = dstvc.fit(table, **MODEL, terms="S")
    print(fit.summary())

    divisions = fit.average(table, by="division").xs("decade", axis=1, level="covariate")
    divisions = divisions.sort_values("estimate")[["estimate", "lower", "upper"]]
    print("\nGain on the median state, in percent a decade:", divisions.round(2), sep="\n")
    divisions.to_csv(output / "income-divisions.csv")
    last = table[table["year"] == 2009]
    trends = fit.coefficients(last, simultaneous=True).xs("decade", axis=1, level="covariate")
    last.join(trends).to_file(output / "income-states.gpkg")

    print("\nRMSE in four held-out periods:")
    for name, terms in ("one trend", {"Intercept": "S", ...: "LM"}), ("local trends", "S"):
        scores = dstvc.cross_validate(table, **MODEL, terms=terms, by="periods", folds=4)
        print(f"{name}:", *scores["rmse"].round(1))

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(12, 4.4), width_ratios=[2, 1], layout="constrained"
    )
    fit.plot.map("decade", simultaneous=True, ax=left).set_axis_off()
    left.set_title("Trend of income per head against the median state, 1950 to 2009")
    reach = divisions["upper"] - divisions["estimate"]
    right.errorbar(divisions["estimate"], divisions.index, xerr=reach, fmt="o", markersize=4)
    right.axvline(0, color="0.5", linewidth=0.8)
    right.set(title="Census divisions, 95% intervals", xlabel="percent a decade")
    figure.savefig(output / "income.png")
    print(f"The picture is income.png, beside the two tables, in {output}.")


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    main(folder)
