"""Schur updates: what a term adds to the likelihood, at the cost of its own size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from dstvc.arrays import Index, Matrix, Vector, as_run, magnitude
from dstvc.linalg.dense import factor, forward, inverted, less_square, logdet_of
from dstvc.model.layout import Theta, prior_sd
from dstvc.reml.likelihood import Criterion, Derivatives, derivatives
from dstvc.reml.newton import maximise, steepest

_CLEAR_GAIN = 20.0  # a start that adds this to l needs no second guess
_ALPHAS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)


@dataclass(frozen=True)
class Conditioned:
    """Z'Z and Z'y of some columns given the model so far, with that model's d and log|H|."""

    gram: Matrix
    score: Vector
    residual: float
    logdet: float

    def take(self, columns: Index) -> "Conditioned":
        return Conditioned(
            self._block(columns, columns), self.score[columns], self.residual, self.logdet
        )

    def given(
        self, joining: Index, scale: Vector, keep: Index, ridge: Vector | float = 1.0
    ) -> "Conditioned":
        """Return the `keep` columns once the `joining` ones, with prior sd `scale`, are in."""
        if not joining.size:
            return self.take(keep)
        joined = Joined(self.take(joining), scale, ridge)
        return joined.condition(self.take(keep), self._block(joining, keep))[0]

    def calibrated(
        self, estimate: Vector, variance: float, inflation: Vector, retained: Vector, *, main: bool
    ) -> "Conditioned":
        """Return columns of unit noise that hold as much evidence as these really do.

        Their information is the share `retained` of the Gram block, and what the `estimate` leaves
        of their score varies `inflation` times as much as that explains. Each column is scaled
        given those before it, so that a direction without information gains none, and no score.
        The columns are those of a `main` effect, or of an interaction.
        """
        norm = np.sqrt(np.maximum(self.gram.diagonal(), 1e-12 * np.abs(self.gram).max() + 1e-300))
        try:
            lower = norm[:, None] * factor(self.gram, 1 / norm, 1e-8)
        except np.linalg.LinAlgError:
            lower = np.diag(norm)
        left = solve_triangular(lower, self.score - self.gram @ estimate, lower=True)
        own = retained
        if main:
            # Where x is flat, a main effect repeats the intercept's, and the tail takes no more of
            # it. So the soft cap behind `retained` goes by what other columns leave of this one.
            own = 1 / np.hypot(1, (lower.diagonal() / norm) ** 2 * np.sqrt(retained**-2.0 - 1))
        half = lower * np.sqrt(own / inflation[:, None])
        whitened = (left / np.sqrt(own * inflation) + estimate @ half) / np.sqrt(variance)
        return Conditioned(half @ half.T, half @ whitened, float(whitened @ whitened), 0.0)

    def _block(self, rows: Index, columns: Index) -> Matrix:
        return self.gram[as_run(rows)][:, as_run(columns)]


class Joined:
    """Columns that join the model with the prior sd `scale`. It works in their block's type."""

    def __init__(self, columns: Conditioned, scale: Vector, ridge: Vector | float) -> None:
        lower = factor(columns.gram, scale, ridge)
        self._forward = forward(lower)
        self._scale, score = scale.astype(lower.dtype), scale * columns.score
        self._unit = magnitude(score)
        score = (score / self._unit).astype(lower.dtype)
        self._score = solve_triangular(lower, score, lower=True, check_finite=False)
        self._residual = columns.residual - np.sum((self._unit * self._score.astype(float)) ** 2)
        self._logdet = columns.logdet + logdet_of(lower)

    def condition(self, others: Conditioned, between: Matrix) -> tuple[Conditioned, Matrix]:
        """Return other columns given these, and the factor's inverse times the block `between`."""
        cross = self._forward(self._scale[:, None] * between)
        score = others.score - self._unit * (self._score @ cross).astype(float)
        gram = less_square(others.gram, cross)
        return Conditioned(gram, score, self._residual, self._logdet), cross


