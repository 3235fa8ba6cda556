"""From a least-squares problem to a selected, refitted model."""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.solver.head import Head
from dstvc.solver.layout import Prior, Term, Theta, log_spectrum
from dstvc.solver.likelihood import Problem
from dstvc.solver.selection import Rules, Selection
from dstvc.solver.whole import Solved, Whole

EXACT_COLUMNS = 3000  # a model up to this size is factored whole in the end
SEARCH_COLUMNS = 1000  # and up to this size at every step
_MOST_ROUNDS = 4


@dataclass(frozen=True)
class Found:
    """A model, what each candidate adds to l, and whether the search for θ settled.

    `refits` is false where the published procedure has already fitted every column.
    """

    point: Solved
    gains: dict[Term, float]
    settled: bool = True
    refits: bool = True


def search(problem: Problem, rules: Rules, earlier: Found | None = None) -> Found:
    """Select on the head and refit on all columns. `earlier` is a start from a like problem."""
    head = Head.of(problem, list(rules.candidates))
    if earlier is not None and rules.refined:
        found = refit(moved(earlier, problem), rules)
        selection = Selection(head, rules, found.point.prior)
    else:
        selection = Selection.run(head, rules)
        point = Whole.of(problem, selection.prior, SEARCH_COLUMNS).at(selection.prior)
        cut = _tail(head, point).any()
        found = refit(Found(point, selection.gains, refits=rules.refined or cut), rules)
        if not (rules.refined and cut):
            return found

    # What the head leaves out leaks into other terms. So look again with the tail taken from y.
    for _ in range(_MOST_ROUNDS):
        selection.head, selection.prior = _without_tail(head, found.point), found.point.prior
        kept = found.point.prior
        if not selection.revise():
            break
        prior = selection.prior
        if prior.positive == kept.positive:
            prior = Prior(
                {t: kept.thetas.get(t, new) for t, new in prior.thetas.items()}, prior.positive
            )
        point = Whole.of(problem, prior, SEARCH_COLUMNS).at(prior, found.point.mean)
        found = refit(replace(found, point=point), rules)
    return replace(found, gains=selection.gains)


def refit(found: Found, rules: Rules) -> Found:
    """Return the model with θ at the maximum of the whole likelihood."""
    if not found.refits:
        return found
    point = found.point
    if point.model.exact:
        point, settled = point.refitted(1e-4)
    else:
        if point.model.overlap is None:
            point = point.refitted(20)[0].calibrated(rules.seed)
        point, settled = point.refitted(0.2)
    return replace(found, point=point, settled=settled)


def moved(found: Found, problem: Problem) -> Found:
    """Return the model with its θ held, solved for another problem on the same columns."""
    old = found.point
    if problem.gram is old.model.problem.gram:
        model = replace(old.model, problem=problem)
        return replace(found, point=Solved(model, old.thetas, old.mean, old.root))
    model = replace(Whole.of(problem, old.prior, SEARCH_COLUMNS), overlap=old.model.overlap)
    return replace(found, point=model.at(old.prior, old.mean))


def factored(found: Found, *, polish: bool) -> Found:
    """Return the model factored whole if it is small enough, with θ at the exact maximum if asked."""
    point = found.point
    if point.model.exact or len(point.scale) - point.model.fixed > EXACT_COLUMNS:
        return found
    point = Whole.of(point.model.problem, point.prior, EXACT_COLUMNS).at(point.prior)
    if not (polish and found.refits):
        return replace(found, point=point)
    point, settled = point.refitted(0.05)
    return replace(found, point=point, settled=settled)


def pilot(problem: Problem, rules: Rules, start: Vector | None) -> Vector:
    """Return rough coefficients with every candidate in, at no search for θ.

    Each term's prior variance is a tenth of that of the response about its fixed effects.
    """
    layout = problem.gram.layout
    positive = frozenset(layout.axes_with("positive"))
    strength = 0.1 * problem.observations / problem.gram.border[0, 0]
    thetas = {}
    for term in rules.candidates:
        total = np.exp(log_spectrum(layout.eigenvalues(term, positive))).sum()
        thetas[term] = Theta(float(np.log(strength / total)), 1.0)
    prior = Prior(thetas, positive)
    return Whole.of(problem, prior, 0).at(prior, start).mean


def _tail(head: Head, point: Solved) -> Vector:
    """Return which of the point's columns lie outside the selection's head."""
    inside = [np.arange(point.model.fixed), *map(head.columns, point.model.terms)]
    return ~np.isin(point.model.columns, np.concatenate(inside))


def _without_tail(head: Head, point: Solved) -> Head:
    """Return the head's problem for y less the fitted tail, whose penalty stays in d."""
    problem, tail = head.problem, _tail(head, point)
    if not tail.any():
        return head
    fitted = np.zeros_like(problem.score)
    fitted[point.model.columns[tail]] = (point.scale * point.estimate)[tail]
    image = problem.gram.times(fitted)
    total = problem.total - fitted @ (2 * problem.score - image) + np.sum(point.estimate[tail] ** 2)
    return head.with_response(problem.score - image, total)
