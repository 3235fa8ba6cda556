"""The last step for the bases: they learn from a fit how it goes on beyond its data."""

from dataclasses import replace

import numpy as np

from dstvc.bases.gaps import carried, with_losses
from dstvc.fitting.outcome import Outcome
from dstvc.model.design import Design


def extended(design: Design, outcome: Outcome) -> Design:
    """Return the design whose bases know what lasts away from the data, and what is lost."""
    bases, layout, edf = design.bases, design.layout, np.zeros(design.layout.size)
    for solution in outcome.solutions:
        edf[solution.columns] = solution.edf
    rows, kept = (layout.gamma(one).reshape(-1, bases.shape[1]) for one in (outcome.mean, edf))
    time = tuple(
        carried(basis, rows[:, bases.slots(q)], kept[:, bases.slots(q)])
        if basis.budget and basis.geometry == "flat"
        else basis
        for q, basis in enumerate(bases.time)
    )
    space = with_losses(bases.space) if bases.space.budget else bases.space
    return replace(design, bases=replace(bases, space=space, time=time))
