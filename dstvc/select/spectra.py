"""The choice between the positive and the full spectrum, for axes with `spectrum="auto"`."""

from dataclasses import replace

import numpy as np

from dstvc.bases.moran import TIE
from dstvc.model.layout import Term
from dstvc.reml.schur import Conditioned, SchurUpdate
from dstvc.select.head import Head
from dstvc.select.selection import Candidates, Selection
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
