"""How much noisier than σ² an interaction's columns are.

Where the noise grows with a covariate, or differs from place to place, the columns of that
covariate's interaction pick up more of it. A flat spectrum of them then fits it, at a gain in l
that predicts nothing. A real process fades towards its finest columns, and noise does not. So those
columns measure the noise against which the broad ones have to stand out.
"""

import numpy as np

from dstvc.arrays import Index, Vector
from dstvc.model.layout import SPACE, Term
from dstvc.reml.likelihood import Problem

_MOST = 4.0  # more than this is taken for a process that does not fade
_LEAST_COLUMNS = 50
_SCATTERED = 4  # observations for each site


def is_scattered(problem: Problem) -> bool:
    """Return whether sites are seldom seen twice, so that a brief change looks like noise."""
    return problem.observations < _SCATTERED * problem.gram.layout.basis(SPACE).points


def finest(problem: Problem, term: Term, positive: frozenset[int]) -> Index:
    """Return the finest third of a term's columns."""
    eigenvalues = problem.gram.layout.eigenvalues(term, positive)
    cut = np.quantile(eigenvalues[eigenvalues > 0], 1 / 3)
    return np.asarray(problem.gram.layout.columns(term)[(eigenvalues > 0) & (eigenvalues <= cut)])


def head_noise(problem: Problem, term: Term, head: Index, score: Vector, variance: float) -> float:
    """Return the factor on σ² for a term's head, whose columns are given.

    The finer half of the time vectors, each with the head's spatial vectors, stand in for it. If
    they are noisier than σ², the noise is local and far from Gaussian, so the worst of them counts.
    """
    layout = problem.gram.layout
    slots = layout.bases.slots(term.axes[-1])
    finer = slice((slots.start + slots.stop) // 2, slots.stop)
    columns = layout.numbers[term.covariate, layout.locate(head)[1], finer]
    if not is_inflated(noise_ratio(problem, columns, score, variance), columns):
        return 1.0
    return min(max(noise_ratio(problem, one, score, variance) for one in columns.T), _MOST)


def noise_ratio(problem: Problem, columns: Index, score: Vector, variance: float) -> float:
    """Return Σ (Z'r)² / (σ² Σ Z'Z) over the columns."""
    expected = variance * max(problem.gram.diagonal[columns].sum(), 1e-300)
    return float(np.sum(score[columns] ** 2) / expected)


def is_inflated(ratio: float, columns: Index) -> bool:
    """Return whether a ratio over these columns is above 1 beyond doubt."""
    count = len(np.unique(columns))
    return bool(count >= _LEAST_COLUMNS and ratio > 1 + 3 * np.sqrt(2 / count))
