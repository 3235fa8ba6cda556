"""The plain baselines. Each returns its predictions for the test rows."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.interpolate import griddata
from scipy.spatial.distance import cdist


def least_squares(train, test, y, x):
    def columns(rows):
        return np.column_stack([np.ones(len(rows)), rows[x]])

    return columns(test) @ np.linalg.lstsq(columns(train), train[y])[0]


def last_value(train, test, y, site, time):
    return test[site].map(train.sort_values(time).groupby(site)[y].last()).to_numpy()


def daily_kriging(train, test, y, x, place, time, reach, nugget):
    """Universal kriging of each time by itself, with an exponential covariance."""
    found, days = np.empty(len(test)), train.groupby(time)
    for day, rows in test.groupby(time).indices.items():
        seen, new = days.get_group(day), test.iloc[rows]
        among, to_new = (
            (1 - nugget) * np.exp(-cdist(one[place], seen[place]) / reach) for one in (seen, new)
        )
        old_x, new_x = (np.column_stack([np.ones(len(one)), one[x]]) for one in (seen, new))
        precision = np.linalg.inv(among + nugget * np.eye(len(seen)))
        trend = np.linalg.solve(old_x.T @ precision @ old_x, old_x.T @ precision @ seen[y])
        found[rows] = new_x @ trend + to_new @ precision @ (seen[y] - old_x @ trend)
    return found


def interpolated(maps, method):
    """Fill each map of time × latitude × longitude from its own cells, the nearest if need be."""
    cells = np.stack(np.meshgrid(maps.latitude, maps.longitude, indexing="ij"), axis=-1)
    filled = maps.copy()
    for values in filled.values:
        for way in method, "nearest":
            seen = np.isfinite(values)
            values[~seen] = griddata(cells[seen], values[seen], cells[~seen], way)
    return filled


def mgcv(train, test, formula, family="gaussian"):
    """Fit `bam` in R. A column named `level` is a factor, whose new labels get no effect."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        train.to_csv(folder / "train.csv")
        test.to_csv(folder / "test.csv")
        script = Path(__file__).with_name("bam.R")
        subprocess.run(["Rscript", script, folder, formula, family], check=True)
        return np.fromfile(folder / "predictions.bin")
