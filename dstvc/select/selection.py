"""A selection in progress on the head, and its two moves: a sweep, and forward steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Vector
from dstvc.model.layout import Prior, Term, Theta
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.reml.schur import Conditioned, SchurUpdate
from dstvc.runtime.threads import each
from dstvc.select.evidence import Evidence, parameters, price
from dstvc.select.forward import Unselected
from dstvc.select.head import Head
from dstvc.thresholds import EVEN_GAIN

MOST_SWEEPS = 12

Candidates = dict[Term, Conditioned]


class Choice(NamedTuple):
    terms: frozenset[Term]
    positive: frozenset[int]


@dataclass
class Selection:
    """`gains` holds what each candidate last added to l, at the θ in `tried`, with `by_column`.

    The search for a θ may leave a gain of `tolerance`. If the selection is `hierarchical`, an
    interaction brings in its main effects: a linear axis can mimic a cycle, and so hide one. The
    `undecided` axes may still take either spectrum.
    """

    head: Head
    rules: Rules
    prior: Prior
    tolerance: float
    hierarchical: bool = False
    undecided: frozenset[int] = frozenset()
    gains: dict[Term, float] = field(default_factory=dict)
    tried: dict[Term, Theta] = field(default_factory=dict)
    by_column: dict[Term, tuple[Vector, Vector]] = field(default_factory=dict)

    @classmethod
    def empty(
        cls, problem: Problem, rules: Rules, tolerance: float, *, hierarchical: bool = False
    ) -> "Selection":
        layout = problem.layout
        undecided = frozenset() if rules.whole_spectra else layout.axes_with("auto")
        head = Head.of(problem, rules.candidates, undecided=undecided)
        prior = Prior({}, layout.axes_with("positive"))
        return cls(head, rules, prior, tolerance, hierarchical, undecided)

    @property
    def choice(self) -> Choice:
        return Choice(frozenset(self.prior.thetas), self.prior.positive)

    @property
    def untried(self) -> frozenset[int]:
        """The undecided axes that have no term to decide them by."""
        return self.undecided.difference(*(term.axes for term in self.prior.thetas))

    def evidence(self, term: Term) -> Evidence:
        cost = price(self.head.problem, term, self.prior.positive, self.rules.penalty or 0)
        return Evidence(self.gains[term] - cost / 2, self.tried[term])

    def sweep(
        self, terms: list[Term], on_kept: Callable[[Term, Conditioned], None] | None = None
    ) -> float:
        """Refit each term given the others, and keep or drop it. Return the criterion's fall."""
        start, values = self.choice, []

        def reconsider(term: Term, candidate: Conditioned) -> None:
            self._fit(term, candidate)
            before, self.prior = self.prior.thetas.get(term), self.prior.without(term)
            value = 2 * self.head.problem.loglik(candidate.logdet, candidate.residual)
            if self._is_wanted(term):
                # A calibrated slope's score is small beside what the head's own θ would move it by.
                theta = before if before and self.head.calibrated else self.tried[term]
                self.prior = self.prior.updated({term: theta})
                value += 2 * self.gains[term]
                if on_kept:
                    on_kept(term, candidate)
            layout, positive = self.head.layout, self.prior.positive
            size = sum(parameters(layout, one, positive) for one in self.prior.thetas)
            values.append(value - (self.rules.penalty or 0) * size)

        self.head.visit(terms, lambda: self.prior, reconsider)
        return np.inf if self.choice != start else values[-1] - values[0] if values else 0.0

    def sweep_until(self, terms: list[Term], fall: float) -> None:
        """Sweep until the criterion falls by less than this."""
        for _ in range(MOST_SWEEPS):
            if self.sweep(terms) < fall:
                return

    def add(
        self, terms: list[Term], otherwise: Callable[[Candidates], list[Term]] = lambda _: []
    ) -> None:
        """With every θ held, add the best of the terms for as long as one is wanted.

        If none is, `otherwise` may name some.
        """
        if not terms:
            return
        outside = Unselected(self.head, terms, self.prior)
        while wanted := self.weigh(outside.candidates) or otherwise(outside.candidates):
            best = max(wanted, key=lambda term: self.evidence(term).log_odds)
            self.prior = self.prior.updated({best: self.tried[best]})
            outside.admit(best, self.prior)

    def weigh(self, candidates: Candidates) -> list[Term]:
        """Fit each candidate's θ, and return those that are wanted."""
        each(lambda item: self._fit(*item), candidates.items())
        return [term for term in candidates if self._is_wanted(term)]

    def under(self, prior: Prior) -> "Selection":
        """Return a copy to try something on."""
        gains, tried, by_column = dict(self.gains), dict(self.tried), dict(self.by_column)
        return replace(self, prior=prior, gains=gains, tried=tried, by_column=by_column)

    def adopt(self, other: "Selection") -> None:
        """Go on from such a copy."""
        self.prior, self.gains = other.prior, other.gains
        self.tried, self.by_column = other.tried, other.by_column

    def _fit(self, term: Term, candidate: Conditioned) -> SchurUpdate:
        start = self.prior.thetas.get(term, self.tried.get(term))
        best = self.head.best_fit(term, candidate, self.prior.positive, start, self.tolerance)
        self.gains[term], self.tried[term] = best.gain, best.thetas[0]
        self.by_column[term] = best.by_column
        return best

    def _is_wanted(self, term: Term) -> bool:
        implied = self.hierarchical and any(term in other.parents for other in self.prior.thetas)
        forced = self.rules.penalty is None or term in self.rules.keep
        # A term that is left out raises the φ by which it is next judged, so a near miss is tried.
        near = (
            self.rules.provisional
            and term.covariate
            and self.head.problem.calibrates(term.covariate)
        )
        return forced or implied or self.evidence(term).log_odds > (-EVEN_GAIN if near else 0)
