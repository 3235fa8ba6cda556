"""The best ridge on some columns of X, given the rest of a solved model, and what they add to l."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from dstvc.arrays import Index, Matrix, Vector
from dstvc.model.layout import Theta
from dstvc.reml.schur import Conditioned, SchurUpdate, best_fit
from dstvc.reml.solution import Solution

_ERROR = 0.02  # the share by which a solve may miss the information


@dataclass(frozen=True)
class Best:
    """A term's best `ridge`, what it adds to l there, and what it adds at the present one."""

    ridge: float
    gain: float
    present: float


class Ridges:
    """The columns of some terms, each with a ridge of its own, given everything else."""

    def __init__(self, solution: Solution, spans: list[Index]) -> None:
        self._spans, columns = spans, np.concatenate(spans)
        self._problem, gram = solution.problem, solution.problem.gram
        assert gram.ridge is not None
        ridge, root = gram.ridge[columns], solution.root.triangle.columns(columns)
        size = np.linalg.norm(root, axis=0)
        precision = np.linalg.inv((root / size).T @ (root / size)) / size / size[:, None]
        values, vectors = eigh(precision - np.diag(ridge))
        half = vectors * np.sqrt(np.maximum(values, 0))
        information = half @ half.T
        if not solution.exact:
            information *= _retained(solution, columns, half, ridge)
        estimate = solution.estimate[columns]
        left = self._problem.score[columns] - gram.border[columns] @ solution.mean
        score = left + information @ estimate + ridge * estimate
        self._all = Conditioned(information, score, solution.residual + score @ estimate, 0.0)
        self._places = np.split(np.arange(len(columns)), np.cumsum(list(map(len, spans)))[:-1])

    def best(self, number: int, ridge: Vector, tolerance: float) -> Best:
        """Return that of one term, where the columns of X have this ridge.

        As for a slope's terms, its covariate's φ divides the evidence and the prior variance.
        """
        span, own, problem = self._spans[number], self._places[number], self._problem
        others = np.setdiff1d(np.arange(len(self._all.score)), own)
        given = self._all.given(others, ridge[np.concatenate(self._spans)][others] ** -0.5, own)
        share = float(problem.deflation(span[:1])[0] ** 2)
        candidate = Conditioned(given.gram * share, given.score * share, given.residual, 0.0)
        size = share * float((problem.gram.plain or problem.gram).fixed.diagonal()[span].mean())
        flat, start = np.zeros(len(span)), Theta(-float(np.log(ridge[span[0]] * share)), 0.0)
        best = best_fit(problem, candidate, flat, size, start, tolerance / 10)
        present = SchurUpdate(problem, candidate, flat, start).gain
        return Best(float(np.exp(-best.thetas[0].strength) / share), best.gain, present)


def _retained(solution: Solution, columns: Index, half: Matrix, ridge: Vector) -> float:
    """Return the share of the information given the head, half half', that the tail leaves."""
    information = half @ half.T
    probe = information @ np.random.default_rng(0).choice([-1.0, 1.0], len(ridge))
    probe /= np.sqrt(information.diagonal() + 1e-300)

    def form(share: float) -> float:
        return float(probe @ np.linalg.solve(share * information + np.diag(ridge), probe))

    target = np.zeros(len(solution.scale))
    target[columns] = probe
    tolerance = _ERROR * (form(0.5) - form(1))
    if not tolerance > 1e-13 * form(1):
        return 1.0
    found = solution.inverse_times(target[None], lambda _: tolerance)
    whole, least = found.rows[0] @ (target + found.residuals[0]), 1e-4
    if not form(1) < whole < form(least):
        return 1.0 if whole <= form(1) else least
    return float(brentq(lambda share: form(share) - whole, least, 1, rtol=1e-3))