class SchurUpdate:
    """The model with a candidate in it. With Q = S G S + I, log|H| grows by log|Q|.

    `by_column` has Z'Z and Z'y of each of its columns, given the model without it.
    """

    def __init__(
        self, problem: Criterion, candidate: Conditioned, spectrum: Vector, theta: Theta
    ) -> None:
        self._problem, self._spectrum, self.thetas = problem, spectrum, [theta]
        scale = prior_sd(theta, spectrum)
        self.by_column = np.maximum(candidate.gram.diagonal(), 0), candidate.score
        self._information = scale**2 * self.by_column[0]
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

    @property
    def mean(self) -> Vector:
        """The candidate's coefficients."""
        scale = prior_sd(self.thetas[0], self._spectrum)
        return np.asarray(scale * solve_triangular(self._lower, self._score, "T", lower=True))

    @cached_property
    def derivatives(self) -> Derivatives:
        inverse = inverted(self._lower)

        def form(rows: Matrix) -> Matrix:
            half = rows @ inverse.T
            return np.asarray(half @ half.T)

        edf = 1 - np.einsum("ij,ij->j", inverse, inverse)
        edf = np.where(self._information > 1e-9, edf, self._information)
        estimate = self._score @ inverse
        return derivatives(self._problem, self._residual, estimate, edf, form, [self._spectrum])


def best_fit(
    problem: Criterion,
    candidate: Conditioned,
    spectrum: Vector,
    size: float,
    start: Theta | None,
    tolerance: float,
    *,
    regularised: bool = False,
    flat: bool = False,
) -> SchurUpdate:
    """Return the candidate at its best θ. `size` is a typical diagonal entry of its own Z'Z."""

    def evaluate(thetas: list[Theta]) -> SchurUpdate:
        return SchurUpdate(problem, candidate, spectrum, thetas[0])

    def best_from(trial: SchurUpdate) -> SchurUpdate:
        return maximise(evaluate, trial, [spectrum], tolerance, regularised=regularised, flat=flat)[
            0
        ]

    most = steepest(spectrum) if regularised else np.inf
    start = start and start._replace(alpha=min(start.alpha, most))
    trials = [] if start is None else [evaluate([start])]
    # From a plateau no step leads back, so a start there does not replace the guess.
    sound = start is not None and start.alpha <= plateau(spectrum)
    if sound and trials[0].gain > _CLEAR_GAIN:
        return best_from(trials[0])
    variance = problem.variance(candidate.residual)
    information = np.maximum(candidate.gram.diagonal(), 1e-10 * size)
    guess = diagonal_guess(information, candidate.score**2 / variance, spectrum, size, (0, most))
    trials = [trial for trial in [*trials, evaluate([guess])] if np.isfinite(trial.objective)]
    if not trials:
        return evaluate([Theta(-np.log(size) - 10, 1.0)])
    if sound:
        trials = [max(trials, key=lambda trial: trial.objective)]
    return max(map(best_from, trials), key=lambda trial: trial.objective)


def plateau(spectrum: Vector) -> float:
    """Return the α past which only the first column counts, so that l hardly depends on α."""
    return float(-3 / spectrum[spectrum < 0].max()) if spectrum.min() < 0 else np.inf


def diagonal_guess(
    information: Vector,
    evidence: Vector,
    spectrum: Vector,
    size: float,
    limits: tuple[float, float] = (0, np.inf),
) -> Theta:
    """Return the best θ on a grid, as if columns with these Z'Z and (Z'y)²/σ² were orthogonal."""
    highest = np.log(max(np.max(evidence / information**2), 1 / size))
    strengths = np.linspace(-np.log(size) - 4, highest, 16)
    most = max(min(plateau(spectrum), limits[1]), limits[0])
    alphas = [a for a in _ALPHAS if limits[0] <= a <= most] if np.ptp(spectrum) else [1.0]
    grid = [Theta(float(strength), alpha) for alpha in alphas for strength in strengths]
    return grid[int(diagonal_gains(information, evidence, spectrum, grid).argmax())]


def diagonal_gains(
    information: Vector, evidence: Vector, spectrum: Vector, thetas: list[Theta]
) -> Vector:
    """Return what such orthogonal columns add to l at each θ."""
    gains = []
    for part in np.array_split(np.array(thetas), 1 + len(thetas) * len(spectrum) // 2**16):
        prior = np.exp(part[:, :1] + np.maximum(part[:, 1:] * spectrum, -80))
        grown = 1 + prior * information
        gains.append((prior / grown) @ evidence - np.log(grown).sum(axis=1))
    return np.asarray(0.5 * np.concatenate(gains))
