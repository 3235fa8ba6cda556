"""A fold's errors, and their pooling over the folds."""

import time

import numpy as np
import pandas as pd
from scipy.special import xlogy

from benchmarks.noise.scores import quietly


def score(fold):
    """Return mean losses: squared errors, or for counts Poisson deviances."""
    start = time.process_time()
    fit, told = quietly(fold.train, **fold.model)
    seconds, y = time.process_time() - start, np.ravel(fold.test[fold.model["y"]])
    held, counts = np.isfinite(y), fold.model.get("family") == "poisson"

    def loss(predicted):
        mean = np.ravel(predicted)
        losses = 2 * (xlogy(y, y / mean) - y + mean) if counts else (y - mean) ** 2
        return losses[held].mean()

    bounds = fit.interval(fold.test)
    inside = (np.ravel(bounds["lower"]) <= y) & (y <= np.ravel(bounds["upper"]))
    losses = {name: loss(one(fold.train, fold.test)) for name, one in fold.baselines.items()}
    losses = {"dstvc": loss(fit.predict(fold.test))} | losses
    figures = {"covered": inside[held].mean(), "edf / N": fit.edf / fit.nobs, "seconds": seconds}
    return held.sum(), 1 if counts else 0.5, losses, figures | {"warnings": len(told)}


def pooled(scores):
    """Return RMSE or mean deviance for each fold, and for all their rows together."""
    sizes, powers, *parts = zip(*scores, strict=True)
    losses, figures = map(pd.DataFrame, parts)
    for table in (losses, figures) if len(sizes) > 1 else ():
        table.loc["all"] = np.average(table, axis=0, weights=sizes)
    return pd.concat([losses ** powers[0], figures], axis=1)
