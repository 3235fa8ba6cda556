"""Which terms exist: main effects by sweeps, and then interactions, reluctantly."""

from dataclasses import dataclass, field, replace

import numpy as np

from dstvc.bases.moran import TIE
from dstvc.model.layout import SPACE, Layout, Prior, Term, Theta, log_spectrum
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.reml.schur import Conditioned, Joined
from dstvc.runtime.threads import each
from dstvc.select.head import Head, Outsiders

_MOST_SWEEPS = 12
_SETTLED = 1.0  # a sweep that lowers the criterion by less than this is the last
_SPECTRUM_MARGIN = 2.0  # in l
_FEWEST = 100  # observations, at which BIC lets in one false term in three hundred
_ENOUGH = 12  # positive eigenvalues


def parameters(layout: Layout, term: Term, positive: frozenset[int]) -> int:
    """Return the size of a term's θ. Where all its eigenvalues are tied, α is fixed."""
    spectrum = log_spectrum(layout.eigenvalues(term, positive))
    return 2 if np.ptp(spectrum[np.isfinite(spectrum)]) else 1


def price(problem: Problem, term: Term, positive: frozenset[int], penalty: float) -> float:
    """Return what the criterion charges for a term, where one parameter costs `penalty`.

    BIC's log N counts independent observations. An interaction of a calibrated slope has N / φ of
    them. Its main effects rest on the few patterns that smooth noise has.
    """
    layout = problem.layout
    if term.covariate and problem.calibrates(term.covariate):
        effective = problem.observations * problem.deflation(layout.columns(term)[:1])[0] ** 2
        penalty = min(penalty, float(np.log(max(effective * term.is_interaction, _FEWEST))))
    return penalty * parameters(layout, term, positive)


