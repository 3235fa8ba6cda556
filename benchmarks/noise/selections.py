"""The paper's basic experiment, whose noise is independent."""

import numpy as np
import pandas as pd

import dstvc
from benchmarks.paper.basic import CASES, PERIOD, draw, is_true
from benchmarks.paper.panels import COVARIATES, fit_panel
from benchmarks.paper.published import PROCESSES

TERMS = pd.MultiIndex.from_product([COVARIATES, PROCESSES])


def selected(case, seed):
    fit = fit_panel(draw(case, seed), PERIOD, None, dstvc.Options())
    return fit.terms.set_index(["covariate", "process"]).selected[TERMS].to_numpy()


def selections(pool, runs):
    """Return the share of runs that select the least found true term, and the worst false one."""
    rows = {}
    for case in CASES:
        shares = np.mean(list(pool.map(selected, [case] * runs, range(runs))), axis=0)
        true = is_true(case).ravel()
        rows[case] = {"true, least": shares[true].min(), "false, most": shares[~true].max()}
    return pd.DataFrame(rows).T
