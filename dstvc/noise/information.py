"""How much the data say of a slope's columns, once the intercept's terms have had their share.

Selection conditions on the intercept's head alone. Its tail can take most of what is left of a
smooth covariate, so random combinations of each pool's columns measure the rest.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.linalg.dense import SINGLE_OVERLAP, assembled, factor_of_blocks, forward
from dstvc.model.layout import Prior
from dstvc.noise.pools import Pools
from dstvc.reml.solution import Solution
from dstvc.reml.solver import solve
from dstvc.select.head import Head

_ERROR = 0.15  # the share of the information that a solve may leave to its own estimate
_EVEN = 0.96  # a share so high that all columns of a pool have it
_LEAST = 1e-9  # of a column's own sum of squares, below which rounding decides


@dataclass(frozen=True)
class Information:
    """What random sums of the slopes' columns have left, given all the intercept's terms.

    There is one sum for each pool, and `keys` are their places in a table of varying covariate ×
    octave × axis. `member` gives each of the `columns` its sum. `targets` are the sums' products
    with the columns of `alone`, the model in which only the intercept varies.
    """

    head: Head
    alone: Solution
    shape: tuple[int, int, int]
    keys: Index
    columns: Index
    member: Index
    squares: Vector
    targets: Matrix
    left: Vector

    @classmethod
    def of(cls, solution: Solution, head: Head, pools: Pools, seed: list[int]) -> "Information":
        gram, layout = solution.problem.gram, head.layout
        shape = layout.varying, pools.octave[-1] + 1, 1 + len(layout.bases.time)
        slopes = [head.columns(term) for term in head.positions if term.covariate]
        columns = np.concatenate([np.empty(0, np.intp), *slopes])
        covariates, rows, slots = layout.locate(columns)
        keys = np.ravel_multi_index((covariates, pools.octave[rows], pools.axis[slots]), shape)
        # A covariate that persists loses far more of its slow columns than of its quick ones.
        pool = keys * len(pools.band) + pools.band[slots]
        _, first, member = np.unique(pool, return_index=True, return_inverse=True)
        keys = keys[first]
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], len(columns))
        alone = _intercept_alone(solution) if slopes else solution
        squares, targets = np.zeros(len(keys)), np.zeros((len(keys), len(alone.scale)))
        fixed, start = np.arange(layout.fixed), 0
        blocks = gram.blocks([(one, one) for one in slopes], single=head.single)
        for own, block in zip(slopes, blocks, strict=True):
            span, start = slice(start, start + len(own)), start + len(own)
            sums = np.unique(member[span])
            probes = (member[span] == sums[:, None]) * signs[span]
            squares[sums] = np.einsum("ij,ij->i", probes, probes @ block)
            product = gram.product(np.append(fixed, own), alone.columns, single=head.single)
            targets[sums] = alone.scale * product(np.pad(probes, ((0, 0), (len(fixed), 0))))
        solved = alone.inverse_times(targets, lambda taken: _ERROR * _left(squares, taken))
        taken = np.einsum("ij,ij->i", targets + solved.residuals, solved.rows)
        # The last error is an estimate, and may take a share of what is left but never all.
        left = _left(squares, taken) ** 2 / (_left(squares, taken) + solved.errors)
        if head.single and (SINGLE_OVERLAP * left < squares).any():
            return cls.of(solution, replace(head, single=False), pools, seed)
        return cls(head, alone, shape, keys, columns, member, squares, targets, left)

    @property
    def table(self) -> Array:
        """A column's information by covariate × octave × axis. NaN marks a place without any."""
        keys, place = np.unique(self.keys, return_inverse=True)
        table = np.full(self.shape, np.nan)
        table.flat[keys] = np.bincount(place, self.left) / np.bincount(place[self.member])
        return table

    def retained(self) -> Vector:
        """Return each column's information, as a share of that given the intercept's head."""
        head, alone, columns, member = self.head, self.alone, self.columns, self.member
        gram, retained = alone.problem.gram, np.ones(head.layout.size)
        if not columns.size:
            return retained
        parts = [np.arange(alone.fixed), *map(head.columns, alone.terms)]
        parts = [part[np.isin(part, alone.columns)] for part in parts]
        order = np.argsort(alone.columns)
        place = order[np.searchsorted(alone.columns[order], np.concatenate(parts))]
        lower = factor_of_blocks(
            gram.triangle(parts, single=head.single), alone.scale[place], alone.ridge[place]
        )
        solved = forward(lower)
        taken = np.sum(solved(self.targets[:, place].T) ** 2, axis=0)
        shares = np.minimum(self.left / _left(self.squares, taken), 1)

        slopes = [head.columns(term) for term in head.positions if term.covariate]
        blocks = gram.blocks([(part, one) for part in parts for one in slopes], single=head.single)
        cross = assembled(blocks, len(slopes), float)
        taken = np.sum(solved(alone.scale[place, None] * cross) ** 2, axis=0)
        own = _left(gram.diagonal[columns], taken)
        for pool, share in enumerate(shares):
            retained[columns[member == pool]] = _capped(own[member == pool], share)
        return retained


def _intercept_alone(solution: Solution) -> Solution:
    if not any(term.covariate for term in solution.terms):
        return solution
    problem = solution.problem
    own = {term: theta for term, theta in solution.prior.thetas.items() if not term.covariate}
    prior = Prior(own, solution.prior.positive)
    return solve(replace(problem, score=0 * problem.score), prior)


def _left(squares: Vector, taken: Vector) -> Vector:
    return np.asarray(np.maximum(squares - taken, _LEAST * np.abs(squares) + 1e-150))


def _capped(information: Vector, share: float) -> Vector:
    """Return what each column retains, if a soft cap on all of them leaves this share of the sum.

    The head may hold all that competes with one column of a pool, and little of it for the next.
    """
    information = information / information.mean()

    def kept(log: float) -> Vector:
        return np.asarray(1 / np.hypot(1, information * np.exp(log)))

    if share > _EVEN:
        return np.full(len(information), share)
    return kept(brentq(lambda log: information @ kept(log) / len(information) - share, -40, 80))


def filled(table: Array) -> Array:
    """Return ratios by covariate × octave × axis, each gap filled from a broader octave, or 1."""
    table = table.copy()
    for octave in range(1, table.shape[1]):
        gaps = np.isnan(table[:, octave])
        table[:, octave][gaps] = table[:, octave - 1][gaps]
    return np.nan_to_num(table, nan=1.0)
