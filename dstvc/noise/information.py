"""How much the data say of a slope's columns, once the intercept's terms have had their share.

Selection conditions on the intercept's head alone. Its tail can take most of what is left of a
smooth covariate, so random combinations of each group's columns measure the rest.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from dstvc.arrays import Array, Vector
from dstvc.linalg.krylov import solve_rows
from dstvc.model.layout import Prior
from dstvc.noise.groups import Groups
from dstvc.reml.likelihood import factor, forward
from dstvc.reml.whole import Solved, Whole
from dstvc.select.head import Head
from dstvc.select.search import SEARCH_COLUMNS

_ERROR = 0.04  # the share by which a solve may miss the information
_LEAST = 1e-9  # of a column's own sum of squares, below which rounding decides


def information(
    point: Solved, head: Head, groups: Groups, random: np.random.Generator
) -> tuple[Array, Vector]:
    """Return a column's information given all the intercept's terms, and what they let it retain.

    The first is by varying covariate × octave × axis, and NaN where no candidate has a column. The
    second is for each column of the layout, as a share of its information given their head.
    """
    problem, layout = point.model.problem, head.layout
    shape = layout.varying, groups.octave[-1] + 1, 1 + len(layout.bases.time)
    table, retained = np.full(shape, np.nan), np.ones(layout.size)
    slopes = [head.columns(term) for term in head.positions if term.covariate]
    if not slopes:
        return table, retained
    columns = np.concatenate(slopes)
    covariates, rows, slots = layout.locate(columns)
    keys = np.ravel_multi_index((covariates, groups.octave[rows], groups.axis[slots]), shape)
    keys, member, sizes = np.unique(keys, return_inverse=True, return_counts=True)

    alone = point
    if any(term.covariate for term in point.model.terms):
        own = {term: theta for term, theta in point.prior.thetas.items() if not term.covariate}
        prior = Prior(own, point.model.positive)
        alone = Whole.of(replace(problem, score=0 * problem.score), prior, SEARCH_COLUMNS).at(prior)
    model = alone.model
    probes = np.zeros((len(keys), len(model.columns) + len(columns)))
    probes[member, len(model.columns) + np.arange(len(columns))] = random.choice(
        [-1.0, 1.0], len(columns)
    )
    images = problem.gram.product(np.concatenate([model.columns, columns]))(probes)
    squares = np.einsum("ij,ij->i", probes, images)
    targets = alone.scale * images[:, : len(model.columns)]

    def left(taken: Vector) -> Vector:
        return np.asarray(np.maximum(squares - taken, _LEAST * np.abs(squares) + 1e-300))

    solutions = solve_rows(alone.times, alone.precondition, targets, lambda at: _ERROR * left(at))
    parts = [np.arange(layout.fixed), *map(head.columns, model.terms)]
    parts = [part[np.isin(part, model.columns)] for part in parts]
    order = np.argsort(model.columns)
    place = order[np.searchsorted(model.columns[order], np.concatenate(parts))]
    lower = factor(problem.gram.dense(parts), alone.scale[place], alone.ridge[place])
    given_head = left(np.sum(forward(lower, targets[:, place].T) ** 2, axis=0))
    given_all = np.minimum(left(np.einsum("ij,ij->i", targets, solutions)), given_head)
    table.reshape(-1)[keys] = given_all / sizes

    blocks = problem.gram.blocks([(part, one) for part in parts for one in slopes])
    cross = np.block([blocks[i : i + len(slopes)] for i in range(0, len(blocks), len(slopes))])
    own = np.maximum(problem.gram.diagonal[columns], 1e-300)
    own = np.maximum(
        own - np.sum(forward(lower, alone.scale[place, None] * cross) ** 2, axis=0), _LEAST * own
    )
    for group, share in enumerate(given_all / given_head):
        retained[columns[member == group]] = _capped(own[member == group], share)
    return table, retained


def _capped(information: Vector, share: float) -> Vector:
    """Return what each column retains, if a soft cap on all of them leaves this share of the sum.

    The head may hold all that competes with one column of a group, and little of it for the next.
    """
    information = information / information.mean()

    def kept(log: float) -> Vector:
        return np.asarray(1 / np.hypot(1, information * np.exp(log)))

    if share > 1 - _ERROR:
        return np.full(len(information), share)
    return kept(brentq(lambda log: information @ kept(log) / len(information) - share, -40, 80))


def filled(table: Array) -> Array:
    """Return ratios by covariate × octave × axis, each gap filled from a broader octave, or 1."""
    table = table.copy()
    for octave in range(1, table.shape[1]):
        gaps = np.isnan(table[:, octave])
        table[:, octave][gaps] = table[:, octave - 1][gaps]
    return np.nan_to_num(table, nan=1.0)
