"""Forward steps: the candidates outside the model, kept up to date as one after another joins."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from dstvc.arrays import Matrix, Vector
from dstvc.linalg.dense import factor, forward, less_square, logdet_of
from dstvc.model.layout import Prior, Term
from dstvc.reml.schur import Conditioned
from dstvc.runtime.threads import each
from dstvc.select.head import FIXED, Head


class Unselected:
    """Candidates outside the model, each given the selected terms.

    When one joins, H's factor gains a block row, and so does L⁻¹A'Z for each of the others.
    """

    def __init__(self, head: Head, terms: list[Term], prior: Prior) -> None:
        self._head = head
        members = [FIXED, *prior.thetas]
        joining, scale, ridge = head.held(members[1:], prior)
        system = head.system(members).take(joining)
        head.prepare([(a, b) for a in terms for b in [a, *members]])
        self.candidates = {term: head.system([term]) for term in terms}
        self._crosses = {term: np.empty((0, len(head.positions[term]))) for term in terms}
        self._absorb(system, scale, ridge, lambda term: head.block(members, [term])[joining])

    def admit(self, joining: Term, prior: Prior) -> None:
        """Move a candidate into the model, with its θ in `prior`."""
        inside, scale = self._head.scales([joining], prior)
        system, cross = self.candidates.pop(joining).take(inside), self._crosses.pop(joining)
        self._head.prepare([(joining, term) for term in self.candidates])

        def between(term: Term) -> Matrix:
            block = self._head.block([joining], [term]) - cross.T @ self._crosses[term]
            return np.asarray(block[inside])

        self._absorb(system, scale, 1.0, between)

    def _absorb(
        self,
        system: Conditioned,
        scale: Vector,
        ridge: Vector | float,
        between: Callable[[Term], Matrix],
    ) -> None:
        lower = factor(system.gram, scale, ridge)
        score = solve_triangular(lower, scale * system.score, lower=True, check_finite=False)

        def update(term: Term) -> None:
            right, old = scale[:, None] * between(term), self.candidates[term]
            cross = forward(lower, right)
            self._crosses[term] = np.vstack([self._crosses[term], cross])
            self.candidates[term] = Conditioned(
                less_square(old.gram, cross),
                old.score - score @ cross,
                system.residual - score @ score,
                system.logdet + logdet_of(lower),
            )

        each(update, list(self.candidates))
