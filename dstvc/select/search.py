"""From a least-squares problem to a selected, refitted model."""

from dataclasses import dataclass, field, replace

import numpy as np

from dstvc.arrays import Mask, Vector
from dstvc.model.layout import Prior, Term, Theta, log_spectrum
from dstvc.model.rules import Rules
from dstvc.plan import plan
from dstvc.reml.likelihood import Problem
from dstvc.reml.schur import diagonal_gains, diagonal_guess, plateau
from dstvc.reml.whole import Solved, Whole
from dstvc.runtime.threads import each
from dstvc.select.faint import Evidence, in_doubt, inside_evidence, near_misses, worth_trying
from dstvc.select.head import Head
from dstvc.select.selection import Selection
from dstvc.select.shapes import noise_shape, slope_shapes

_MOST_ROUNDS = 4
_ROUGH, _FINE, _EXACT = 10.0, 0.3, 1e-4  # the gain in l that a refit may leave
_MOST_CALIBRATIONS = 12
_ROUGH_STEP = 1e-3  # the share of its squared length by which a step may miss


@dataclass(frozen=True)
class Found:
    """A model, what each candidate adds to l, and whether the search for θ settled.

    `refits` is false where the published procedure has already fitted every column. `faint` holds
    the terms that a Bayes factor let in, and `doubtful` those that it could not rule out.
    """

    point: Solved
    gains: dict[Term, float]
    settled: bool = True
    refits: bool = True
    faint: frozenset[Term] = frozenset()
    doubtful: dict[Term, Theta] = field(default_factory=dict)


def search(
    problem: Problem, rules: Rules, earlier: Found | None = None, guess: Vector | None = None
) -> Found:
    """Select on the head and refit on all columns.

    `earlier` is a start from a like problem. Failing that, a `guess` at the coefficients keeps
    most of the tail from leaking into the first choice, which in a large panel takes every term.
    """
    if earlier is not None and rules.refined:
        found, again = reshaped(moved(earlier, problem), rules), True
        problem = found.point.model.problem
        head = Head.of(problem, rules.candidates, found.point.model.positive, frozenset())
        faint = frozenset(term for term in found.faint if not problem.calibrates(term.covariate))
        found = replace(found, faint=faint)
        selection = Selection(head, replace(rules, keep=rules.keep | faint), found.point.prior)
    else:
        first = problem
        if guess is not None and rules.refined:
            beyond = guess.copy()
            beyond[Head.of(problem, rules.candidates).every_column()] = 0
            first = problem.less(beyond)
        selection = Selection.run(first, rules)
        head = selection.head.with_response(problem.score, problem.total)
        prior = _extended(head, selection.prior)
        point = Whole.of(problem, prior).at(prior, guess)
        again = bool(_tail(head, point).any())
        point = _regridded(point) if again else point
        again = again or first is not problem
        found = Found(point, selection.gains, refits=rules.refined or again)
    if not rules.refined:
        return refit(found, rules)

    # What the head leaves out leaks into other terms. So look again with the tail taken from y.
    found = refit(found, rules, rough=True)
    for _ in range(_MOST_ROUNDS if again else 0):
        point = found.point
        selection.head, selection.prior = _about(head, point), point.prior
        changed, freed = selection.revise(), _off_plateau(point, selection.tried)
        if not (changed or freed):
            break
        known, fresh = point.prior.thetas | freed, _extended(head, selection.prior).thetas
        thetas = {term: known.get(term, new) for term, new in fresh.items()}
        found = refit(replace(found, point=_with_terms(point, thetas)), rules, rough=True)
    return _with_faint_terms(replace(found, gains=selection.gains), selection)


def refit(found: Found, rules: Rules, *, rough: bool = False) -> Found:
    """Return the model with θ at the maximum of the whole likelihood."""
    if not found.refits:
        return found
    point, tolerance = found.point, _ROUGH
    if not rough:
        # In a large model, θ's own standard errors are worth many times this gain.
        tolerance = (
            _EXACT if point.model.exact else float(np.clip(len(point.scale) / 8000, _FINE, 3))
        )
    for _ in range(_MOST_CALIBRATIONS):
        if not (point.trusted if rough else point.fresh):
            point = point.calibrated(rules.seed)
        point, settled = point.refitted(tolerance)
        if point.trusted if rough else point.fresh:
            break
    return replace(found, point=point, settled=settled)


def moved(found: Found, problem: Problem) -> Found:
    """Return the model with its θ held, solved for another problem on the same columns."""
    old = found.point
    if problem.layout.shapes != old.model.problem.layout.shapes:
        model = Whole.of(problem, old.prior)
        return replace(found, point=model.at(old.prior, old.mean))
    if problem.gram is old.model.problem.gram:
        model = replace(old.model, problem=problem)
        root = old.root if problem.calibration is old.model.problem.calibration else None
        return replace(found, point=Solved(model, old.thetas, old.mean, root))
    model = replace(Whole.of(problem, old.prior), overlap=old.model.overlap)
    return replace(found, point=model.at(old.prior, old.mean))


