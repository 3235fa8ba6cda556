"""Sales in six towns, with a slope that varies within each, fitted together and apart."""

import numpy as np
import pandas as pd

from benchmarks.noise.scores import quietly


def sales(apart, seed, count=1800):
    random = np.random.default_rng(seed)
    town, (east, north) = random.integers(6, size=count), random.normal(0, 2, (2, count))
    x, beta = random.normal(size=count), 1 + np.sin(east / 2 + town)
    y = np.cos(north / 2) + beta * x + random.normal(0, 0.3, count)
    places = {"east": east + town % 3 * apart, "north": north + town // 3 * apart * 17 / 15}
    return pd.DataFrame({"y": y, "x": x, "beta": beta, "town": town, **places})


def _slope(rows):
    fit = quietly(rows, "y", "x", space=("east", "north"))[0]
    return fit.coefficients(rows).xs("x", axis=1, level=1)


def towns(apart, seed=3):
    data = sales(apart, seed)
    together, alone = _slope(data), pd.concat([_slope(rows) for _, rows in data.groupby("town")])
    ours, theirs = (np.sqrt(np.mean((one.estimate - data.beta) ** 2)) for one in (together, alone))
    covered = ((together.lower < data.beta) & (data.beta < together.upper)).mean()
    return {"dstvc": ours, "each town alone": theirs, "covered": covered}
