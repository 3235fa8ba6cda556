"""What is refused or warned about once the survey has seen the values."""

import numpy as np

from dstvc.arrays import Matrix
from dstvc.data.panel import Panel
from dstvc.data.schema import Schema
from dstvc.data.values import refuse_disguised
from dstvc.errors import InputError, gigabytes, listed, warn
from dstvc.families import FAMILIES
from dstvc.fitting.support import check_support
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.survey import MOST_LEVELS, Survey
from dstvc.plan import plan
from dstvc.select.head import candidate_head

_FAR_FROM_ZERO = 5.0  # in sds, at which a covariate is 96% a constant
_MOST_UNDECLARED = 20  # values beside the flags that may still be codes
_COLLINEAR = 2e-13  # of the largest eigenvalue: rounding error
_FILL_VALUES = 1e20, 9.96921e36, 3.4028235e38  # CMIP's, netCDF's, and float32's largest


def check_values(survey: Survey, schema: Schema, panel: Panel) -> None:
    """Refuse values that no fit can use."""
    y = schema.y
    for name in survey.invalid:
        if not survey.total("inside", name):
            raise InputError(
                f"All values of {name!r}{panel.origin(name)} lie outside its valid range. If they "
                "are no flags, delete its attributes valid_range, valid_min and valid_max."
            )
    if not survey.total("with y", y):
        raise InputError(
            f"{y!r}{panel.origin(y)} has no observed cell: every value is missing. Check the "
            "selection or mask that made it, and that its store is still there."
        )
    for name in schema.variables:
        if not survey.total("with y", name):
            raise InputError(
                f"{name!r}{panel.origin(name)} has no value in any cell where {y!r} has one. If "
                "they were merged, their coordinates may differ (the first and the last day of a "
                "month, or float32 and float64): align them before fitting."
            )
        if count := survey.total("infinite", name):
            raise InputError(
                f"{name!r} has {_values(count, 'infinite')}. A logarithm of zero is the usual "
                "cause. Replace them, or set them to NaN to leave those cells out."
            )
        _check_fill(survey, name)
    if count := survey.total("negative"):
        raise InputError(
            f"The weights {schema.weights!r} have {_values(count, 'negative')}. A weight is a "
            "precision: make it positive, or zero to leave a cell out."
        )
    if not survey.count:
        weights = "" if schema.weights is None else ", with a weight above zero"
        raise InputError(
            f"There is no observed cell: none has all of {listed(schema.variables)}{weights}. "
            "Drop the variable with the most gaps, or fill them."
        )
    place = repr(schema.geometry) if schema.geometry else f"{schema.east!r} or {schema.north!r}"
    places = {"": place} | {axis.name: repr(axis.coord) for axis in schema.axes}
    for key, label in places.items():
        if count := survey.total("unplaced", key):
            raise InputError(
                f"The coordinate {label} is missing at {int(count):,} observed "
                f"cell{'s' * (count != 1)}. Fill it in, or drop those cells, or set {y!r} to NaN "
                "there."
            )
    if not FAMILIES[schema.family].linear:
        check_support(survey, schema)


def check_levels(survey: Survey, schema: Schema) -> None:
    for name, declared in schema.labelled.items():
        levels = survey.levels[name]
        if declared is None:
            refuse_disguised(name, levels)
        if len(levels) > MOST_LEVELS:
            raise InputError(
                f"{name!r} has at least {len(levels):,} levels, and the limit is {MOST_LEVELS:,}: "
                f"each tile's share of X would take {gigabytes(len(levels) * 2**18)}. Merge rare "
                "levels, or move it to groups=. If it names the sites, leave it out: the spatial "
                "intercept does its job."
            )


def check_flags(survey: Survey, schema: Schema) -> None:
    """Refuse a cube's measurement that its `flag_values` would turn into many categories."""
    for name, flags in schema.labelled.items():
        others = set(survey.levels[name]).difference(flags or ())
        if flags and len(others) > max(len(flags), _MOST_UNDECLARED):
            raise InputError(
                f"{name!r} has the flag_values {listed(flags, 8)}, which make it a category, but "
                f"it also has {len(others):,} other values. If those are measurements, give it a "
                "valid_range that leaves out the flags. If they are codes, list them too."
            )


