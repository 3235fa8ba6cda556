"""The two ways in which a calibrated fit's columns differ from the paper's.

Origins. Far from zero, a covariate's terms all but repeat the intercept's, and can take up the
noise in their place. So Z has x less a typical value, if the intercept is offered the same terms.

Ends. With a range of one step, Moran vectors in time are sines, which vanish at both ends. A slope
that drifts from one value to another then needs fast vectors too, and those fill with noise. Turned
within their span, towards the eigenvectors of a kernel as long as the record, they become cosines.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from dstvc.arrays import Array, Matrix
from dstvc.bases.moran import Basis
from dstvc.bases.turns import to_cosines, turned
from dstvc.data.schema import INTERCEPT
from dstvc.fitting.prepare import SHORT_TIME
from dstvc.linalg.entries import pair_number
from dstvc.linalg.gram import Gram
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.reml.likelihood import Problem


def adapted(design: Design, candidates: list[Candidate]) -> Design:
    time = tuple(map(turned, design.bases.time, _turns(design)))
    alone = {name for name, process in candidates if (INTERCEPT, process) not in candidates}
    centred = (
        k for k in design.varying if k and not (design.origin[k] or design.names[k] in alone)
    )
    return replace(design, bases=replace(design.bases, time=time), centred=tuple(centred))


def adapted_problem(problem: Problem, old: Design, new: Design) -> Problem:
    """Return the same problem in the columns of the adapted design."""
    turn, mixing = block_diag(1.0, *_turns(old)), new.mixing @ np.linalg.inv(old.mixing)
    layout, count = new.layout, len(mixing)
    pairs = np.array([[pair_number(p, q) for q in range(count)] for p in range(count)])

    def moved(rows: Matrix) -> Matrix:
        stacks = rows[:, layout.fixed :].reshape(len(rows), count, -1, len(turn)) @ turn
        stacks = np.einsum("pq,rqlm->rplm", mixing, stacks)
        return np.hstack([rows[:, : layout.fixed], stacks.reshape(len(rows), -1)])

    def mixed(weights: Array) -> Array:
        matrix = np.zeros((len(weights), count, count))
        matrix[pairs, *np.indices(pairs.shape)] = 1
        lower = (mixing @ matrix @ mixing.T)[:, *np.tril_indices(count)]
        return np.tensordot(lower.T, weights, 1)

    margins = tuple(
        replace(
            part,
            frame=replace(part.frame, times=part.frame.times @ turn),
            weights=mixed(part.weights),
        )
        for part in problem.gram.margins
    )
    gram = Gram(layout, moved(problem.gram.border), margins)
    return replace(problem, gram=gram, score=moved(problem.score[None])[0])


def _turns(design: Design) -> list[Matrix]:
    return [_turn(basis) for basis in design.bases.time]


def _turn(basis: Basis) -> Matrix:
    return to_cosines(basis) if basis.points > SHORT_TIME else np.eye(basis.rank)
