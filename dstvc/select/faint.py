"""Interactions that are too faint for BIC on the head.

A term with a few observations to a column, or one that another axis mimics, can never gain BIC's
price, yet leaving it out makes the intervals too narrow. So where the coefficient already varies
over space and over time, a Bayes factor decides. Its prior has the term's variance uniform up to
that of the smaller of those two: data that rule out most of that range reject the term, and data
that cannot need not. Unless the evidence is strong, θ is then held at its posterior mean. The
likelihood alone would let the term drift to a flat spectrum, and take over the noise.

A rejected term that the data could not rule out is still in doubt. Intervals allow for it: its
variance, times the chance that it exists, is added to the posterior's.
"""

from collections.abc import Collection

import numpy as np
from scipy.special import log_expit, logsumexp

from dstvc.arrays import Vector
from dstvc.model.layout import Term, Theta, log_spectrum, prior_sd
from dstvc.reml.schur import diagonal_gains
from dstvc.reml.whole import Solved
from dstvc.select.selection import Selection, price

_SHARES = np.geomspace(1e-6, 1, 37)  # of the largest variance
_WORTHY_GAIN = 1.0  # in l, on the head
_WORTHY_EVIDENCE = -2.0
_RULED_OUT = -4.0

Evidence = dict[Term, tuple[float, Theta]]  # the log Bayes factor, and the posterior mean of θ


def worth_trying(point: Solved, selection: Selection) -> tuple[dict[Term, Theta], Evidence]:
    """Return the interactions to try, each with a θ to start from, and the rough evidence."""
    head, layout, thetas = selection.head, selection.head.layout, point.prior.thetas
    thin, found = [], {}
    for term in selection.rules.candidates:
        if not term.is_interaction or term in thetas or head.problem.calibrates(term.covariate):
            continue
        # An interaction with a column for most cells is hard to tell from the noise.
        cells = np.prod([float(layout.basis(axis).points) for axis in term.axes])
        rank = np.count_nonzero(layout.eigenvalues(term, point.model.positive))
        if not _broadest(point, term) or rank > cells / 2:
            continue
        if rank > len(head.positions[term]):
            thin.append(term)
        rival = any(other.is_interaction and other.covariate == term.covariate for other in thetas)
        if rival and selection.gains[term] > _WORTHY_GAIN:
            found[term] = selection.tried[term]
    outside = outside_evidence(point, thin)
    for term, (log, theta) in outside.items():
        if log > _WORTHY_EVIDENCE and head.has_long_tail(term, point.model.positive):
            found[term] = theta
    return found, outside


def in_doubt(rejected: Evidence) -> dict[Term, Theta]:
    """Return the terms that may yet exist, with the chance of that in their level."""
    return {
        term: Theta(theta.level + float(log_expit(log)), theta.alpha)
        for term, (log, theta) in rejected.items()
        if log > _RULED_OUT
    }


def near_misses(selection: Selection, chosen: Collection[Term]) -> Evidence:
    """Return the evidence for calibrated slopes' terms that were left out: half the criterion's."""
    problem, positive = selection.head.problem, selection.prior.positive
    return {
        term: (
            gain - price(problem, term, positive, selection.rules.penalty or 0) / 2,
            selection.tried[term],
        )
        for term, gain in selection.gains.items()
        if term.covariate and problem.calibrates(term.covariate) and term not in chosen
    }


def outside_evidence(point: Solved, terms: list[Term]) -> Evidence:
    """Return the log Bayes factor and the posterior mean of θ for outsiders, roughly."""
    if not terms:
        return {}
    problem = point.model.problem
    score = problem.score - problem.gram.times(point.mean)
    found = {}
    for term in terms:
        spectrum = log_spectrum(problem.layout.eigenvalues(term, point.model.positive))
        columns = problem.layout.columns(term)[np.isfinite(spectrum)]
        # The model's own terms take up some of each column. The finest ones show how much.
        spectrum, diagonal = spectrum[np.isfinite(spectrum)], problem.gram.diagonal[columns]
        fine = spectrum <= np.quantile(spectrum, 1 / 3)
        left = np.sum(score[columns[fine]] ** 2) / max(
            point.variance * diagonal[fine].sum(), 1e-300
        )
        information = min(left, 1) * diagonal
        found[term] = _weigh(point, term, spectrum, information, score[columns])
    return found


def inside_evidence(point: Solved, term: Term) -> tuple[float, Theta]:
    """Return the same for a term in the model, from each column given all the others."""
    span, spectrum = point.model.span(term), point.model.spectra[point.model.terms.index(term)]
    return _weigh(point, term, spectrum, *(values[span] for values in point.by_column))


def _broadest(point: Solved, term: Term) -> dict[Term, float]:
    """Return the prior variance of the covariate's spatial and its largest time main effect."""
    sizes = {
        other: float(np.sum(point.scale[point.model.span(other)] ** 2))
        for other in point.model.terms
        if other.covariate == term.covariate and not other.is_interaction
    }
    spatial = term.parents[0]
    timed = max((other for other in sizes if other != spatial), key=sizes.__getitem__, default=None)
    return {} if timed is None or spatial not in sizes else {t: sizes[t] for t in (spatial, timed)}


def _weigh(
    point: Solved, term: Term, spectrum: Vector, information: Vector, score: Vector
) -> tuple[float, Theta]:
    """Integrate over the prior, with columns of this Z'Z and Z'y taken as orthogonal."""
    mains = _broadest(point, term)
    if not mains:
        return -np.inf, point.prior.thetas[term]
    largest = min(mains.values())
    typical = float(np.clip(np.mean([point.prior.thetas[main].alpha for main in mains]), 0.5, 4))
    thetas = []
    for alpha in typical * np.array([0.5, 1, 2]):
        total = np.sum(prior_sd(Theta(0, alpha), spectrum) ** 2)
        thetas += [Theta(float(np.log(share * largest / total)), float(alpha)) for share in _SHARES]
    masses = diagonal_gains(information, score**2 / point.variance, spectrum, thetas)
    masses += np.log(np.tile(_SHARES / _SHARES.sum() / 3, 3))
    evidence = float(logsumexp(masses))
    posterior = np.exp(masses - evidence)
    alpha = float(posterior @ [theta.alpha for theta in thetas])
    variance = largest * posterior @ np.tile(_SHARES, 3)
    total = np.sum(prior_sd(Theta(0, alpha), spectrum) ** 2)
    return evidence, Theta(float(np.log(variance / total)), alpha)
