"""The selected terms with all their columns: a dense head, and a tail that is never a matrix."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.krylov import Powers, Product, conjugate_gradients, lanczos
from dstvc.model.layout import SPACE, Prior, Term, Theta, log_spectrum, prior_sd
from dstvc.model.leading import choose_head
from dstvc.reml.likelihood import Problem, Slope, slope
from dstvc.reml.newton import maximise
from dstvc.reml.overlap import Overlap
from dstvc.reml.preconditioner import Patches, Root, make_patches
from dstvc.runtime.threads import each

_MAIN_COLUMNS = 2000
_INTERACTION_COLUMNS = 400  # shared among the interactions' heads
_PROBES_AT_ONCE = 8
# Where columns overlap, a product's error in a probe is its rounding times the root of this.
_ROUGH_INFORMATION = 1e9
_ROUGH_ERROR = 2e-3  # past that, the error is measured, and this much is allowed


@dataclass(frozen=True)
class Whole:
    """A model's columns, in the order of its terms after the fixed effects.

    `head` holds positions among them. With no `patches` the head is everything, and all is exact.
    `overlap` corrects log|H| for what the preconditioner leaves out: see `calibrated`.
    """

    problem: Problem
    terms: list[Term]
    positive: frozenset[int]
    held: frozenset[Term]
    columns: Index
    spectra: list[Vector]
    head: Index
    head_gram: Matrix
    patches: list[Patches]
    product: Product
    overlap: Overlap | None = None

    @classmethod
    def of(cls, problem: Problem, prior: Prior, dense: int, *, rough: bool = False) -> "Whole":
        """Return the model, factored whole if it has at most `dense` columns."""
        layout, terms = problem.layout, sorted(prior.thetas)
        spectra = [log_spectrum(layout.eigenvalues(term, prior.positive)) for term in terms]
        inside = [np.isfinite(spectrum) for spectrum in spectra]
        groups = [layout.columns(term)[mask] for term, mask in zip(terms, inside, strict=True)]
        columns = np.concatenate([np.arange(layout.fixed), *groups])
        if len(columns) - layout.fixed > dense:
            share = _INTERACTION_COLUMNS // max(1, sum(term.is_interaction for term in terms))
            mains = _MAIN_COLUMNS // (4 if rough else 1)
            chosen = choose_head(layout, terms, prior.positive, frozenset(), (0, mains, share))
            groups = [layout.columns(term)[chosen[term]] for term in terms]
        groups = [np.arange(layout.fixed), *groups]
        head = np.flatnonzero(np.isin(columns, np.concatenate(groups)))
        return cls(
            problem,
            terms,
            prior.positive,
            prior.held,
            columns,
            [spectrum[mask] for spectrum, mask in zip(spectra, inside, strict=True)],
            head,
            problem.gram.dense(groups),
            make_patches(problem.gram, columns, head, rough),
            problem.gram.product(columns),
        )

    @property
    def fixed(self) -> int:
        return self.problem.layout.fixed

    @property
    def exact(self) -> bool:
        return not self.patches

    def span(self, term: Term) -> slice:
        """Return where a term's columns lie."""
        edges = self.fixed + np.cumsum([0, *map(len, self.spectra)])
        return slice(*edges[self.terms.index(term) :][:2])

    def at(self, prior: Prior, start: Vector | None = None, tolerance: float = 0.0) -> "Solved":
        return Solved(self, [prior.thetas[term] for term in self.terms], start, tolerance=tolerance)


