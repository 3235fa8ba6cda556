"""The head: each candidate's broadest columns, few enough for dense algebra."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.dense import SINGLE_OVERLAP, assembled, factor
from dstvc.model.layout import SPACE, Layout, Prior, Shape, Term, Theta, prior_sd
from dstvc.model.leading import LEAST_HEAD, HeadSize, choose_head
from dstvc.plan import plan
from dstvc.reml.likelihood import Criterion, Problem, RoughlyKnown
from dstvc.reml.schur import Conditioned, SchurUpdate, best_fit
from dstvc.thresholds import EVEN_GAIN, LEAST_DOUBT, PACES, TRUST

FIXED = Term(-1, ())


def is_paced(problem: Problem, term: Term) -> bool:
    return bool(term.covariate) and problem.calibrates(term.covariate) and term.axes != (SPACE,)


def _trust(term: Term, doubt: Vector) -> int:
    """Return the observations' worth of belief in a term's φ, given the variances of its logs.

    φ is pooled, so where it is too low all of the columns score high at once.
    """
    measured = 2 / max(float(doubt.mean()), LEAST_DOUBT) if term.is_interaction else len(doubt)
    return max(TRUST, round(measured))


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
    each = np.clip(plan().candidate_heads // interactions, 2 * LEAST_HEAD, plan().candidate_head)
    size = HeadSize(plan().selection_columns, plan().main_head, int(each) * interactions)
    return choose_head(layout, terms, positive, undecided, size)


@dataclass(frozen=True)
class Head:
    """The problem on the head's columns.

    Calibrated terms are weighed about `whole`: the coefficients and σ² of a fit on all columns.
    A `single` head conditions its candidates in float32, until that fails to resolve one.
    """

    problem: Problem
    positions: dict[Term, Index]
    whole: tuple[Vector, float] | None = None
    single: bool = False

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
        return self._columns[term]

    @cached_property
    def _columns(self) -> dict[Term, Index]:
        return {term: self.layout.columns(term)[own] for term, own in self.positions.items()}

    def every_column(self) -> Index:
        return np.concatenate([self.columns(term) for term in (FIXED, *self.positions)])

    def spectrum(self, term: Term, positive: frozenset[int]) -> tuple[Index, Vector]:
        """Return which of the term's head columns are in the spectrum, and their log λ."""
        values = self.layout.spectrum(term, positive)[self.positions[term]]
        inside = np.flatnonzero(np.isfinite(values))
        return inside, values[inside]

    def has_long_tail(self, term: Term, positive: frozenset[int]) -> bool:
        """Return whether most of the term's columns lie outside the head."""
        columns = np.count_nonzero(self.layout.eigenvalues(term, positive))
        return bool(columns > 2 * len(self.positions[term]))

    def block(self, rows: list[Term], columns: list[Term]) -> Matrix:
        found = self.prepare([(a, b) for a in rows for b in columns])
        return assembled(found, len(columns), np.float32 if self.single else float)

    def best_fit(
        self,
        term: Term,
        candidate: Conditioned,
        positive: frozenset[int],
        start: Theta | None,
        tolerance: float = EVEN_GAIN / 20,
    ) -> SchurUpdate:
        """Return the term at its best θ. By default that is near enough to compare two choices."""
        fit = self.fitter(term, candidate, positive, tolerance)
        return fit(self.spectrum(term, positive)[1], start)

    def fitter(
        self,
        term: Term,
        candidate: Conditioned,
        positive: frozenset[int],
        tolerance: float = EVEN_GAIN / 20,
    ) -> Callable[[Vector, Theta | None], SchurUpdate]:
        """Return `best_fit` as a function of the spectrum and the start."""
        inside = self.spectrum(term, positive)[0]
        size = float(self.prepare([(term, term)])[0].diagonal().mean())
        problem, candidate = self.problem, candidate.take(inside)
        candidate = replace(candidate, gram=np.asarray(candidate.gram, float))
        criterion: Criterion = problem
        if problem.calibrates(term.covariate) and self.whole is not None:
            assert problem.calibration is not None
            columns, (mean, variance) = self.columns(term)[inside], self.whole
            inflation = problem.calibration.at(variance, columns)
            retained = problem.calibration.retained[columns]
            candidate = candidate.calibrated(
                mean[columns], variance, inflation, retained, main=not term.is_interaction
            )
            trust = _trust(term, problem.calibration.doubt[columns])
            candidate = replace(candidate, residual=candidate.residual + trust)
            criterion = RoughlyKnown(len(inside) + trust, known=True)
            size *= float(np.mean(retained / inflation))
        regularised = self.problem.calibration is not None
        return lambda spectrum, start: best_fit(
            criterion, candidate, spectrum, size, start, tolerance, regularised=regularised
        )

    def visit(
        self,
        terms: list[Term],
        prior: Callable[[], Prior],
        action: Callable[[Term, Conditioned], None],
    ) -> None:
        """Call `action` on each term given all the other selected ones.

        The action may change what `prior` returns, and later terms see that. Halving the list
        each time, the whole round costs about two Cholesky factorisations.
        """
        left = list(terms)
        if self.single:
            with suppress(LinAlgError):
                for term, candidate in self._in_turn(terms, prior):
                    self.check(term, candidate)
                    action(term, candidate)
                    left.remove(term)
        for term, candidate in replace(self, single=False)._in_turn(left, prior):
            action(term, candidate)

    def check(self, term: Term, candidate: Conditioned) -> None:
        """Raise `LinAlgError` if too little is left of a sum of its columns for float32."""
        columns = self.columns(term)
        gross = np.maximum(self.problem.gram.gross_diagonal[columns], np.finfo(np.float32).tiny)
        factor(candidate.gram, gross**-0.5, -1 / SINGLE_OVERLAP)

    def _in_turn(
        self, terms: list[Term], prior: Callable[[], Prior]
    ) -> Iterator[tuple[Term, Conditioned]]:
        def descend(part: list[Term], system: Conditioned) -> Iterator[tuple[Term, Conditioned]]:
            if len(part) == 1:
                yield part[0], system
                return
            edges = np.cumsum([0, *(len(self.positions[term]) for term in part)])
            cut = 1 + int(np.abs(edges[1:-1] - edges[-1] / 2).argmin())
            halves = (part[:cut], np.arange(edges[cut])), (part[cut:], np.arange(*edges[[cut, -1]]))
            for (visited, keep), (others, rest) in halves, halves[::-1]:
                joining, scale = self.scales(others, prior())
                yield from descend(visited, system.given(rest[joining], scale, keep))

        if terms:
            others = [term for term in prior().thetas if term not in terms]
            system = self.system([FIXED, *others, *terms])
            last = len(system.score) - sum(len(self.positions[term]) for term in terms)
            joining, scale, ridge = self.held(others, prior())
            yield from descend(
                terms, system.given(joining, scale, np.arange(last, len(system.score)), ridge)
            )

    def held(self, terms: list[Term], prior: Prior) -> tuple[Index, Vector, Vector]:
        """Return `scales` for the fixed effects and then the terms, and what H adds to each."""
        (positions, scale), fixed = self.scales(terms, prior), self.layout.fixed
        ridge = np.repeat([0.0, 1.0], [fixed, len(scale)])
        return (
            np.append(np.arange(fixed), fixed + positions),
            np.append(np.ones(fixed), scale),
            ridge,
        )

    def prepare(self, pairs: list[tuple[Term, Term]]) -> list[Matrix]:
        """Return the block of each pair. Those that are new are computed side by side."""
        columns = [(self.columns(a), self.columns(b)) for a, b in pairs]
        return self.problem.gram.blocks(columns, single=self.single)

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
