"""Interactions that are spread too thinly over their columns for the head to judge.

With a few observations to a column, BIC's price is far above what such a term can ever gain, yet
leaving it out makes the intervals too narrow. So where both of its main effects are selected, a
Bayes factor decides. Its prior has the term's variance uniform up to that of the smaller main
effect: data that rule out most of that range reject the term, and data that cannot need not.
Unless the evidence is strong, θ is then held at its posterior mean: the likelihood alone would let
the term drift to a flat spectrum, and take over the noise.
"""

import numpy as np
from scipy.special import logsumexp

from dstvc.arrays import Vector
from dstvc.solver.layout import Term, Theta, log_spectrum, prior_sd
from dstvc.solver.noise import finest, is_inflated, noise_ratio
from dstvc.solver.schur import diagonal_gains
from dstvc.solver.whole import Solved

_SHARES = np.geomspace(1e-6, 1, 37)  # of the largest variance


def outside_evidence(point: Solved, terms: list[Term]) -> dict[Term, tuple[float, Theta]]:
    """Return the log Bayes factor and the posterior mean of θ for outsiders, roughly."""
    if not terms:
        return {}
    problem = point.model.problem
    score = problem.score - problem.gram.times(point.mean)
    found = {}
    for term in terms:
        spectrum = log_spectrum(problem.gram.layout.eigenvalues(term, point.model.positive))
        columns = problem.gram.layout.columns(term)[np.isfinite(spectrum)]
        # The model's own terms take up some of each column. The finest ones show how much.
        fine = finest(problem, term, point.model.positive)
        ratio = noise_ratio(problem, fine, score, point.variance)
        if is_inflated(ratio, fine):
            continue
        spectrum, information = (
            spectrum[np.isfinite(spectrum)],
            min(ratio, 1) * problem.gram.diagonal[columns],
        )
        found[term] = _weigh(point, term, spectrum, information, score[columns])
    return found


def inside_evidence(point: Solved, term: Term) -> tuple[float, Theta]:
    """Return the same for a term in the model, from each column given all the others."""
    span, spectrum = point.model.span(term), point.model.spectra[point.model.terms.index(term)]
    return _weigh(point, term, spectrum, *(values[span] for values in point.by_column))


def _weigh(
    point: Solved, term: Term, spectrum: Vector, information: Vector, score: Vector
) -> tuple[float, Theta]:
    """Integrate over the prior, with columns of this Z'Z and Z'y taken as orthogonal."""
    parents = [point.prior.thetas[parent] for parent in term.parents]
    largest = min(np.sum(point.scale[point.model.span(parent)] ** 2) for parent in term.parents)
    typical = max(float(np.mean([theta.alpha for theta in parents])), 0.5)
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