def factored(found: Found, *, polish: bool) -> Found:
    """Return the model factored whole if it is small enough; `polish` refits θ on that."""
    point = found.point
    if point.model.exact or len(point.scale) - point.model.fixed > plan().dense_columns:
        return found
    point = Whole.of(point.model.problem, point.prior, plan().dense_columns).at(point.prior)
    if not (polish and found.refits):
        return replace(found, point=point)
    point, settled = point.refitted(_FINE / 4)
    return replace(found, point=point, settled=settled)


def pilot(problem: Problem, rules: Rules, start: Vector | None) -> Vector:
    """Return rough coefficients, at no search for θ.

    Each column is judged alone, with the others at `start`, as if all of y were noise. On a
    coarse mesh that is about the noise which the mesh itself adds to a first solution. Only smooth
    processes are on offer, since a flat spectrum would fit noise of uneven size.
    """
    layout, noise = problem.layout, 2 * problem.total / problem.observations
    positive = layout.axes_with("positive") | layout.axes_with("auto")
    diagonal = problem.gram.diagonal
    if start is None:
        fixed = np.linalg.solve(problem.gram.fixed, problem.score[: layout.fixed])
        score = left = problem.score - fixed @ problem.gram.border
    else:
        left = problem.score - problem.gram.times(start)
        score = left + diagonal * start

    def guess(term: Term) -> tuple[float, Theta]:
        spectrum = log_spectrum(layout.eigenvalues(term, positive))
        columns, spectrum = (
            layout.columns(term)[np.isfinite(spectrum)],
            spectrum[np.isfinite(spectrum)],
        )
        size = float(diagonal[columns].mean())
        alone = np.maximum(diagonal[columns], 1e-10 * size), score[columns] ** 2 / noise, spectrum
        theta = diagonal_guess(*alone, size, (1, np.inf))
        return diagonal_gains(*alone, [theta])[0], theta

    guesses = zip(rules.candidates, each(guess, rules.candidates), strict=True)
    prior = Prior({term: theta for term, (gain, theta) in guesses if gain > 2}, positive)
    model = Whole.of(problem, prior, 0, rough=True)
    tolerance = 1e-3 * len(model.columns) * max(1, len(model.columns) / 2000)
    if problem.known:
        # The working model errs in proportion to the step, so a long one can be rough.
        length = np.sum(left[model.columns] ** 2 / np.maximum(diagonal[model.columns], 1e-300))
        tolerance = max(tolerance, _ROUGH_STEP * length)
    return model.at(prior, start, tolerance=tolerance).mean


def reshaped(found: Found, rules: Rules) -> Found:
    """Return the model with the shapes of spectra that its candidates favour."""
    point, problem = found.point, found.point.model.problem
    if problem.calibration is None:
        return found
    head = Head.of(problem, rules.candidates, point.model.positive, frozenset())
    changes = slope_shapes(_about(head, point), point.prior)
    for term in rules.candidates:
        linear = term.is_interaction and problem.layout.basis(term.axes[-1]).geometry == "flat"
        if linear and not term.covariate and (better := noise_shape(point, term)):
            changes[term] = better
    shapes = problem.layout.shapes | {term: shape for term, (shape, _) in changes.items()}
    problem = replace(problem, calibration=replace(problem.calibration, shapes=shapes))
    thetas = point.prior.thetas
    thetas |= {t: theta for t, (_, theta) in changes.items() if t in thetas or not t.covariate}
    if thetas == point.prior.thetas:
        model = replace(point.model, problem=problem)
        return replace(found, point=Solved(model, point.thetas, point.mean, point.root))
    prior = replace(point.prior, thetas=thetas)
    return replace(found, point=Whole.of(problem, prior).at(prior, point.mean))


def _off_plateau(point: Solved, tried: dict[Term, Theta]) -> dict[Term, Theta]:
    """Return the head's θ for calibrated terms that are stuck where only one column counts.

    A term can enter so while the noise is still large, and Newton's steps never lead back.
    """
    model = point.model
    return {
        term: tried[term]
        for term, theta, spectrum in zip(model.terms, point.thetas, model.spectra, strict=True)
        if term.covariate
        and model.problem.calibrates(term.covariate)
        and theta.alpha > plateau(spectrum) > 2 * tried[term].alpha
    }


def _about(head: Head, point: Solved) -> Head:
    calibration = head.problem.calibration
    if calibration is not None and calibration.covariates:
        # What the solve leaves undone counts against the little information that is retained.
        point.solve(float(calibration.retained.min()))
    return replace(_without_tail(head, point), whole=(point.mean, point.variance))


