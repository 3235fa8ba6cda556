"""How well a model fits: its likelihood and its deviance."""

import numpy as np

from dstvc.fitting.outcome import Outcome
from dstvc.model.design import Design


def goodness(design: Design, outcome: Outcome, logdet: float) -> tuple[float, float, float]:
    """Return l less its constant, the deviance, and that of the model without covariates.

    Sites' levels, curves and groups are integrated out of l. The deviances take no account of the
    sites' variances.
    """
    solution, now, sites, sums = (
        (outcome.intercept or outcome.selected).solution,
        outcome.now,
        outcome.sites,
        outcome.sums,
    )
    penalty, of_levels, uneven = solution.ridge @ solution.estimate**2, 0.0, 0.0
    if sites is not None and sums is not None:
        logdet += np.log1p(sums.weight / sites.ridge).sum()
        of_levels = sites.ridge * float(sites.level @ sites.level) if sites.has_levels else 0.0
        uneven = 0.5 * float(sums.count @ np.log(sites.precision))
    of_levels += (of_effects := now.penalty_at(outcome.mean))
    if design.family.linear:
        deviance = solution.residual - penalty - of_effects
        if sites is not None and sums is not None:
            deviance = np.sum(sums.squares / sites.precision)
        loglik = solution.problem.loglik(logdet, solution.residual) + uneven
        return loglik, max(deviance, 0.0), outcome.variation

    totals, scale = now.totals, now.request.families[0].scale
    objective = now.objective() + now.promised(solution.mean - now.coefficients) + of_levels / 2
    deviance = totals["deviance"] - 2 * scale * (objective - totals["kernel"][0])
    null, information, score = totals["null"]
    if now.request.families[0].blur:
        objective = -deviance / 2  # Laplace's approximation stands for the blur
    laplace = now.problem.gram.free * np.log(2 * np.pi) - penalty - of_levels - logdet
    loglik = objective + totals.get("saturated", 0.0) - totals.get("forgiven", 0.0) + 0.5 * laplace
    return float(loglik), max(float(deviance), 0.0), float(null - scale * score**2 / information)