@dataclass
class Selection:
    """A search in progress. `gains` holds what each candidate last added to l, at `tried`."""

    head: Head
    rules: Rules
    prior: Prior
    gains: dict[Term, float] = field(default_factory=dict)
    tried: dict[Term, Theta] = field(default_factory=dict)

    @classmethod
    def run(cls, problem: Problem, rules: Rules) -> "Selection":
        """Return the published procedure's choice, revised if the rules ask for that."""
        layout = problem.layout
        undecided, prior = layout.axes_with("auto"), Prior({}, layout.axes_with("positive"))
        undecided = frozenset() if rules.whole_spectra else undecided
        search = cls(Head.of(problem, rules.candidates, undecided=undecided), rules, prior)
        mains = [term for term in rules.candidates if not term.is_interaction]
        search._sweep(mains)
        first = set(search.prior.thetas)
        search._sweep(mains, undecided)
        # Space's main effects hold all its vectors, so they settle it. A time axis can be mimicked
        # by another, so its interactions get a say too.
        undecided = undecided - {SPACE} if rules.refined else frozenset()
        search.head = search.head.narrowed(rules.candidates, search.prior.positive, undecided)
        # A revision will refit θ anyway, so it waits only for the choice to settle.
        for _ in range(0 if rules.refined and first == set(search.prior.thetas) else _MOST_SWEEPS):
            if search._sweep(mains) < (_SETTLED if rules.refined else 1e-3):
                break
        search._add([term for term in rules.candidates if term.is_interaction])
        if rules.refined:
            search.revise(undecided)
        return search

    def revise(self, undecided: frozenset[int] = frozenset()) -> bool:
        """Refit each θ, prune, and recheck what was left out. Return whether the choice changed."""
        before = self._choice()
        for _ in range(_MOST_SWEEPS):
            current, chosen = self._choice(), self.prior.thetas
            due = {parent for term in chosen for parent in term.parents}.union(chosen)
            self._sweep([term for term in self.rules.candidates if term in due], undecided)
            # An axis that has gone back to the full spectrum stays there, or it could swing.
            undecided -= current[1] - self.prior.positive
            self._add([t for t in self.rules.candidates if t not in self.prior.thetas], undecided)
            if self._choice() == current:
                break
        return self._choice() != before

    def _choice(self) -> tuple[frozenset[Term], frozenset[int]]:
        return frozenset(self.prior.thetas), self.prior.positive

    def _fit(self, term: Term, candidate: Conditioned) -> Joined:
        start = self.prior.thetas.get(term, self.tried.get(term))
        tolerance = 0.02 if self.rules.refined else 1e-4
        best = self.head.best_fit(term, candidate, self.prior.positive, start, tolerance)
        self.gains[term], self.tried[term] = best.gain, best.thetas[0]
        return best

    def _profit(self, term: Term) -> float:
        """Return how far the term lowers the criterion."""
        penalty = self.rules.penalty or 0
        return 2 * self.gains[term] - price(self.head.problem, term, self.prior.positive, penalty)

    def _wanted(self, term: Term) -> bool:
        # A linear axis can mimic a cycle, and so hide a main effect that an interaction implies.
        implied = self.rules.refined and any(term in other.parents for other in self.prior.thetas)
        forced = self.rules.penalty is None or term in self.rules.keep
        return forced or implied or self._profit(term) > 0

    def _sweep(self, terms: list[Term], undecided: frozenset[int] = frozenset()) -> float:
        """Refit and keep or drop each term in turn. Return how far the criterion fell.

        Each `undecided` axis then takes the spectrum that its terms favour.
        """
        thetas, positive, values = self.prior.thetas, self.prior.positive, []
        others: dict[int, dict[Term, Joined]] = {axis: {} for axis in sorted(undecided)}

        def reconsider(term: Term, candidate: Conditioned) -> None:
            self._fit(term, candidate)
            before = thetas.pop(term, None)
            value = 2 * self.head.problem.loglik(candidate.logdet, candidate.residual)
            if self._wanted(term):
                # A calibrated slope's score is small beside what the head's own θ would move it by.
                thetas[term] = before if before and self.head.calibrated else self.tried[term]
                value += 2 * self.gains[term]
                for axis in undecided.intersection(term.axes):
                    other = self.head.best_fit(
                        term, candidate, positive ^ {axis}, thetas[term], 0.05
                    )
                    others[axis][term] = other
            size = sum(parameters(self.head.layout, t, positive) for t in thetas)
            values.append(value - (self.rules.penalty or 0) * size)

        start = self._choice()
        self.head.visit(terms, self.prior, reconsider)
        for axis, fits in others.items():
            gain = sum(other.gain - self.gains[term] for term, other in fits.items())
            # Where the evidence is even, an axis keeps its finer vectors only if it has few others.
            starved = np.count_nonzero(self.head.layout.basis(axis).eigenvalues > TIE) < _ENOUGH
            if gain > (_SPECTRUM_MARGIN if starved != (axis in positive) else -_SPECTRUM_MARGIN):
                thetas.update({term: other.thetas[0] for term, other in fits.items()})
                self.prior = Prior(thetas, self.prior.positive ^ {axis})
        if self._choice() != start:
            return np.inf
        return values[-1] - values[0] if values else 0.0

    def _add(self, terms: list[Term], undecided: frozenset[int] = frozenset()) -> None:
        """With every θ held, add the best of the terms for as long as one is wanted."""
        if not terms:
            return
        outside = Outsiders(self.head, terms, self.prior)
        while outside.candidates:
            wanted = self._weigh(outside.candidates) or self._weigh_idle(outside, undecided)
            if not wanted:
                return
            best = max(wanted, key=self._profit)
            self.prior.thetas[best] = self.tried[best]
            outside.admit(best, self.prior)

    def _weigh(self, candidates: dict[Term, Conditioned]) -> list[Term]:
        """Fit each candidate's θ, and return those that are wanted."""
        each(lambda item: self._fit(*item), candidates.items())
        return [term for term in candidates if self._wanted(term)]

    def _weigh_idle(self, outside: Outsiders, undecided: frozenset[int]) -> list[Term]:
        """Return what is wanted under the other spectrum of an axis that no term has yet settled.

        The full spectrum spreads a smooth cycle's prior over harmonics that it lacks. Where a
        linear axis mimics the others, that hides the cycle.
        """
        for axis in sorted(undecided.difference(*(term.axes for term in self.prior.thetas))):
            prior = Prior(self.prior.thetas, self.prior.positive ^ {axis})
            other = replace(self, prior=prior, gains=dict(self.gains), tried=dict(self.tried))
            on_axis = {term: one for term, one in outside.candidates.items() if axis in term.axes}
            if wanted := other._weigh(on_axis):
                self.prior, self.gains, self.tried = prior, other.gains, other.tried
                return wanted
        return []