class Solved:
    """The whole model at one θ. `start` is a guess at the coefficients of all columns."""

    def __init__(
        self,
        model: Whole,
        thetas: list[Theta],
        start: Vector | None,
        root: Root | None = None,
        tolerance: float = 0.0,
    ) -> None:
        self.model, self.thetas = model, thetas
        problem = model.problem
        scales = [prior_sd(*pair) for pair in zip(thetas, model.spectra, strict=True)]
        self._deflation = problem.deflation(model.columns)
        self._deflation[: model.fixed] = 1
        self.scale = np.concatenate([np.ones(model.fixed), *scales]) * self._deflation
        self._correction = 0.0
        self._held: Vector | float = 0.0
        self.ridge = 1.0 * (np.arange(len(self.scale)) >= model.fixed)
        self.root = root or Root(model.head, model.head_gram, model.patches, self.scale, self.ridge)
        self._target = self.scale * problem.score[model.columns]
        if model.exact:
            self.estimate = self.precondition(self._target[None])[0]
            self.residual, self.solved = problem.total - self.estimate @ self._target, True
            return
        self.estimate = np.zeros(len(self.scale))
        self.residual = problem.total
        if start is not None:
            # Only columns that the data inform keep their value when their prior sd changes.
            information = self.scale**2 * problem.gram.diagonal[model.columns]
            self.estimate = start[model.columns] / self.scale * np.minimum(1, 1e3 * information)
        # A large model's search for θ leaves more of l, and so needs less of d.
        tolerance = tolerance or float(np.clip(2e-5 * len(self.scale), 1e-2, 1))
        # The tolerance is in σ², which only a first solve tells.
        self.solve(max(tolerance, 1.0))
        self.solve(tolerance)

    def solve(self, tolerance: float) -> None:
        """Improve û until the error in d is below `tolerance` times σ²."""
        if self.model.exact:
            return
        problem = self.model.problem
        limit = max(tolerance * problem.variance(self.residual), 1e-24 * problem.total)
        self.estimate, left, self.solved = conjugate_gradients(
            self.times, self.precondition, self._target, self.estimate, limit
        )
        self.residual = problem.total - self.estimate @ (self._target + left)

    def shares(self, score: Vector) -> Vector:
        """Return each column's part of score' H⁻¹ score, roughly."""
        rough = float(np.sum(self.root.whiten(score[None]) ** 2))
        solution = conjugate_gradients(
            self.times, self.precondition, score, np.zeros_like(score), 1e-2 * rough
        )[0]
        return np.asarray(solution * score)

    def times(self, rows: Matrix) -> Matrix:
        """Return H times each row."""
        return np.asarray(self.scale * self.model.product(rows * self.scale) + self.ridge * rows)

    def precondition(self, rows: Matrix) -> Matrix:
        return self.root.colour(self.root.whiten(rows))

    @property
    def prior(self) -> Prior:
        return Prior(
            dict(zip(self.model.terms, self.thetas, strict=True)),
            self.model.positive,
            self.model.held,
        )

    def prior_variance(self, term: Term) -> float:
        """Return that of a term at a typical cell."""
        span = self.model.span(term)
        return float(self.variance * np.sum((self.scale[span] / self._deflation[span]) ** 2))

    @property
    def variance(self) -> float:
        return self.model.problem.variance(self.residual)

    @property
    def mean(self) -> Vector:
        """The coefficients of all columns of the layout."""
        mean = np.zeros(self.model.problem.layout.size)
        mean[self.model.columns] = self.scale * self.estimate
        return mean + self._held

    def plus(self, held: Vector) -> "Solved":
        """Return the point whose `mean` includes coefficients that its problem took as given."""
        other = copy(self)
        other._held = held
        return other

    @cached_property
    def information(self) -> Vector:
        """Each column's diagonal entry of H, less the prior's 1."""
        return np.asarray(self.scale**2 * self.model.problem.gram.diagonal[self.model.columns])

    @property
    def trusted(self) -> bool:
        """Whether `objective` holds the overlap as it is here."""
        overlap = self.model.overlap
        return self.model.exact or (overlap is not None and overlap.holds(self.information))

    @property
    def fresh(self) -> bool:
        """Whether measuring the overlap again would not move θ."""
        overlap = self.model.overlap
        return self.model.exact or (overlap is not None and overlap.is_fresh(self.information))

    @cached_property
    def by_column(self) -> tuple[Vector, Vector]:
        """Z'Z and Z'y of each column, given all the others."""
        problem, columns = self.model.problem, self.model.columns
        score = problem.score[columns] - self.model.product((self.scale * self.estimate)[None])[0]
        edf = np.clip(self.edf, 1e-300, 1 - 1e-12)
        return edf / (1 - edf) / self.scale**2, score / (1 - edf)

    @property
    def objective(self) -> float:
        logdet = self.root.logdet
        if self.model.overlap is not None:
            logdet -= self.model.overlap.loss(self.information)
        return self.model.problem.loglik(logdet, self.residual) + self._correction

    def continue_from(self, other: "Solved") -> None:
        """Make `objective` comparable with that of the same model at another θ.

        Between two θ, d changes by exactly Σ γ̂₁ γ̂₂ (1/V₂ − 1/V₁). A column's part of that is
        evidence only in the share 1/φ.
        """
        ratio = other.scale / self.scale
        change = self.estimate * other.estimate * (ratio - 1 / ratio)
        discounted = change @ (1 - self._deflation**2) / (self.variance + other.variance)
        self._correction = other._correction + float(discounted)

    @cached_property
    def edf(self) -> Vector:
        """Each column's effective number of parameters, as `objective` has it."""
        edf = 1 - self.ridge * self.root.variance
        if self.model.overlap is not None:
            edf -= self.model.overlap.excess(self.information)
        # Rounding hides a tiny edf, and the column is then taken as it stands.
        return np.where((self.information > 1e-9) | (self.ridge == 0), edf, self.information)

    @property
    def edf_of_space(self) -> float:
        """That of the intercept's constant and its spatial term."""
        term = Term(0, (SPACE,))
        return 1 + float(self.edf[self.model.span(term)].sum() if term in self.model.terms else 0)

    @cached_property
    def slope(self) -> Slope:
        fixed = self.model.fixed

        def form(rows: Matrix) -> Matrix:
            half = self.root.whiten(np.pad(rows, ((0, 0), (fixed, 0))))
            return np.asarray(half @ half.T)

        overlap = self.model.overlap
        missing = None if overlap is None else overlap.curvature(self.information)[fixed:]
        found = slope(
            self.model.problem, self.residual, (self.estimate * self._deflation)[fixed:],
            self.edf[fixed:], form, self.model.spectra, missing,
        )  # fmt: skip
        free = np.repeat([term not in self.model.held for term in self.model.terms], 2)
        return Slope(found.gradient * free, found.information * np.outer(free, free), found.edf)

    def probe(self, count: int, seed: list[int], tolerance: float) -> tuple[Matrix, Powers]:
        """Return random signs z, and functions of B = R'HR at them. R B^-½ z is a draw of u."""
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (count, len(self.scale)))
        model = self.model
        whitened = self._whitened(model.problem.gram.product(model.columns, rough=True))
        if self.information[model.fixed :].max() > _ROUGH_INFORMATION:
            exact = self._whitened(model.product)
            error = np.linalg.norm(whitened(signs[:1]) - exact(signs[:1]))
            whitened = whitened if error < _ROUGH_ERROR * np.linalg.norm(signs[0]) else exact

        def run(probes: Matrix) -> Powers:
            return lanczos(whitened, probes, tolerance)

        parts = each(run, np.array_split(signs, max(2, count // _PROBES_AT_ONCE)))
        return signs, Powers(
            np.vstack([part.inverse_root for part in parts]),
            np.vstack([part.root for part in parts]),
            np.concatenate([part.log for part in parts]),
            all(part.converged for part in parts),
        )

    def _whitened(self, product: Product) -> Product:
        """Return the product with B, given one with the Gram matrix."""

        def multiply(rows: Matrix) -> Matrix:
            rows = self.root.colour(rows)
            return self.root.whiten(self.scale * product(rows * self.scale) + self.ridge * rows)

        return multiply

    def calibrated(self, seed: int) -> "Solved":
        """Return this point with the overlap between patches in its objective.

        With B = I + Δ, H⁻¹ = RR' − RΔR' + R ΔB⁻¹Δ R'. The middle part has next to no diagonal,
        since Δ is zero within a patch. The last is a square, which few probes measure well even
        for a faint term.
        """
        if self.model.exact:
            return self
        _, powers = self.probe(8, [seed, 0], 0.05)
        excess = (self.root.colour(powers.root - powers.inverse_root) ** 2).mean(axis=0)
        edf = self.ridge * np.maximum(1 - self.root.variance, 0)
        overlap = Overlap.measured(np.minimum(excess, 0.9 * edf), edf, self.information)
        return Solved(replace(self.model, overlap=overlap), self.thetas, self.mean, self.root)

    def refitted(self, tolerance: float) -> tuple["Solved", bool]:
        """Return the point at the best θ, and whether the search settled or the overlap ran out."""
        guess, best = self.mean, self

        def evaluate(thetas: list[Theta]) -> Solved:
            nonlocal guess, best
            point = Solved(self.model, thetas, guess)
            point.continue_from(best)
            guess, best = point.mean, max(best, point, key=lambda at: at.objective)
            return point

        model = self.model
        bounded = model.problem.calibration is not None
        return maximise(
            evaluate, self, model.spectra, tolerance, lambda at: at.trusted, bounded=bounded
        )
