"""Parts of a finished fit that the data tell only the sum of."""

import numpy as np

from dstvc.linalg.gram import Gram
from dstvc.model.layout import Term
from dstvc.reml.solution import Solution
from dstvc.thresholds import MIMICKED


def cancelling(solution: Solution, total: float) -> tuple[Term | int, Term] | None:
    """Return two parts of the fit that each exceed the response's sum of squares, and cancel.

    A number stands for the constant part of that column of X.
    """
    gram = solution.problem.gram.plain or solution.problem.gram
    fixed = np.flatnonzero(gram.fixed.diagonal() * solution.estimate[: solution.fixed] ** 2 > total)
    terms = [term for term in solution.terms if _squares(gram, solution, term) > total]
    names: list[Term | int] = [*(int(k) for k in fixed if k), *terms]
    if not terms or len(names) < 2:
        return None
    parts = np.zeros((len(names), len(solution.scale)))
    for part, name in zip(parts, names, strict=True):
        where = solution.span(name) if isinstance(name, Term) else slice(name, name + 1)
        part[where] = (solution.scale * solution.estimate)[where]
    images = gram.product(solution.columns)(parts)
    products = parts @ images.T - np.outer(images[:, 0], images[:, 0]) / gram.border[0, 0]
    size = np.sqrt(np.where(products.diagonal() > total, products.diagonal(), np.inf))
    correlation = np.triu(products / size / size[:, None])[:, -len(terms) :]
    i, j = np.unravel_index(correlation.argmin(), correlation.shape)
    return (names[i], terms[j]) if correlation[i, j] < -np.sqrt(MIMICKED) else None


def _squares(gram: Gram, solution: Solution, term: Term) -> float:
    """Return a term's sum of squares about its mean, at the cost of its own columns."""
    span, fixed = solution.span(term), solution.fixed
    part = np.append(np.zeros(fixed), solution.scale[span] * solution.estimate[span])
    image = gram.product(np.append(np.arange(fixed), solution.columns[span]))(part[None])[0]
    return float(part @ image - image[0] ** 2 / gram.border[0, 0])
