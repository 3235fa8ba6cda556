"""The next pass, at a step that is halved until it is no worse than the last."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dstvc.arrays import Vector
from dstvc.families import Family
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.passes.request import Request

Levelling: TypeAlias = Callable[[Request, Quadratic], Request]

_MOST_HALVINGS = 8


def read_towards(
    reader: Reader,
    now: Quadratic,
    target: Vector,
    penalty: float,
    family: Family,
    levelled: Levelling | None = None,
) -> Quadratic:
    """Read at the target, halving the step while it raises the penalised deviance.

    `penalty` is step' V⁻¹ step. The penalised quadratic gains (f − f²/2) step' H step at a
    share f of the step, so the deviance rises if the objective falls that far short of it.
    Each request is first `levelled`, by default as the reader does it.
    """
    step, old = target - now.coefficients, now.request
    curvature = step @ now.problem.gram.times(step)
    null = old.null
    if "null" in now.totals:
        stride = family.link.stride
        null += float(np.clip(now.totals["null"][2] / now.totals["null"][1], -stride, stride))
    families = tuple(dict.fromkeys([family, old.families[0]]))
    mesh = None if reader.design.family.linear else reader.mesh
    for share in 0.5 ** np.arange(_MOST_HALVINGS):
        coefficients = now.coefficients + share * step
        request = Request(
            reader.design, mesh, coefficients, families, null, now.sites_at(coefficients, share)
        )
        request = replace(request, effects=now.effects_at(coefficients, share), ridge=old.ridge)
        request = replace(request, coupled=old.coupled)
        new = reader.read((levelled or reader.levelled)(request, now), now)
        if old.coefficients is None:
            break
        alike = new
        if old.ridge is not None and old.effects and new.request.ridge is not old.ridge:
            alike = new.without_fields().under(old.ridge, old.effects.covariances)
        promised = share * step @ now.score - 0.5 * share**2 * curvature
        shortfall = promised - (alike.objective(-1) - now.objective())
        allowed = (share - share**2 / 2) * (curvature + penalty) + 1e-10 * abs(now.objective())
        # The levels' and the groups' own rise is in the objective already, by a quadratic.
        allowed += 0.5 * share * now.risen
        if shortfall <= allowed:
            break
    return new
