"""Forward steps: the candidates outside the model, kept up to date as one after another joins."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from dstvc.arrays import Matrix, Vector
from dstvc.model.layout import Prior, Term
from dstvc.reml.schur import Conditioned, Joined
from dstvc.runtime.threads import each
from dstvc.select.head import FIXED, Head


class Unselected:
    """Candidates outside the model, each given the selected terms.

    When one joins, H's factor gains a block row, and so does L⁻¹A'Z for each of the others.
    """

    def __init__(self, head: Head, terms: list[Term], prior: Prior) -> None:
        self._head = head
        with self._or_in_float64(terms, prior):
            self._start(terms, prior)

    @contextmanager
    def _or_in_float64(self, terms: list[Term], prior: Prior) -> Iterator[None]:
        """Start afresh with these candidates, if a single head lacks the digits for a step."""
        try:
            yield
        except LinAlgError:
            if not self._head.single:
                raise
            self._head = replace(self._head, single=False)
            self._start(terms, prior)

    def _start(self, terms: list[Term], prior: Prior) -> None:
        head, members = self._head, [FIXED, *prior.thetas]
        joining, scale, ridge = head.held(members[1:], prior)
        system = head.system(members).take(joining)
        head.prepare([(a, b) for a in terms for b in [a, *members]])
        self.candidates = {term: head.system([term]) for term in terms}
        self._crosses = {term: one.gram[:0] for term, one in self.candidates.items()}
        self._absorb(system, scale, ridge, lambda term: head.block(members, [term])[joining])

    def admit(self, joining: Term, prior: Prior) -> None:
        """Move a candidate into the model, with its θ in `prior`."""
        inside, scale = self._head.scales([joining], prior)
        system, cross = self.candidates.pop(joining).take(inside), self._crosses.pop(joining)
        self._head.prepare([(joining, term) for term in self.candidates])

        def between(term: Term) -> Matrix:
            block = self._head.block([joining], [term]) - cross.T @ self._crosses[term]
            return np.asarray(block[inside])

        with self._or_in_float64(list(self.candidates), prior):
            self._absorb(system, scale, 1.0, between)

    def _absorb(
        self,
        system: Conditioned,
        scale: Vector,
        ridge: Vector | float,
        between: Callable[[Term], Matrix],
    ) -> None:
        joined = Joined(system, scale, ridge)

        def update(term: Term) -> None:
            self.candidates[term], cross = joined.condition(self.candidates[term], between(term))
            self._crosses[term] = np.vstack([self._crosses[term], cross])
            if self._head.single:
                self._head.check(term, self.candidates[term])

        each(update, list(self.candidates))
