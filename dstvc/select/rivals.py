"""Candidates that the data cannot tell from a term of the intercept."""

from dataclasses import replace

import numpy as np

from dstvc.bases.moran import TIE
from dstvc.linalg.gram import Gram
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.model.rules import Rules
from dstvc.thresholds import MIMICKED


def without_mimics(design: Design, gram: Gram, rules: Rules) -> Rules:
    """Return the rules without the candidates that only repeat a term of the intercept.

    If a covariate is itself a broad pattern along an axis, as a trend is along time, then so is
    its product with any process of that axis. The intercept's same process is the simpler term.
    """
    if rules.penalty is None:
        return rules
    axes = {axis for term in rules.candidates if term.covariate for axis in term.axes}
    drawn = {axis: _drawn(design, gram, axis) for axis in axes}

    def mimics(term: Term) -> bool:
        rival = term.covariate and Term(0, term.axes) in rules.candidates
        k = design.varying[term.covariate]
        return bool(rival) and any(drawn[axis][k] > MIMICKED for axis in term.axes)

    kept = (term for term in rules.candidates if term in rules.keep or not mimics(term))
    return replace(rules, candidates=tuple(kept))


def _drawn(design: Design, gram: Gram, axis: int) -> list[float]:
    """Return the share of each column of X that the broad vectors of an axis explain."""
    layout, weight, sums = design.layout, gram.border[0, 0], gram.border[0]
    columns = layout.columns(Term(0, (axis,)))[layout.basis(axis).eigenvalues > TIE]
    inner = gram.block(columns, columns) - np.outer(sums[columns], sums[columns]) / weight
    cross = gram.border[:, columns] - np.outer(sums[: layout.fixed], sums[columns]) / weight
    explained = np.einsum("kj,jk->k", cross, np.linalg.lstsq(inner, cross.T, rcond=1e-8)[0])
    total = gram.fixed.diagonal() - sums[: layout.fixed] ** 2 / weight
    return list(explained / np.maximum(total, 1e-300))
