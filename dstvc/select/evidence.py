"""The rule of evidence: a term is in the model if its log odds are positive.

The criterion approximates them, by a term's gain in l less half its price. For an interaction with
few observations to a column that is far off, and `faint` integrates over θ instead. A term with
log odds a little below zero is in doubt: its variance, times its chance, widens the intervals.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from dstvc.model.layout import Layout, Term, Theta
from dstvc.reml.likelihood import Problem
from dstvc.thresholds import FEWEST_OBSERVATIONS, RULED_OUT


class Evidence(NamedTuple):
    """For a term, with the θ that it would have."""

    log_odds: float
    theta: Theta


def parameters(layout: Layout, term: Term, positive: frozenset[int]) -> int:
    """Return the size of a term's θ. Where all its eigenvalues are tied, α is fixed."""
    return 2 if np.ptp(layout.in_spectrum(term, positive)[1]) else 1


def price(problem: Problem, term: Term, positive: frozenset[int], penalty: float) -> float:
    """Return what the criterion charges for a term, where one parameter costs `penalty`.

    BIC's log N counts independent observations. An interaction of a calibrated slope has N / φ of
    them. Its main effects rest on the few patterns that smooth noise has.
    """
    layout = problem.layout
    if term.covariate and problem.calibrates(term.covariate):
        effective = problem.observations * problem.deflation(layout.columns(term)[:1])[0] ** 2
        penalty = min(
            penalty, float(np.log(max(effective * term.is_interaction, FEWEST_OBSERVATIONS)))
        )
    return penalty * parameters(layout, term, positive)


def in_doubt(rejected: dict[Term, Evidence]) -> dict[Term, Theta]:
    """Return the terms that may yet exist, with the chance of that in their variance."""
    return {
        term: Theta(theta.strength + float(log_expit(log_odds)), theta.alpha)
        for term, (log_odds, theta) in rejected.items()
        if log_odds > RULED_OUT
    }
