"""The head: each candidate's broadest columns, few enough for dense algebra."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solve_triangular

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.dense import factor, forward, logdet_of
from dstvc.model.layout import SPACE, Layout, Prior, Shape, Term, Theta, log_spectrum, prior_sd
from dstvc.model.leading import LEAST_HEAD, choose_head
from dstvc.reml.likelihood import Problem, RoughlyKnown
from dstvc.reml.schur import Conditioned, Joined, best_fit
from dstvc.runtime.threads import each

ALL_IN_HEAD = 1500  # candidates with no more columns than this, together, have no tail
INTERACTION_HEAD = 200
_MAIN_COLUMNS = 2400
_INTERACTION_COLUMNS = 8000
_TRUST = 40  # observations' worth of belief in a term's φ, or for a main effect one for each column

FIXED = Term(-1, ())
PACES = 1.0, 8.0, 64.0, 512.0, 4096.0


def is_paced(problem: Problem, term: Term) -> bool:
    return bool(term.covariate) and problem.calibrates(term.covariate) and term.axes != (SPACE,)


def candidate_head(
    layout: Layout,
    terms: Collection[Term],
    positive: frozenset[int] | None = None,
    undecided: frozenset[int] | None = None,
) -> dict[Term, Index]:
    """Return the head that selection works on; by default, before any spectrum is chosen."""
    positive = layout.axes_with("positive") if positive is None else positive
    undecided = layout.axes_with("auto") if undecided is None else undecided
    interactions = max(1, sum(term.is_interaction for term in terms))
    size = int(np.clip(_INTERACTION_COLUMNS // interactions, 2 * LEAST_HEAD, INTERACTION_HEAD))
    return choose_head(layout, terms, positive, undecided, (ALL_IN_HEAD, _MAIN_COLUMNS, size))


@dataclass(frozen=True)
class Head:
    """The problem on the head's columns. A block is computed when it is first needed.

    Calibrated terms are weighed about `whole`: the coefficients and σ² of a fit on all columns.
    """

    problem: Problem
    positions: dict[Term, Index]
    _blocks: dict[tuple[Term, Term], Matrix] = field(default_factory=dict)
    whole: tuple[Vector, float] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        terms: Collection[Term],
        positive: frozenset[int] | None = None,
        undecided: frozenset[int] | None = None,
    ) -> "Head":
        shapes = problem.layout.shapes
        layout = replace(problem.layout, shapes={t: shapes[t] for t in shapes if not t.covariate})
        positions = candidate_head(layout, terms, positive, undecided)
        for term in (term for term in terms if is_paced(problem, term) and term.is_interaction):
            # Whatever its pace turns out to be, the term's broadest columns are to be here.
            spectra = layout.axes_with("positive") if positive is None else positive
            inside = np.count_nonzero(layout.eigenvalues(term, spectra))
            if len(positions[term]) < inside:
                paced = (replace(layout, shapes={term: Shape(pace)}) for pace in PACES[::2])
                size = 2 * len(positions[term]) // 5
                leading = [one.leading(term, size, spectra, frozenset()) for one in paced]
                positions[term] = np.unique(np.concatenate(leading))
        return cls(problem, positions)

    def narrowed(
        self, terms: Collection[Term], positive: frozenset[int], undecided: frozenset[int]
    ) -> "Head":
        """Return the head once more spectra are decided, with the blocks that still serve."""
        head = Head.of(self.problem, terms, positive, undecided)
        within = {
            term: np.searchsorted(self.positions[term], new)
            for term, new in head.positions.items()
            if np.isin(new, self.positions[term]).all()
        } | {FIXED: self.columns(FIXED)}
        for (a, b), block in self._blocks.items():
            if a in within and b in within:
                head._blocks[a, b] = block[within[a]][:, within[b]]
        return head

    @property
    def layout(self) -> Layout:
        return self.problem.layout

    @property
    def calibrated(self) -> bool:
        calibration = self.problem.calibration
        return self.whole is not None and calibration is not None and bool(calibration.covariates)

    def with_response(self, score: Vector, total: float) -> "Head":
        return replace(self, problem=replace(self.problem, score=score, total=total))

    def columns(self, term: Term) -> Index:
        if term == FIXED:
            return np.arange(self.layout.fixed)
        return np.asarray(self.layout.columns(term)[self.positions[term]])

    def every_column(self) -> Index:
        return np.concatenate([self.columns(term) for term in (FIXED, *self.positions)])

    def spectrum(self, term: Term, positive: frozenset[int]) -> tuple[Index, Vector]:
        """Return which of the term's head columns are in the spectrum, and their log λ."""
        values = log_spectrum(self.layout.eigenvalues(term, positive))[self.positions[term]]
        inside = np.flatnonzero(np.isfinite(values))
        return inside, values[inside]

    def has_long_tail(self, term: Term, positive: frozenset[int]) -> bool:
        """Return whether most of the term's columns lie outside the head."""
        columns = np.count_nonzero(self.layout.eigenvalues(term, positive))
        return bool(columns > 2 * len(self.positions[term]))

    def block(self, rows: list[Term], columns: list[Term]) -> Matrix:
        self.prepare([(a, b) for a in rows for b in columns])
        stored = self._blocks
        return np.block(
            [[stored[a, b] if a <= b else stored[b, a].T for b in columns] for a in rows]
        )

    def best_fit(
        self,
        term: Term,
        candidate: Conditioned,
        positive: frozenset[int],
        start: Theta | None,
        tolerance: float,
    ) -> Joined:
        inside, spectrum = self.spectrum(term, positive)
        size = float(self._blocks[term, term].diagonal().mean())
        problem, candidate = self.problem, candidate.take(inside)
        if problem.calibrates(term.covariate) and self.whole is not None:
            assert problem.calibration is not None
            columns, (mean, variance) = self.columns(term)[inside], self.whole
            inflation = problem.calibration.inflation[columns]
            retained = problem.calibration.retained[columns]
            candidate = candidate.calibrated(mean[columns], variance, inflation, retained)
            # φ is pooled and columns' errors go together, so all may score high at once by chance.
            trust = _TRUST if term.is_interaction else max(_TRUST, len(inside))
            candidate = replace(candidate, residual=candidate.residual + trust)
            problem = RoughlyKnown(problem.gram, problem.score, 0, len(inside) + trust, known=True)
            size *= float(np.mean(retained / inflation))
        bounded = self.problem.calibration is not None
        return best_fit(problem, candidate, spectrum, size, start, tolerance, bounded=bounded)

    def visit(
        self, terms: list[Term], prior: Prior, action: Callable[[Term, Conditioned], None]
    ) -> None:
        """Call `action` on each term given all the others, which must hold all selected ones.

        The action may change the term's entry in the prior, and later terms see that. Halving the
        list each time, the whole round costs about two Cholesky factorisations.
        """

        def descend(part: list[Term], system: Conditioned) -> None:
            if len(part) == 1:
                action(part[0], system)
                return
            edges = np.cumsum([0, *(len(self.positions[term]) for term in part)])
            cut = 1 + int(np.abs(edges[1:-1] - edges[-1] / 2).argmin())
            halves = (part[:cut], np.arange(edges[cut])), (part[cut:], np.arange(*edges[[cut, -1]]))
            for (visited, keep), (others, rest) in halves, halves[::-1]:
                joining, scale = self.scales(others, prior)
                descend(visited, system.given(rest[joining], scale, keep))

        if terms:
            system, fixed = self.system([FIXED, *terms]), self.layout.fixed
            varying = np.arange(fixed, len(system.score))
            descend(terms, system.given(np.arange(fixed), np.ones(fixed), varying, ridge=0))

    def prepare(self, pairs: list[tuple[Term, Term]]) -> None:
        """Compute the missing blocks side by side."""
        missing = sorted({(min(pair), max(pair)) for pair in pairs} - self._blocks.keys())
        found = self.problem.gram.blocks([(self.columns(a), self.columns(b)) for a, b in missing])
        self._blocks.update(zip(missing, found, strict=True))

    def system(self, terms: list[Term]) -> Conditioned:
        score = self.problem.score[np.concatenate([self.columns(term) for term in terms])]
        return Conditioned(self.block(terms, terms), score, self.problem.total, 0.0)

    def scales(self, terms: list[Term], prior: Prior) -> tuple[Index, Vector]:
        """Return the positions of selected columns among those of the terms, and their prior sd."""
        positions, scales, start = [np.empty(0, np.intp)], [np.empty(0)], 0
        for term in terms:
            if term in prior.thetas:
                inside, spectrum = self.spectrum(term, prior.positive)
                positions.append(start + inside)
                deflation = self.problem.deflation(self.columns(term)[inside])
                scales.append(prior_sd(prior.thetas[term], spectrum) * deflation)
            start += len(self.positions[term])
        return np.concatenate(positions), np.concatenate(scales)


class Outsiders:
    """Candidates outside the model, each given the selected terms.

    When one joins, H's factor gains a block row, and so does L⁻¹A'Z for each of the others.
    """

    def __init__(self, head: Head, terms: list[Term], prior: Prior) -> None:
        self._head = head
        members, fixed = [FIXED, *prior.thetas], head.layout.fixed
        joining, scale = head.scales(members[1:], prior)
        joining = np.concatenate([np.arange(fixed), fixed + joining])
        scale = np.concatenate([np.ones(fixed), scale])
        system = head.system(members).take(joining)
        head.prepare([(a, b) for a in terms for b in [a, *members]])
        self.candidates = {term: head.system([term]) for term in terms}
        self._crosses = {term: np.empty((0, len(head.positions[term]))) for term in terms}
        ridge = 1.0 * (np.arange(len(scale)) >= fixed)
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
                old.gram - cross.T @ cross,
                old.score - score @ cross,
                system.residual - score @ score,
                system.logdet + logdet_of(lower),
            )

        each(update, list(self.candidates))
