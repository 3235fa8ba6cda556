"""What a model keeps of its groups: the effects, and how they err with the coefficients."""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, kron

from dstvc.arrays import Matrix, Vector
from dstvc.linalg.groups import Lean
from dstvc.model.groups import Effects
from dstvc.model.noise import Sites
from dstvc.plan import plan
from dstvc.results.group_tables import in_units
from dstvc.results.groups import Groups
from dstvc.results.model import Model

_DRAWS = 64


def with_groups(model: Model, effects: Effects, lean: Lean, edf: Vector) -> Model:
    directions, shifts, spread, drawn = _directions(model.split[0], lean)
    blocks = [
        kron(eye_array(factor.shape[0]), in_units(model.design.coding, factor), "coo")
        for factor in effects.factors
    ]
    units = csr_array(block_diag(blocks))
    given = lean.inverse.forms(units)
    errors = np.sqrt(model.scale * given + np.square(units @ spread).sum(axis=1))
    groups = Groups(effects, model.scale, lean.inverse, directions, shifts, drawn, errors, edf)
    sites = _sites(model, groups, lean, given)
    return replace(model, groups=groups, noise=replace(model.noise, sites=sites))


def _sites(model: Model, groups: Groups, lean: Lean, given: Vector) -> Sites | None:
    """Return the sites with the levels that were fitted as a group's, to be in the intercept."""
    sites, effects = model.noise.sites, groups.effects
    for (factor, covariance, level), start in zip(effects.parts, effects.starts, strict=False):
        if factor.key is None and sites is not None:
            own, ridge = slice(start, start + factor.size), 1 / float(covariance[0, 0])
            return replace(
                sites, ridge=ridge, level=level[:, 0], error=given[own], means=lean.fixed[own]
            )
    return sites


def _directions(model: Model, lean: Lean) -> tuple[Matrix, Matrix, Matrix, bool]:
    """Return the `directions`, `shifts` and `drawn` of `Groups`, and before the last a finer root.

    That root F has FF' = K Cov K', and is exact wherever it is small enough.
    """
    posterior, layout = model.posterior, model.design.layout
    tail = posterior.unit * posterior.draws / np.sqrt(max(len(posterior.draws), 1))
    count, effects, spread = len(posterior.head_root), len(lean.fixed), None
    if effects * count <= plan().effect_numbers:
        spread = lean.dense(posterior.head) @ posterior.head_root.T
        spread = np.hstack([spread, lean.fall(model.everywhere(tail))])
    rank = min(effects, count + len(tail))
    drawn = spread is None or (rank > _DRAWS and rank * layout.size > plan().effect_numbers)
    if spread is None or drawn:
        turn = np.random.default_rng(0).choice([-1.0, 1.0], (_DRAWS, count + len(tail)))
        turn /= np.sqrt(_DRAWS)
    else:
        turn = np.linalg.qr(spread.T)[0].T if effects == rank else np.eye(rank)
    rows = model.everywhere(turn[:, count:] @ tail)
    rows[:, posterior.head] += turn[:, :count] @ posterior.head_root
    shifts = lean.fall(rows) if spread is None else spread @ turn.T
    kept = np.asfortranarray(shifts, np.float32 if drawn else float)
    return rows[:, posterior.columns], kept, shifts if spread is None else spread, drawn
