"""Labels with few yes/no answers, beside the maximum of the exact likelihood. The slope is 1."""

import warnings

import numpy as np
import pandas as pd
from scipy import optimize, special

import dstvc

# Each label's number of answers, in turn, the labels' sd, and the intercept.
CASES = {
    "2 answers": ([2], 1, 0),
    "5 answers": ([5], 1, 0),
    "20 answers": ([20], 1, 0),
    "2, 2, 4 and 40 answers": ([2, 2, 4, 40], 1, 0),
    "5 answers, sd 2.5": ([5], 2.5, 0),
    "20 answers, 4% yes": ([20], 1, -4),
}


def drawn(answers, sd, intercept, labels=2000):
    random, label = np.random.default_rng(0), np.arange(labels).repeat(np.resize(answers, labels))
    x, east, north = random.normal(size=(3, len(label)))
    eta = intercept + x + random.normal(0, sd, labels)[label]
    y = random.random(len(label)) < special.expit(eta)
    return pd.DataFrame({"y": y, "x": x, "east": east, "north": north, "label": label})


def by_dstvc(table):
    """Return the sd and the slope."""
    fit = dstvc.fit(
        table, "y", "x", space=("east", "north"), terms="LM", groups="label", family="binomial",
        options=dstvc.Options(noise="independent"),
    )  # fmt: skip
    assert fit.converged
    return fit.group_effects("label").attrs["sd"]["Intercept"], fit.fixed["estimate"]["x"]


def by_quadrature(table):
    nodes, masses = special.roots_hermitenorm(25)
    x, sign = table["x"].to_numpy()[:, None], np.where(table["y"], 1, -1)[:, None]
    starts = np.unique(table["label"], return_index=True)[1]

    def lost(given):
        sd, slope, intercept = given
        logs = np.add.reduceat(
            special.log_expit(sign * (intercept + slope * x + sd * nodes)), starts
        )
        return -special.logsumexp(logs, axis=1, b=masses).mean()

    return optimize.minimize(lost, [1, 1, 0], tol=1e-4).x[:2]


if __name__ == "__main__":
    warnings.simplefilter("ignore", dstvc.FitWarning)
    for name, case in CASES.items():
        table = drawn(*case)
        found = *by_dstvc(table), *by_quadrature(table)
        print("{}: sd {:.2f}, slope {:.2f}; exactly {:.2f}, {:.2f}".format(name, *found))
