"""Parts of a finished fit that the data tell only the sum of."""

import numpy as np

from dstvc.model.layout import Term
from dstvc.reml.solution import Solution
from dstvc.thresholds import MIMICKED


def cancelling(solution: Solution, total: float) -> tuple[Term | int, Term] | None:
    """Return two parts of the fit that each exceed the response's sum of squares, and cancel.

    A number stands for the constant part of that column of X.
    """
    gram = solution.problem.gram.plain or solution.problem.gram
    fixed = np.flatnonzero(gram.fixed.diagonal() * solution.estimate[: solution.fixed] ** 2 > total)
    names: list[Term | int] = [*(int(k) for k in fixed if k), *solution.terms]
    if not solution.terms:
        return None
    parts = np.zeros((len(names), len(solution.scale)))
    for part, name in zip(parts, names, strict=True):
        where = solution.span(name) if isinstance(name, Term) else slice(name, name + 1)
        part[where] = (solution.scale * solution.estimate)[where]
    images = gram.product(solution.columns)(parts)
    products = parts @ images.T - np.outer(images[:, 0], images[:, 0]) / gram.border[0, 0]
    size = np.sqrt(np.where(products.diagonal() > total, products.diagonal(), np.inf))
    correlation = np.triu(products / size / size[:, None])[:, -len(solution.terms) :]
    i, j = np.unravel_index(correlation.argmin(), correlation.shape)
    return (names[i], solution.terms[j]) if correlation[i, j] < -np.sqrt(MIMICKED) else None
