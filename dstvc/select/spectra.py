"""The choice between the positive and the full spectrum, for axes with `spectrum="auto"`."""

from dataclasses import replace

import numpy as np

from dstvc.bases.moran import TIE
from dstvc.model.layout import SPACE, Term
from dstvc.reml.schur import Conditioned, SchurUpdate
from dstvc.reml.solution import Solution
from dstvc.select.head import Head
from dstvc.select.selection import Candidates, Selection
from dstvc.select.tail import less_tail
from dstvc.thresholds import ENOUGH_VECTORS, EVEN_GAIN


def settle(selection: Selection, terms: list[Term], later: frozenset[int] = frozenset()) -> None:
    """Sweep, and decide each axis by these terms. Only the `later` axes stay open."""
    sweep(selection, terms)
    problem, candidates = selection.head.problem, selection.rules.candidates
    selection.undecided = later
    selection.head = Head.of(problem, candidates, selection.prior.positive, later)


def sweep(selection: Selection, terms: list[Term]) -> None:
    """Sweep, and give each undecided axis the spectrum that the terms on it favour."""
    positive, head = selection.prior.positive, selection.head
    others: dict[int, dict[Term, SchurUpdate]] = {axis: {} for axis in sorted(selection.undecided)}

    def try_the_other(term: Term, candidate: Conditioned) -> None:
        for axis in selection.undecided.intersection(term.axes):
            start = selection.prior.thetas[term]
            others[axis][term] = head.best_fit(term, candidate, positive ^ {axis}, start)

    selection.sweep(terms, try_the_other)
    for axis, fits in others.items():
        gain = sum(other.gain - selection.gains[term] for term, other in fits.items())
        starved = np.count_nonzero(head.layout.basis(axis).eigenvalues > TIE) < ENOUGH_VECTORS
        if gain > (EVEN_GAIN if starved != (axis in positive) else -EVEN_GAIN):
            prior = selection.prior.updated({term: one.thetas[0] for term, one in fits.items()})
            selection.prior = replace(prior, positive=prior.positive ^ {axis})


def add(selection: Selection, terms: list[Term]) -> None:
    """Add terms, and try both spectra on an axis that no term has yet settled.

    The full spectrum spreads a smooth cycle's prior over harmonics that it lacks. Where a linear
    axis mimics the others, that hides the cycle.
    """

    def under_the_other(candidates: Candidates) -> list[Term]:
        prior = selection.prior
        for axis in sorted(selection.untried):
            other = selection.under(replace(prior, positive=prior.positive ^ {axis}))
            on_axis = {term: one for term, one in candidates.items() if axis in term.axes}
            if wanted := other.weigh(on_axis):
                selection.adopt(other)
                return wanted
        return []

    selection.add(terms, under_the_other)


def may_be_misled(selection: Selection) -> bool:
    """Return whether the main effects gave space the full spectrum beside a large interaction.

    Where sites are seen at different times, each has its own mean of an interaction, and those
    means look like a rough map.
    """
    head, prior = selection.head, selection.prior
    chosen = SPACE in head.layout.axes_with("auto") - prior.positive
    tails = (head.has_long_tail(term, prior.positive) for term in prior.thetas)
    return chosen and not selection.rules.whole_spectra and any(tails)


def wants_full_space(selection: Selection, solution: Solution) -> bool:
    """Return whether they choose it afresh for y less the solution's interactions."""
    terms = selection.rules.main_effects
    rules = replace(selection.rules, candidates=tuple(terms))
    again = Selection.empty(solution.problem, rules, selection.tolerance)
    again.head = less_tail(again.head, solution)
    again.sweep(terms)
    sweep(again, terms)
    return SPACE not in again.prior.positive
