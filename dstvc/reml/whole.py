"""The selected terms with all their columns: a dense head, and a tail that is never a matrix."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.krylov import Powers, Product, Solutions, conjugate_gradients, lanczos
from dstvc.model.layout import SPACE, Prior, Term, Theta, log_spectrum, prior_sd
from dstvc.model.leading import choose_head
from dstvc.plan import plan
from dstvc.reml.likelihood import Problem, Slope, slope
from dstvc.reml.newton import maximise
from dstvc.reml.overlap import Overlap
from dstvc.reml.patches import Patches, make_patches
from dstvc.reml.preconditioner import Root
from dstvc.runtime.threads import each

_MAIN_COLUMNS = 2000
_PROBES_AT_ONCE = 8
_SINGLE = 1e-12  # float32's squared error in a long sum
_SINGLE_ERROR = 1e-3  # the squared error that is allowed in a product
_ROOM = 2.0  # by which a prior sd may grow while its patches serve


@dataclass(frozen=True)
class Whole:
    """A model's columns, in the order of its terms after the fixed effects.

    `head` holds positions among them. If it is everything, all is exact.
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
    rough_product: Callable[[], Product]
    overlap: Overlap | None = None

    @classmethod
    def of(
        cls, problem: Problem, prior: Prior, dense: int | None = None, *, rough: bool = False
    ) -> "Whole":
        """Return the model, factored whole if it has at most `dense` columns."""
        dense = plan().search_columns if dense is None else dense
        layout, terms = problem.layout, sorted(prior.thetas)
        spectra = [log_spectrum(layout.eigenvalues(term, prior.positive)) for term in terms]
        inside = [np.isfinite(spectrum) for spectrum in spectra]
        groups = [layout.columns(term)[mask] for term, mask in zip(terms, inside, strict=True)]
        columns = np.concatenate([np.arange(layout.fixed), *groups])
        if len(columns) - layout.fixed > dense:
            share = plan().interaction_head // max(1, sum(term.is_interaction for term in terms))
            mains = _MAIN_COLUMNS // (4 if rough else 1)
            chosen = choose_head(layout, terms, prior.positive, frozenset(), (0, mains, share))
            groups = [layout.columns(term)[chosen[term]] for term in terms]
        groups = [np.arange(layout.fixed), *groups]
        head = np.flatnonzero(np.isin(columns, np.concatenate(groups)))
        spectra = [spectrum[mask] for spectrum, mask in zip(spectra, inside, strict=True)]
        scales = map(prior_sd, (prior.thetas[term] for term in terms), spectra)
        scale = np.concatenate([np.ones(layout.fixed), *scales]) * problem.deflation(columns)
        return cls(
            problem,
            terms,
            prior.positive,
            prior.held,
            columns,
            spectra,
            head,
            problem.gram.dense(groups),
            make_patches(problem.gram, columns, head, _ROOM * scale),
            problem.gram.product(columns),
            cache(lambda: problem.gram.product(columns, rough=True)),
        )

    @property
    def fixed(self) -> int:
        return self.problem.layout.fixed

    @property
    def exact(self) -> bool:
        return len(self.head) == len(self.columns)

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
        self.root = root or Root(
            model.head, model.head_gram, model.patches, self.scale, self.ridge,
            self.ridge + np.maximum(self.information, 0),
        )  # fmt: skip
        self._target = self.scale * problem.score[model.columns]
        if model.exact:
            self.estimate = self.precondition(self._target[None])[0]
            self.residual, self.solved = problem.total - self.estimate @ self._target, True
            return
        self.estimate, self._left, self.residual = 0 * self.scale, self._target, problem.total
        self._drift = 0.0
        if start is not None:
            # Only columns that the data inform keep their value when their prior sd changes.
            kept = np.minimum(1, 1e3 * self.information)
            self.estimate = start[model.columns] / self.scale * kept
            self._measure()
        # A large model's search for θ leaves more of l, and so needs less of d.
        self.solve(tolerance or float(np.clip(2e-5 * len(self.scale), 1e-2, 1)))

    def solve(self, tolerance: float) -> None:
        """Improve û until the error in d is below `tolerance` times σ².

        Steps take float32 products. Their errors add up to a `_drift` in the residual, which an
        exact product clears before it matters.
        """
        problem = self.model.problem

        def allowed(gain: float) -> float:
            return max(tolerance * problem.variance(self.residual - gain), 1e-24 * problem.total)

        while not self.model.exact:
            if self._drift > allowed(0) / 2:
                self._measure()
            steps = conjugate_gradients(
                self.rough_times,
                self.precondition,
                self._left[None],
                lambda gain: max(allowed(gain[0]), self._rounding * gain[0]),
            )
            gain = float(steps.rows[0] @ (self._left + steps.residuals[0]))
            self.estimate, self._left = self.estimate + steps.rows[0], steps.residuals[0]
            self.residual, self.solved = self.residual - gain, steps.converged
            self._drift += self._rounding * gain
            if not self.solved or self._drift <= allowed(0) / 2:
                break

    def _measure(self) -> None:
        self._left, self._drift = self._target - self.times(self.estimate[None])[0], 0.0
        self.residual = self.model.problem.total - self.estimate @ (self._target + self._left)

    def shares(self, score: Vector) -> Vector:
        """Return each column's part of score' H⁻¹ score, roughly."""
        return np.asarray(self.inverse_times(score[None], lambda form: 1e-2 * form).rows[0] * score)

    def inverse_times(
        self, rows: Matrix, tolerance: Callable[[Vector], Vector | float]
    ) -> Solutions:
        """Return H⁻¹ times each row, with a tolerance as in `conjugate_gradients`."""
        if self.model.exact:
            return Solutions(self.precondition(rows), 0 * rows, np.zeros(len(rows)), True)
        forms = np.sum(self.root.whiten(rows) ** 2, axis=1)
        rough = np.all(self._rounding * forms <= tolerance(forms))
        times = self.rough_times if rough else self.times
        return conjugate_gradients(times, self.precondition, rows, tolerance)

    def times(self, rows: Matrix) -> Matrix:
        """Return H times each row."""
        return self._times(self.model.product, rows)

    def rough_times(self, rows: Matrix) -> Matrix:
        """Return the same at half the cost, with a squared relative error of `_rounding`."""
        model = self.model
        return self._times(model.rough_product() if self._rounding else model.product, rows)

    def _times(self, product: Product, rows: Matrix) -> Matrix:
        images = product(rows * self.scale)
        images *= self.scale
        images[:, self.model.fixed :] += rows[:, self.model.fixed :]
        return images

    @property
    def is_rough_enough(self) -> bool:
        """Whether float32 serves for products with the columns."""
        return bool(self._rounding)

    @cached_property
    def _rounding(self) -> float:
        """Where columns overlap, rounding grows with their information. Zero stands for float64."""
        gross = self.scale**2 * self.model.problem.gram.gross_diagonal[self.model.columns]
        error = _SINGLE * float(gross[self.model.fixed :].max(initial=1))
        return error if error < _SINGLE_ERROR else 0.0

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

        def whitened(rows: Matrix) -> Matrix:
            return self.root.whiten(self.rough_times(self.root.colour(rows)))

        def run(probes: Matrix) -> Powers:
            return lanczos(whitened, probes, tolerance)

        parts = each(run, np.array_split(signs, max(2, count // _PROBES_AT_ONCE)))
        return signs, Powers(
            np.vstack([part.inverse_root for part in parts]),
            np.vstack([part.root for part in parts]),
            np.concatenate([part.log for part in parts]),
            all(part.converged for part in parts),
        )

    def calibrated(self, seed: int) -> "Solved":
        """Return this point with the overlap between patches in its objective.

        With B = I + Δ, H⁻¹ = RR' − RΔR' + R ΔB⁻¹Δ R'. The middle part has next to no diagonal,
        since Δ is zero within a patch. The last is a square, which few probes measure well even
        for a faint term.
        """
        if self.model.exact:
            return self
        _, powers = self.probe(4, [seed, 0], 0.05)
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