def _with_faint_terms(found: Found, selection: Selection) -> Found:
    """Return the refitted model, with the interactions that a Bayes factor lets in."""
    point, rules = found.point, selection.rules
    tried, evidence = worth_trying(point, selection)
    evidence |= near_misses(selection, point.model.terms)
    if not (faint := found.faint.union(tried)):
        return refit(replace(found, doubtful=in_doubt(evidence)), rules)
    trial, inside = _weighed(_with_terms(point, point.prior.thetas | tried), faint, rules.seed)
    kept = {term: theta for term, (log, theta) in inside.items() if log > 0}
    held = frozenset(term for term in kept if inside[term][0] < (rules.penalty or 0))
    implied = {
        p: selection.tried[p] for term in kept for p in term.parents if p in rules.candidates
    }
    thetas = (
        implied | {t: theta for t, theta in point.prior.thetas.items() if t not in faint} | kept
    )
    base = point if sorted(thetas) == point.model.terms else trial
    evidence |= {term: one for term, one in inside.items() if term in evidence}
    doubtful = in_doubt({term: one for term, one in evidence.items() if term not in kept})
    point = _with_terms(base, thetas, held)
    return refit(replace(found, point=point, faint=frozenset(kept), doubtful=doubtful), rules)


def _weighed(trial: Solved, faint: frozenset[Term], seed: int) -> tuple[Solved, Evidence]:
    """Return the evidence for faint terms in the model, and the model that it was last taken in.

    Two interactions of one covariate can each make the other look needless. So only the weaker
    goes, and the other is weighed again.
    """
    evidence: Evidence = {}
    while True:
        trial = trial if trial.fresh else trial.calibrated(seed)
        evidence |= {term: inside_evidence(trial, term) for term in sorted(faint)}
        failing = sorted((t for t in faint if evidence[t][0] <= 0), key=lambda t: -evidence[t][0])
        weakest = {term.covariate: term for term in failing}
        if len(weakest) == len(failing):
            return trial, evidence
        faint = faint.difference(weakest.values())
        thetas = {t: v for t, v in trial.prior.thetas.items() if t not in weakest.values()}
        trial = _with_terms(trial, thetas)


def _extended(head: Head, prior: Prior) -> Prior:
    """Return a start for all columns. A flat spectrum on the head says little about a long tail."""
    thetas = dict(prior.thetas)
    for term, theta in prior.thetas.items():
        inner = head.spectrum(term, prior.positive)[1]
        if theta.alpha < 1 and term.is_interaction and head.has_long_tail(term, prior.positive):
            kept = np.exp(theta.alpha * inner).sum() / np.exp(inner).sum()
            thetas[term] = Theta(theta.level + float(np.log(kept)), 1.0)
    return Prior(thetas, prior.positive)


def _regridded(point: Solved) -> Solved:
    """Return the point with a fresh θ for terms whose head misjudged how their spectrum falls."""
    information, score = point.by_column
    thetas = []
    for term, theta, spectrum in zip(
        point.model.terms, point.thetas, point.model.spectra, strict=True
    ):
        span = point.model.span(term)
        size = float(point.model.problem.gram.diagonal[point.model.columns[span]].mean())
        columns = (
            np.maximum(information[span], 1e-10 * size),
            score[span] ** 2 / point.variance,
            spectrum,
        )
        guess = diagonal_guess(*columns, size) if term.is_interaction else theta
        old, new = diagonal_gains(*columns, [theta, guess])
        thetas.append(guess if new > old + 1 else theta)
    if thetas == point.thetas:
        return point
    return max(point, Solved(point.model, thetas, point.mean), key=lambda at: at.objective)


def _with_terms(
    point: Solved, thetas: dict[Term, Theta], held: frozenset[Term] | None = None
) -> Solved:
    """Return the point for other terms or other θ, reusing all that still serves."""
    model = point.model
    prior = Prior(thetas, model.positive, model.held if held is None else held)
    if prior == point.prior:
        return point
    if sorted(thetas) != model.terms:
        model = Whole.of(model.problem, prior)
    return replace(model, held=prior.held).at(prior, point.mean)


def _tail(head: Head, point: Solved) -> Mask:
    """Return which of the point's columns lie outside the selection's head."""
    inside = [np.arange(point.model.fixed), *map(head.columns, point.model.terms)]
    return ~np.isin(point.model.columns, np.concatenate(inside))


def _without_tail(head: Head, point: Solved) -> Head:
    """Return the head's problem for y less the fitted tail, whose penalty stays in d."""
    tail = _tail(head, point)
    if not tail.any():
        return head
    fitted = np.zeros_like(head.problem.score)
    fitted[point.model.columns[tail]] = (point.scale * point.estimate)[tail]
    left = head.problem.less(fitted)
    return head.with_response(left.score, left.total + np.sum(point.estimate[tail] ** 2))
