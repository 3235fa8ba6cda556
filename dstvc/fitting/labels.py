"""From the survey to the knots of curves and the labels of groups, and what is refused of them."""

from dataclasses import replace

import numpy as np

from dstvc.bases.spline import Spline
from dstvc.data.coding import Coding
from dstvc.errors import InputError, gigabytes, listed
from dstvc.families import FAMILIES
from dstvc.passes.survey import Survey
from dstvc.plan import plan
from dstvc.spec.effects import default_rank


def with_curves_and_groups(coding: Coding, survey: Survey) -> Coding:
    schema, curves = coding.schema, {}
    for name, rank in schema.smooths.items():
        ends = survey.extremes[name].values[[0, -1]].astype(float)
        values = np.sort(survey.values[name].values)
        curves[name] = Spline.of(values, ends, rank or default_rank(survey.count))
        if not curves[name].rank:
            raise InputError(
                f"Smooth({name!r}) needs three distinct values, and nearly all observed cells have "
                f"{ends[0]:g} or {ends[1]:g}. Give {name!r} as a plain covariate."
            )
    added = sum(curve.rank for curve in curves.values())
    groups = {name: survey.labels[name].ordered() for name in schema.groups}
    coding = replace(
        coding,
        centre=np.pad(coding.centre, (0, added)),
        spread=np.pad(coding.spread, (0, added), constant_values=1),
        curves=curves,
        labels={name: found.labels for name, found in groups.items()},
        counts={name: found.counts for name, found in groups.items()},
    )
    _check_groups(coding, survey.count)
    return coding


def _check_groups(coding: Coding, observations: int) -> None:
    schema, sizes = coding.schema, {}
    for name, labels in coding.labels.items():
        sizes[name] = len(labels) * (1 + len(schema.groups[name]))
        if len(labels) == 1:
            raise InputError(
                f"The group {name!r} has one label ({listed(labels.texts.to_pylist())}) over the "
                "observed cells, so its level repeats the intercept. Leave it out of groups."
            )
        family = FAMILIES[schema.family]
        single_answers = family.blurs and schema.weights is None
        if len(labels) == observations and (family.scaled or single_answers):
            raise InputError(
                f"The group {name!r} has a label for each observation, so its levels cannot be "
                "told from the noise. Name labels that repeat."
            )
    total, columns = sum(sizes.values()), len(coding.centre)
    if total - max(sizes.values(), default=0) > (most := plan().most_beside):
        others = sorted(sizes, key=sizes.__getitem__)[:-1]
        raise InputError(
            f"Beside the largest, the groups {listed(others)} have "
            f"{total - max(sizes.values()):,} levels and slopes, and the limit is {most:,}. "
            "Merge rare labels, or name fewer groups or slopes."
        )
    if total > (most := min(plan().most_effects, plan().most_border // columns)):
        raise InputError(
            f"The groups have {total:,} levels and slopes, and with {columns:,} columns of X the "
            f"limit is {most:,}: their sums would take "
            f"{gigabytes(4 * total * columns)} in each task. Merge rare labels, or move a "
            "category with many levels from x to groups."
        )