def check_spread(survey: Survey, panel: Panel, columns: int) -> None:
    """Refuse too few observations, and variables that never change.

    A store that is gone reads as its fill value, so the message names the store.
    """
    schema = panel.schema
    if survey.count <= columns:
        raise InputError(
            f"{schema.y!r} has {survey.count} complete observations, and the model has {columns} "
            "fixed effects. It needs more observations than that: use fewer covariates or levels."
        )
    for name in schema.x:
        if name in schema.labelled:
            constant, value = len(survey.levels[name]) == 1, repr(next(iter(survey.levels[name])))
        else:
            constant, value = _is_constant(survey, name), f"{survey.moments[name].mean:g}"
        if constant:
            raise InputError(
                f"{name!r}{panel.origin(name)} is constant ({value}) over the observed cells, so "
                "it repeats the intercept. Leave it out of x."
            )
    if FAMILIES[schema.family].scaled and schema.offset is None and _is_constant(survey, schema.y):
        raise InputError(
            f"{schema.y!r}{panel.origin(schema.y)} is constant ({survey.moments[schema.y].mean:g}) "
            "over the observed cells, so there is nothing to fit. Check that it is the response "
            "you meant."
        )


def check_counts(columns: int, candidates: list[Candidate]) -> None:
    """Refuse more covariates than the limits allow."""
    if columns > (most := plan().most_fixed):
        raise InputError(
            f"x makes {columns:,} columns, and the limit is {most:,}: each tile's share "
            f"of X would take {gigabytes(columns * 2**18)}. Use fewer covariates or levels."
        )
    varying = len({name for name, _ in candidates})
    if varying > (most := plan().most_varying):
        raise InputError(
            f"{varying} coefficients may vary, and the limit is {most}: the weights of "
            f"all their pairs could take {gigabytes(varying * (varying + 1) * 2**18)}. Hold some "
            "constant, as in terms={'name': 'LM'}."
        )


def check_size(design: Design, candidates: list[Candidate]) -> None:
    layout = design.layout
    check_counts(layout.fixed, candidates)
    if layout.fixed * layout.size > (most := plan().most_cross):
        raise InputError(
            f"The {layout.fixed:,} fixed effects against {layout.size:,} basis columns would take "
            f"{gigabytes(layout.fixed * layout.size)} in each task, and the limit is "
            f"{gigabytes(most)}. Use fewer levels, lower ranks, or fewer varying covariates."
        )
    head = sum(map(len, candidate_head(layout, design.terms(candidates).values()).values()))
    if head > (most := plan().most_head):
        raise InputError(
            f"The candidates' head has {head:,} columns, and the limit is {most:,}: selection "
            f"could take {gigabytes(3 * head**2)}. Name fewer processes in terms."
        )


def check_collinear(design: Design, gram: Matrix) -> None:
    """Refuse columns of X, whose Gram matrix is given, that others determine."""
    gram = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram / scale / scale[:, None])
    involved = (
        np.linalg.norm(vectors[:, values < _COLLINEAR * values.max(initial=0)], axis=1) > 1e-4
    )
    if involved.any():
        names = [name for name, bad in zip(design.names[1:], involved, strict=True) if bad]
        raise InputError(
            f"The covariates {listed(names)} are exactly collinear over the observed cells: one "
            "is a constant plus multiples of the others. Leave one out of x."
        )


def check_varies(design: Design, now: Quadratic) -> None:
    """Refuse a response that its offset leaves constant, which the survey cannot see."""
    schema = design.coding.schema
    if not now.varies:
        raise InputError(
            f"{schema.y!r} less the offset {schema.offset!r} is constant over the observed cells, "
            "so there is nothing to fit. Check that they are the variables you meant."
        )


def warn_of_origins(design: Design, candidates: list[Candidate]) -> None:
    coding = design.coding
    for name in dict.fromkeys(name for name, _ in candidates):
        k = design.names.index(name)
        centre, spread = coding.centre[k], coding.spread[k]
        if abs(centre) > _FAR_FROM_ZERO * spread and not design.origin[k]:
            warn(
                f"{name!r} lies far from zero (mean {centre:.4g}, sd {spread:.3g}) and its "
                "coefficient may vary, so its origin matters: its terms overlap the intercept's. "
                "Subtract its mean or another typical value, unless zero has a meaning."
            )


def _check_fill(survey: Survey, name: str) -> None:
    """Refuse a fill value so huge that it alone makes the moments: then Σx² / Σx is that value."""
    moments = survey.moments.get(name)
    if moments is None or not moments.mean:
        return
    size = abs(moments.mean + moments.squares / moments.count / moments.mean)
    if any(abs(size - fill) < 1e-6 * fill for fill in _FILL_VALUES):
        fill = f"{np.copysign(size, moments.mean):.3g}"
        raise InputError(
            f"{name!r} holds {fill}, a usual fill value that its file does not declare. Set those "
            "cells to NaN, as in .where(abs(variable) < 1e19)."
        )


def _is_constant(survey: Survey, name: str) -> bool:
    moments = survey.moments[name]
    return bool(np.sqrt(moments.squares / moments.count) <= 1e-15 * abs(moments.mean))


def _values(count: float, kind: str) -> str:
    return f"{int(count):,} {kind} value{'s' * (count != 1)}"
