"""The restricted likelihood's slope in the covariances of the groups' effects, and Newton's step.

A covariance Σ = LL' moves to L T exp(D) T' L', with D diagonal and T unit lower triangular. L is
Cholesky's factor with the largest variances first: after one near zero, no step could turn Σ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, lapack
from scipy.optimize import lsq_linear

from dstvc.arrays import Matrix, Vector
from dstvc.linalg.groups import Lean
from dstvc.model.groups import Effects
from dstvc.plan import plan
from dstvc.reml.newton import MOST_ALPHA
from dstvc.reml.solution import Solution

_PROBES = 8
_RADIUS = 3.0  # in the log of a variance
_LEAST_KEPT = 0.02  # of the information, however closely a term mimics the group
_FAINTEST, _STRONGEST = 1e-7, 1e11  # a prior variance, over that of a typical label's mean


@dataclass(frozen=True)
class Step:
    """A move of all factors' D and T, and the `gain` in l that it promises.

    It is `waking` if a variance near zero is to grow, which promises little at first.
    """

    effects: Effects
    move: Vector
    information: Matrix
    gain: float
    waking: bool

    def covariances(self, share: float) -> tuple[Matrix, ...]:
        found, start = [], 0
        for covariance in self.effects.covariances:
            move, places = np.zeros_like(covariance), np.tril_indices(len(covariance))
            move[places] = share * self.move[start : (start := start + len(places[0]))]
            root = _pivoted(covariance)[0] @ (np.eye(len(move)) + np.tril(move, -1))
            found.append(root * np.exp(move.diagonal()) @ root.T)
        return tuple(found)


def informed(solution: Solution, effects: Effects, lean: Lean) -> list[Matrix]:
    """Return Σ_labels (I − L⁻¹ V L⁻ᵀ) for each factor, where V is a label's block of H⁻¹.

    Its trace is the factor's effective number of parameters.
    """
    found, spreads = [], effects.split(_spread(solution, lean))
    for (factor, covariance, _), start, spread in zip(
        effects.parts, effects.starts, spreads, strict=False
    ):
        (labels, width), whiten = factor.shape, np.linalg.inv(_pivoted(covariance)[0])
        total = lean.inverse.total(start, labels, width)
        total = total + np.tensordot(spread, spread, ((0, 2), (0, 2)))
        found.append(labels * np.eye(width) - whiten @ total @ whiten.T)
    return found


def newton_step(
    solution: Solution, effects: Effects, lean: Lean, weight: float, *, refits: bool
) -> Step:
    """Return the step from the solution, for observations of this total weight.

    If θ `refits` after it, the step is that of the likelihood in which θ follows.
    """
    problem, variance = solution.problem, solution.variance
    gradient, squares, pulls, bounds, images, asleep = [], [], [], [], [], []
    for (factor, covariance, values), start, edf in zip(
        effects.parts, effects.starts, informed(solution, effects, lean), strict=False
    ):
        lower, pivots = _pivoted(covariance)
        whiten, strength = np.linalg.inv(lower), pivots**2 * weight / factor.shape[0]
        white = values @ whiten.T
        slope, moved = (white.T @ white / variance - edf) / 2, []
        for i, j in zip(*np.tril_indices(len(lower)), strict=True):
            direction = np.zeros_like(lower)
            direction[i, j] = direction[j, i] = 1
            moved.append((white @ direction).ravel())
            images.append(np.zeros(len(effects.values)))
            images[-1][start : start + factor.size] = (white @ direction @ whiten).ravel()
            gradient.append(np.vdot(direction, slope))
            pulls.append(moved[-1] @ white.ravel() / variance)
            room = np.log(np.array([_FAINTEST, _STRONGEST]) / strength[i])
            turn = np.array([-1, 1]) * max(pivots[j] / pivots[i], 1)
            bounds.append(np.clip(room, [-_RADIUS, 1e-9], [-1e-9, _RADIUS]) if i == j else turn)
            asleep.append(i == j and edf[i, i] < 1)
        squares.append(np.array(moved) @ np.transpose(moved))

    columns, pull = np.transpose(images), np.array(pulls)
    half = solution.root.whiten(-solution.scale * lean.scores(columns)[:, solution.columns])
    forms = columns.T @ lean.inverse.solve(columns) + half @ half.T
    information = (block_diag(*squares) - forms) / (2 * variance)
    if not problem.known:
        information -= np.outer(pull, pull) / (2 * problem.freedom)
    size = np.sqrt(np.maximum(information.diagonal(), 1e-3 * np.abs(gradient)) + 1e-300)
    if refits and solution.terms:
        information = information - _followed(solution, half, pull)
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    values = np.sqrt(np.maximum(values, _LEAST_KEPT))
    root, target = (vectors * values).T * size, vectors.T @ (gradient / size) / values
    move = lsq_linear(root, target, tuple(np.transpose(bounds)), method="bvls", tol=1e-14).x
    gain = float(gradient @ move - 0.5 * np.sum((root @ move) ** 2))
    return Step(effects, move, root.T @ root, gain, bool((move[asleep] > 0.9 * _RADIUS).any()))


def _pivoted(covariance: Matrix) -> tuple[Matrix, Vector]:
    """Return L, and its pivots."""
    lower, order, _, _ = lapack.dpstrf(covariance, tol=0, lower=True)
    return np.tril(lower)[np.argsort(order)], lower.diagonal()


def _followed(solution: Solution, half: Matrix, pull: Vector) -> Matrix:
    """Return the information that is lost because θ follows the covariances."""
    slope, evidence, rows, free = solution.derivatives, solution.evidence, [], []
    for k, (term, theta) in enumerate(zip(solution.terms, solution.thetas, strict=True)):
        if term in solution.prior.held:
            continue
        span, inside = (
            solution.span(term),
            0 < theta.alpha < MOST_ALPHA and solution.spectra[k].any(),
        )
        for entry, direction in enumerate([1, solution.spectra[k]][: 1 + inside]):
            free.append(2 * k + entry)
            rows.append(np.zeros(len(solution.scale)))
            rows[-1][span] = direction * evidence[span]
    if not rows:
        return np.zeros((len(half), len(half)))
    moved = np.array(rows)
    cross = -half @ solution.root.whiten(moved).T / (2 * solution.variance)
    if not solution.problem.known:
        cross -= np.outer(pull, moved @ solution.estimate / solution.variance) / (
            2 * solution.problem.freedom
        )
    own = slope.information[np.ix_(free, free)]
    return np.asarray(cross @ np.linalg.solve(own + 1e-3 * np.eye(len(own)), cross.T))


def _spread(solution: Solution, lean: Lean) -> Matrix:
    """Return F, as effect × anything, with FF' = K H⁻¹ K' or an unbiased estimate of that."""
    parts = []
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(solution.scale)))
    if len(lean.fixed) * len(solution.equations.head) <= plan().unprobed_effects:
        root = solution.root.triangle.matrix(solution.scale[solution.equations.head])
        parts.append(lean.dense(solution.columns[solution.equations.head]) @ root.T)
        signs[:, solution.equations.head] = 0
    if signs.any():
        probes = np.zeros((_PROBES, solution.layout.size))
        probes[:, solution.columns] = (
            solution.scale * solution.root.colour(signs) / np.sqrt(_PROBES)
        )
        parts.append(lean.fall(probes))
    return np.hstack(parts)
