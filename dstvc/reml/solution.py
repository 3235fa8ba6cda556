"""The selected terms at one θ: their estimates, and the likelihood with its derivatives."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np

from dstvc.arrays import Index, Matrix, Vector
from dstvc.linalg.dense import SINGLE_OVERLAP
from dstvc.linalg.krylov import Iterates
from dstvc.linalg.triangle import Triangle
from dstvc.model.layout import SPACE, Prior, Term
from dstvc.reml.equations import Equations, prior_scale
from dstvc.reml.likelihood import Derivatives, Problem, derivatives
from dstvc.reml.preconditioner import Root

_SINGLE = 1e-12  # float32's squared error in a long sum
_SINGLE_ERROR = 1e-3  # the squared error that a product may have

Tolerance = Callable[[Vector], Vector | float]  # as in `conjugate_gradients`


class Solution:
    """A solution by a dense factor, in which every figure is exact.

    `estimate` is û and `residual` is d. `scale` is V^½, `ridge` is what H adds to A'A, and
    `root` is an R with R R' = H⁻¹.
    """

    exact = converged = True

    def __init__(
        self, problem: Problem, prior: Prior, equations: Equations, root: Root | None = None
    ) -> None:
        self.problem, self.layout, self.prior = problem, problem.layout, prior
        self.equations, self.terms, self.columns = equations, equations.terms, equations.columns
        self.spectra, self.fixed = equations.spectra, problem.layout.fixed
        self.thetas = [prior.thetas[term] for term in self.terms]
        self.scale = prior_scale(problem, self.columns, self.thetas, self.spectra)
        self.ridge = 1.0 * (np.arange(len(self.scale)) >= self.fixed)
        # Each column's diagonal entry of H, less the prior's 1.
        self.information = self.scale**2 * problem.gram.diagonal[self.columns]
        self.root = root or self._root()
        if equations.single and not self.separable:
            raise np.linalg.LinAlgError("The head's columns overlap too much for float32.")
        self._target = self.scale * problem.score[self.columns]
        self._correction = 0.0
        self._given: Vector | float = 0.0
        self.estimate = self.precondition(self._target[None])[0] if self.exact else 0 * self.scale
        self.residual = float(problem.total - self.estimate @ self._target)

    def _root(self) -> Root:
        equations, diagonal = self.equations, self.ridge + np.maximum(self.information, 0)
        head = equations.head
        on_head = self.scale[head], self.ridge[head], diagonal[head] if equations.single else None
        triangle = Triangle(equations.head_blocks, *on_head)
        return Root(head, triangle, equations.patches, self.scale, diagonal)

    @property
    def _gross(self) -> Vector:
        """The `information` that rounding is relative to."""
        return np.asarray(self.scale**2 * self.problem.gram.gross_diagonal[self.columns])

    def improve(self, tolerance: float) -> None:
        """Bring the error in d below `tolerance` times σ²."""

    def times(self, rows: Matrix) -> Matrix:
        """Return H times each row."""
        return np.asarray(
            self.scale * self.equations.product(rows * self.scale) + self.ridge * rows
        )

    def precondition(self, rows: Matrix) -> Matrix:
        """Return R R' times each row."""
        return self.root.colour(self.root.whiten(rows))

    def inverse_times(self, rows: Matrix, tolerance: Tolerance) -> Iterates:
        """Return H⁻¹ times each row."""
        return Iterates(self.precondition(rows), 0 * rows, np.zeros(len(rows)), True)

    def shares(self, score: Vector) -> Vector:
        """Return each column's part of score' H⁻¹ score, roughly."""
        return np.asarray(self.inverse_times(score[None], lambda form: 1e-2 * form).rows[0] * score)

    def left(self, columns: Index) -> Vector:
        """Return the residuals' score in some columns of Z."""
        return self.problem.score[columns] - self.problem.gram.times(self.mean, columns)

    def span(self, term: Term) -> slice:
        """Return where a term's columns lie."""
        edges = self.fixed + np.cumsum([0, *map(len, self.spectra)])
        return slice(*edges[self.terms.index(term) :][:2])

    def prior_variance(self, term: Term) -> float:
        """Return a term's prior variance at a typical cell."""
        span = self.span(term)
        return float(self.variance * self.scale[span] ** 2 @ self.inflation[span])

    @property
    def variance(self) -> float:
        """σ²."""
        return self.problem.variance(self.residual)

    @property
    def inflation(self) -> Vector:
        """Each column's φ at this σ²."""
        if (calibration := self.problem.calibration) is None:
            return np.ones(len(self.columns))
        return calibration.at(self.variance, self.columns)

    @property
    def evidence(self) -> Vector:
        """û over √φ, which is what speaks for each column's prior variance."""
        return np.asarray(self.estimate / np.sqrt(self.inflation))

    @property
    def mean(self) -> Vector:
        """The coefficients of all columns of the layout."""
        mean = np.zeros(self.layout.size)
        mean[self.columns] = self.scale * self.estimate
        return mean + self._given

    def plus(self, given: Vector) -> "Solution":
        """Return the solution whose `mean` includes coefficients that its problem took as given."""
        other = copy(self)
        other._given = given
        return other

    @cached_property
    def edf(self) -> Vector:
        """Each column's effective number of parameters, as `objective` has it."""
        edf = 1 - self.ridge * self.root.variance - self._excess()
        # Rounding hides a tiny edf, and the column is then taken as it stands.
        return np.asarray(
            np.where((self.information > 1e-9) | (self.ridge == 0), edf, self.information)
        )

    @property
    def edf_of_space(self) -> float:
        """The edf of the intercept's constant and its spatial term."""
        term = Term(0, (SPACE,))
        return 1 + float(self.edf[self.span(term)].sum() if term in self.terms else 0)

    @cached_property
    def by_column(self) -> tuple[Vector, Vector]:
        """Z'Z and Z'y of each column, given all the others."""
        image = self.equations.product((self.scale * self.estimate)[None])[0]
        edf = np.clip(self.edf, 1e-300, 1 - 1e-12)
        score = self.problem.score[self.columns] - image
        return edf / (1 - edf) / self.scale**2, score / (1 - edf)

    @property
    def objective(self) -> float:
        """l, up to a constant."""
        return self.problem.loglik(self._logdet(), self.residual) + self._correction

    def continue_from(self, other: "Solution") -> None:
        """Make `objective` comparable with that of the same terms at another θ.

        Between two θ, d changes by exactly Σ γ̂₁ γ̂₂ (1/V₂ − 1/V₁). A column's part of that is
        evidence only in the share 1/φ.
        """
        ratio = other.scale / self.scale
        change = self.estimate * other.estimate * (ratio - 1 / ratio)
        chance = self.variance * self.inflation + other.variance * other.inflation
        discounted = change @ (1 / (self.variance + other.variance) - 1 / chance)
        self._correction = other._correction + float(discounted)

    @cached_property
    def derivatives(self) -> Derivatives:
        fixed = self.fixed

        def form(rows: Matrix) -> Matrix:
            half = self.root.whiten(np.pad(rows, ((0, 0), (fixed, 0))))
            return np.asarray(half @ half.T)

        found = derivatives(
            self.problem, self.residual, self.evidence[fixed:], self.edf[fixed:], form,
            self.spectra, self._missing_curvature(),
        )  # fmt: skip
        free = np.repeat([term not in self.prior.held for term in self.terms], 2)
        information = found.information * np.outer(free, free)
        return Derivatives(found.gradient * free, information, found.edf)

    @property
    def separable(self) -> bool:
        """Whether float32 has digits enough to tell the head's columns apart."""
        overlap = self._gross[self.equations.head] * self.root.triangle.variance
        return bool((overlap < SINGLE_OVERLAP).all())

    @property
    def takes_single(self) -> bool:
        """Whether float32 has digits enough for products with the columns."""
        return bool(self.rounding)

    @cached_property
    def rounding(self) -> float:
        """The squared relative error of a float32 product with H, or zero if that is too much.

        It grows with a column's sum of squares times its posterior variance, which is large where
        columns overlap. In the tail that variance is known only to be below the prior's.
        """
        variance, head = np.ones(len(self.scale)), self.equations.head
        variance[head] = self.root.variance[head]
        error = _SINGLE * float((self._gross * variance)[self.fixed :].max(initial=1))
        return error if error < _SINGLE_ERROR else 0.0

    # An iterative solution amends these three for what its root leaves out.

    def _logdet(self) -> float:
        return self.root.logdet

    def _excess(self) -> Vector | float:
        return 0.0

    def _missing_curvature(self) -> Vector | None:
        return None
