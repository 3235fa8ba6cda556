"""Schur updates: what a term adds to the likelihood, at the cost of its own size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from dstvc.arrays import Index, Matrix, Vector
from dstvc.solver.layout import Theta, prior_sd
from dstvc.solver.likelihood import Problem, Slope, factor, inverted, logdet_of, slope
from dstvc.solver.newton import maximise

_ALPHAS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)


@dataclass(frozen=True)
class Conditioned:
    """Z'Z and Z'y of some columns given the model so far, with that model's d and log|H|."""

    gram: Matrix
    score: Vector
    residual: float
    logdet: float

    def take(self, columns: Index) -> "Conditioned":
        gram = self.gram[np.ix_(columns, columns)]
        return Conditioned(gram, self.score[columns], self.residual, self.logdet)

    def given(
        self, joining: Index, scale: Vector, keep: Index, ridge: float = 1.0
    ) -> "Conditioned":
        """Return the `keep` columns once the `joining` ones, with prior sd `scale`, are in."""
        if not joining.size:
            return self.take(keep)
        lower = factor(self.gram[np.ix_(joining, joining)], scale, ridge)
        right = np.column_stack([self.gram[np.ix_(joining, keep)], self.score[joining]])
        solved = solve_triangular(lower, scale[:, None] * right, lower=True, check_finite=False)
        cross, score = solved[:, :-1], solved[:, -1]
        return Conditioned(
            self.gram[np.ix_(keep, keep)] - cross.T @ cross,
            self.score[keep] - score @ cross,
            self.residual - score @ score,
            self.logdet + logdet_of(lower),
        )


class Joined:
    """The model with a candidate in it. With Q = S G S + I, log|H| grows by log|Q|."""

    def __init__(
        self, problem: Problem, candidate: Conditioned, spectrum: Vector, theta: Theta
    ) -> None:
        self._problem, self._spectrum, self.thetas = problem, spectrum, [theta]
        scale = prior_sd(theta, spectrum)
        try:
            self._lower = factor(candidate.gram, scale)
        except np.linalg.LinAlgError:
            # The model already holds these columns: their Gram block is rounding error.
            self.objective = self.gain = -np.inf
            return
        self._score = solve_triangular(
            self._lower, scale * candidate.score, lower=True, check_finite=False
        )
        self._residual = candidate.residual - self._score @ self._score
        self.objective = problem.loglik(candidate.logdet + logdet_of(self._lower), self._residual)
        self.gain = self.objective - problem.loglik(candidate.logdet, candidate.residual)

    @cached_property
    def slope(self) -> Slope:
        inverse = inverted(self._lower)

        def form(rows: Matrix) -> Matrix:
            half = rows @ inverse.T
            return np.asarray(half @ half.T)

        edf = 1 - np.einsum("ij,ij->j", inverse, inverse)
        estimate = self._score @ inverse
        return slope(self._problem, self._residual, estimate, edf, form, [self._spectrum])


def best_fit(
    problem: Problem,
    candidate: Conditioned,
    spectrum: Vector,
    size: float,
    start: Theta | None,
    tolerance: float,
) -> Joined:
    """Return the candidate at its best θ. `size` is a typical diagonal entry of its own Z'Z."""

    def evaluate(thetas: list[Theta]) -> Joined:
        return Joined(problem, candidate, spectrum, thetas[0])

    variance = problem.variance(candidate.residual)
    information = np.maximum(candidate.gram.diagonal(), 1e-10 * size)
    guess = diagonal_guess(information, candidate.score**2 / variance, spectrum, size)
    points = [evaluate([theta]) for theta in (start, guess) if theta is not None]
    best = max(points, key=lambda point: point.objective)
    if not np.isfinite(best.objective):
        return evaluate([Theta(-np.log(size) - 10, 1.0)])
    return maximise(evaluate, best, [spectrum], tolerance)[0]


def diagonal_guess(information: Vector, evidence: Vector, spectrum: Vector, size: float) -> Theta:
    """Return the best θ on a grid, as if columns with these Z'Z and (Z'y)²/σ² were orthogonal."""
    alphas = np.array(_ALPHAS if np.ptp(spectrum) else [1.0])
    highest = np.log(max(np.max(evidence / information**2), 1 / size))
    levels = np.linspace(-np.log(size) - 3, highest, 16)
    prior = np.exp(levels)[:, None, None] * np.exp(np.maximum(np.outer(alphas, spectrum), -60))
    grown = 1 + prior * information
    gain = (prior * evidence / grown - np.log(grown)).sum(axis=-1)
    i, j = np.unravel_index(gain.argmax(), gain.shape)
    return Theta(float(levels[i]), float(alphas[j]))
