"""Log odds for interactions that are too faint for the criterion on the head.

A term with a few observations to a column, or one that another axis mimics, can never gain BIC's
price, yet leaving it out makes the intervals too narrow. So where the coefficient already varies
over space and over time, its odds are a Bayes factor. The prior has the term's variance uniform up
to that of the smaller of those two: data that rule out most of that range reject the term, and data
that cannot need not. Unless the evidence is strong, θ is then held at its posterior mean. The
likelihood alone would let the term drift to a flat spectrum, and take over the noise.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from dstvc.arrays import Vector
from dstvc.model.layout import Prior, Term, Theta, prior_sd
from dstvc.reml.schur import diagonal_gains
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve_again, with_overlap
from dstvc.select.evidence import Evidence, in_doubt
from dstvc.select.selected import Selected
from dstvc.select.selection import Selection
from dstvc.thresholds import EVEN_GAIN, WORTHY_GAIN

_SHARES = np.geomspace(1e-6, 1, 37)  # of the largest variance


def with_faint_terms(selected: Selected, selection: Selection) -> Selected:
    """Return the refitted model, with the faint terms that are let in and those in doubt."""
    solution, rules = selected.solution, selection.rules
    tried, evidence = _worth_trying(solution, selection)
    for term in selection.gains:
        if (
            term.covariate
            and solution.problem.calibrates(term.covariate)
            and term not in solution.terms
        ):
            evidence[term] = _calibrated_evidence(solution, selection, term)
    if not (faint := selected.faint.union(tried)):
        return replace(selected, doubtful=in_doubt(evidence)).refitted(rules)

    trial, inside = _tried(
        solve_again(solution, prior=solution.prior.updated(tried)), faint, rules.seed
    )
    kept = {term: one.theta for term, one in inside.items() if one.log_odds > 0}
    held = frozenset(term for term in kept if inside[term].log_odds < (rules.penalty or 0))
    implied = {
        p: selection.tried[p] for term in kept for p in term.parents if p in rules.candidates
    }
    prior = Prior(
        implied | solution.prior.without(*faint).thetas | kept, solution.prior.positive, held
    )
    solution = solve_again(
        solution if sorted(prior.thetas) == solution.terms else trial, prior=prior
    )
    # A term that was tried only as a rival is not in doubt: the other holds its variance.
    rejected = {term: inside.get(term, one) for term, one in evidence.items() if term not in kept}
    selected = replace(
        selected, solution=solution, faint=frozenset(kept), doubtful=in_doubt(rejected)
    )
    return selected.refitted(rules)


def _calibrated_evidence(solution: Solution, selection: Selection, term: Term) -> Evidence:
    """Return that for a calibrated term outside the model, which can at most stay in doubt."""
    by_criterion, head, positive = selection.evidence(term), selection.head, solution.prior.positive
    if not (term.is_interaction and _broadest(solution, term)):
        return by_criterion
    columns, spectrum = head.layout.in_spectrum(term, positive)
    information, score = np.zeros((2, len(columns)))
    seen = np.isin(columns, head.columns(term))
    information[seen], score[seen] = selection.by_column[term]
    integrated = _weigh(solution, term, spectrum, information, score * np.sqrt(solution.variance))
    return max(by_criterion, integrated)


def _worth_trying(
    solution: Solution, selection: Selection
) -> tuple[dict[Term, Theta], dict[Term, Evidence]]:
    """Return the interactions to try, each with a θ to start from, and the rough evidence."""
    head, layout, thetas = selection.head, selection.head.layout, solution.prior.thetas
    thin, found = [], {}
    for term in selection.rules.interactions:
        if term in thetas or head.problem.calibrates(term.covariate):
            continue
        # An interaction with a column for most cells is hard to tell from the noise.
        cells = np.prod([float(layout.basis(axis).points) for axis in term.axes])
        rank = np.count_nonzero(layout.eigenvalues(term, solution.prior.positive))
        if not _broadest(solution, term) or rank > cells / 2:
            continue
        if rank > len(head.positions[term]):
            thin.append(term)
        rival = any(other.is_interaction and other.covariate == term.covariate for other in thetas)
        if rival and selection.gains[term] > WORTHY_GAIN:
            found[term] = selection.tried[term]
    outside = _outside_evidence(solution, thin)
    for term, (log_odds, theta) in outside.items():
        if log_odds > -EVEN_GAIN and head.has_long_tail(term, solution.prior.positive):
            found[term] = theta
    return found, outside


def _tried(
    trial: Solution, faint: frozenset[Term], seed: int
) -> tuple[Solution, dict[Term, Evidence]]:
    """Return the evidence for faint terms in the model, and the model that it was last taken in.

    Two interactions of one covariate can each make the other look needless. So only the weaker
    goes, and the other is weighed again.
    """
    evidence: dict[Term, Evidence] = {}
    while True:
        trial = with_overlap(trial, seed)
        evidence |= {term: _inside_evidence(trial, term) for term in sorted(faint)}
        failing = [term for term in faint if evidence[term].log_odds <= 0]
        failing.sort(key=lambda term: -evidence[term].log_odds)
        weakest = {term.covariate: term for term in failing}.values()
        if len(weakest) == len(failing):
            return trial, evidence
        faint = faint.difference(weakest)
        trial = solve_again(trial, prior=trial.prior.without(*weakest))


def _outside_evidence(solution: Solution, terms: list[Term]) -> dict[Term, Evidence]:
    """Return rough evidence for terms outside the model."""
    if not terms:
        return {}
    problem, score = solution.problem, np.zeros(solution.layout.size)
    wanted = np.concatenate([problem.layout.columns(term) for term in terms])
    score[wanted] = solution.left(wanted)
    found = {}
    for term in terms:
        columns, spectrum = problem.layout.in_spectrum(term, solution.prior.positive)
        # The model's own terms take up some of each column. The finest ones show how much.
        diagonal = problem.gram.diagonal[columns]
        fine = spectrum <= np.quantile(spectrum, 1 / 3)
        left = np.sum(score[columns[fine]] ** 2) / max(
            solution.variance * diagonal[fine].sum(), 1e-300
        )
        information = min(left, 1) * diagonal
        found[term] = _weigh(solution, term, spectrum, information, score[columns])
    return found


def _inside_evidence(solution: Solution, term: Term) -> Evidence:
    """Return the same for a term in the model, from each column given all the others."""
    span, spectrum = solution.span(term), solution.spectra[solution.terms.index(term)]
    return _weigh(solution, term, spectrum, *(values[span] for values in solution.by_column))


def _broadest(solution: Solution, term: Term) -> dict[Term, float]:
    """Return the prior variance of the covariate's spatial and its largest time main effect."""
    sizes = {
        other: solution.prior_variance(other) / solution.variance
        for other in solution.terms
        if other.covariate == term.covariate and not other.is_interaction
    }
    spatial = term.parents[0]
    timed = max((other for other in sizes if other != spatial), key=sizes.__getitem__, default=None)
    return {} if timed is None or spatial not in sizes else {t: sizes[t] for t in (spatial, timed)}


