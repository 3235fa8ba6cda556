"""US production as a whole, where a saturated fit would lose the effect of employment."""

import pandas as pd

from benchmarks.baselines.questions import PRODUCTION
from benchmarks.noise.scores import quietly


def employment(folder):
    data = pd.read_parquet(folder / "us_production.parquet")
    fit = quietly(data, **PRODUCTION)[0]
    local = fit.coefficients(data).xs("lemp", axis=1, level=1)
    bounds = {"lowest local bound": local.lower.min(), "highest local bound": local.upper.max()}
    size = {"edf": fit.edf, "N": fit.nobs}
    return fit.fixed.loc[["lemp"], ["estimate", "std_error", "p_value"]].assign(**bounds, **size)