def _weigh(
    solution: Solution, term: Term, spectrum: Vector, information: Vector, score: Vector
) -> Evidence:
    """Integrate over the prior, with columns of this Z'Z and Z'y taken as orthogonal."""
    mains = _broadest(solution, term)
    if not mains:
        return Evidence(-np.inf, solution.prior.thetas[term])
    largest = min(mains.values())
    typical = float(np.clip(np.mean([solution.prior.thetas[main].alpha for main in mains]), 0.5, 4))
    thetas = []
    for alpha in typical * np.array([0.5, 1, 2]):
        total = np.sum(prior_sd(Theta(0, alpha), spectrum) ** 2)
        thetas += [Theta(float(np.log(share * largest / total)), float(alpha)) for share in _SHARES]
    masses = diagonal_gains(information, score**2 / solution.variance, spectrum, thetas)
    masses += np.log(np.tile(_SHARES / _SHARES.sum() / 3, 3))
    evidence = float(logsumexp(masses))
    posterior = np.exp(masses - evidence)
    alpha = float(posterior @ [theta.alpha for theta in thetas])
    variance = largest * posterior @ np.tile(_SHARES, 3)
    total = np.sum(prior_sd(Theta(0, alpha), spectrum) ** 2)
    return Evidence(evidence, Theta(float(np.log(variance / total)), alpha))
