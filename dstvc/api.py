"""The two ways in: `fit` and `accumulate`."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from dstvc.data.panel import Panel, source_of
from dstvc.data.schema import Schema, describe
from dstvc.errors import InputError
from dstvc.fitting import checks
from dstvc.fitting.extent import extent_of
from dstvc.fitting.first import first_sums
from dstvc.fitting.labels import with_curves_and_groups
from dstvc.fitting.neighbours import graph_on
from dstvc.fitting.prepare import bases_of, bounds_of, coding_of
from dstvc.fitting.report import report
from dstvc.fitting.run import estimated
from dstvc.fitting.statistics import summed
from dstvc.fitting.surveying import surveyed
from dstvc.model.candidates import (
    Candidate,
    Terms,
    as_mapping,
    candidates,
    check_early,
    kept,
    processes,
)
from dstvc.model.design import Design
from dstvc.passes.survey import Survey
from dstvc.public import Fit, Statistics
from dstvc.runtime.progress import Progress
from dstvc.runtime.running import running
from dstvc.spec.axes import Space, TimeAxis, as_axes, as_space
from dstvc.spec.effects import Covariates, Groups
from dstvc.spec.names import kept_whole
from dstvc.spec.neighbours import Neighbours
from dstvc.spec.options import Options, checked, kept_pairs, noise_kind


@running()
def fit(
    data: Any,
    y: str,
    x: Covariates = (),
    *,
    space: Space | str | Sequence[str],
    time: TimeAxis | str | Sequence[TimeAxis | str] = (),
    terms: Terms = None,
    groups: Groups = (),
    weights: str | None = None,
    offset: str | None = None,
    replicates: str | Sequence[str] = (),
    family: str = "gaussian",
    options: Options | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a regression whose coefficients may vary over space and time, and select how they do.

    Parameters
    ----------
    data
        An `xarray.Dataset` or a node of a `DataTree`; or a pandas, Dask, polars or Arrow table with
        a row for each observation.
    y, x
        Names of the response and the covariates. The intercept is always there. A `Smooth` in
        place of a name makes that covariate's effect a curve.
    space
        A `Space`, the names of the east and north coordinates, or that of a geometry column.
    time
        Any number of `Linear` and `Cyclic` axes.
    terms
        The candidates: a preset (``"LM"``, ``"S"``, ``"ST"``, ``"ST_int"``, ``"STc"``,
        ``"STc_int"``), or a mapping from covariate to a preset or a list of processes, with
        ``...`` for all others. By default numbers get ``"STc_int"`` and categories ``"LM"``.
    groups
        Names of labels that each get a random level, or a `Group` for random slopes too.
    weights
        The name of precision weights, or of a binomial's numbers of trials. Zero means missing.
    offset
        The name of a known part of the linear predictor.
    replicates
        Dimensions of y, such as ensemble members, that repeat each cell.
    family
        ``"gaussian"`` or ``"student_t"``; ``"poisson"`` or ``"negative_binomial"`` for counts;
        ``"binomial"`` or ``"quasibinomial"`` for shares; ``"gamma"`` or ``"tweedie"`` for amounts.
    options
        How terms are selected.
    progress
        Whether to show progress. By default it shows in a terminal or a notebook.

    Raises
    ------
    InputError
        If the input cannot be used.
    """
    options, shown = checked(options), Progress(progress)
    data, space, terms = source_of(data).data, as_space(space), as_mapping(terms)
    schema = schema_of(data, y, x, space, time, weights, offset, family, replicates, groups)
    time = _axes(data, time)
    checks.check_counts(1 + len(schema.x), check_early(terms, kept_pairs(options), schema))

    measures = noise_kind(options) != "independent"
    panel, survey = surveyed(data, schema, shown, previewed=True, doubts_weights=measures)
    design, offered = _design(survey, panel, space, time, terms, shown, every_axis=False)
    kept(kept_pairs(options), offered, schema, design.coding.columns)
    reader, first = first_sums(panel, survey, design, offered, options, shown)
    design, outcome = estimated(reader, first, offered, options)
    constant, extent = survey.responses.total("constant"), extent_of(panel, survey)
    return Fit(**vars(report(design, offered, options, outcome, constant, extent, shown)))


@running()
def accumulate(
    data: Any,
    y: str,
    x: Covariates = (),
    *,
    space: Space | str | Sequence[str],
    time: TimeAxis | str | Sequence[TimeAxis | str] = (),
    terms: Terms = None,
    weights: str | None = None,
    offset: str | None = None,
    replicates: str | Sequence[str] = (),
    like: Statistics | None = None,
    progress: bool | None = None,
) -> Statistics:
    """Read a panel into the statistics that Gaussian models of it are fitted from.

    Parameters
    ----------
    data, y, x, space, time, weights, offset, replicates, progress
        As in `fit`.
    terms
        As in `fit`. It decides which covariates may vary, and is the default of `Statistics.fit`.
    like
        Statistics whose bases, levels and centring to use, so that the two can be added.
    """
    shown, data, space = Progress(progress), source_of(data).data, as_space(space)
    terms = None if terms is None else as_mapping(terms)
    schema = schema_of(data, y, x, space, time, weights, offset, "gaussian", replicates)
    time = _axes(data, time)
    checks.check_counts(1 + len(schema.x), check_early(terms, (), schema))
    if like is not None:
        schema = _matching(schema, like)
    panel, survey = surveyed(data, schema, shown, previewed=False)
    if like is None:
        design, found = _design(survey, panel, space, time, terms, shown, every_axis=True)
    else:
        columns = like._design.coding.columns
        found = like._candidates if terms is None else candidates(terms, schema, columns)
        design = like._design.allowing(found)
        checks.check_size(design, found)
    return Statistics(**vars(summed(panel, survey, design, found, shown)))


def schema_of(
    data: Any,
    y: str,
    x: Covariates,
    space: Space | str | Sequence[str],
    time: TimeAxis | str | Sequence[TimeAxis | str],
    weights: str | None,
    offset: str | None,
    family: str,
    replicates: str | Sequence[str] = (),
    groups: Groups = (),
) -> Schema:
    """Return the schema for `fit`'s arguments, without a pass over the data."""
    source = source_of(data)
    x, axes = kept_whole(x, source.names()), _axes(source.data, time)
    space, groups = as_space(space), kept_whole(groups, source.names())
    schema = describe(source, y, x, space, axes, weights, offset, family, replicates, groups)
    source.check_replicates(schema)
    return schema


def _axes(data: Any, time: TimeAxis | str | Sequence[TimeAxis | str]) -> tuple[TimeAxis, ...]:
    return as_axes(kept_whole(time, source_of(data).names()))


def _design(
    survey: Survey,
    panel: Panel,
    space: Space,
    time: tuple[TimeAxis, ...],
    terms: Terms,
    progress: Progress,
    *,
    every_axis: bool,
) -> tuple[Design, list[Candidate]]:
    schema = panel.schema
    coding = with_curves_and_groups(coding_of(survey, panel), survey)
    found = candidates(terms, schema, coding.columns)
    checks.check_counts(len(coding.centre), found)
    needed = None if every_axis else {a for _, name in found for a in processes(schema)[name]}
    with progress.stage("Building bases"):
        sites, times, links = survey.sites.points, survey.times.points, None
        if space.neighbours is not None:
            sites, links = graph_on(panel, Neighbours.of(space.neighbours))
        bases = bases_of(sites, times, schema, space, time, survey.count, needed, links)
    schema = replace(schema, bounds=bounds_of(survey, schema, bases))
    design = Design(replace(coding, schema=schema), bases).allowing(found)
    checks.check_size(design, found)
    return design, found


def _matching(schema: Schema, like: Statistics) -> Schema:
    """Return the schema of `like`, if the new one reads the same variables in the same way."""
    if not isinstance(like, Statistics):
        raise InputError(f"like is a {type(like).__name__}. Give what accumulate returned.")
    theirs = like._design.coding.schema
    if schema.labelled.keys() == theirs.labelled.keys():
        schema = replace(schema, labelled=theirs.labelled)
    # The part's units are checked as it is read, and its shapes are projected to their CRS.
    schema = replace(schema, units=theirs.units)
    if schema.crs is not None and theirs.crs is not None:
        schema = replace(schema, crs=theirs.crs, geographic=theirs.geographic)
    for part in (one.name for one in fields(schema) if one.compare):
        if (ours := getattr(schema, part)) != getattr(theirs, part):
            raise InputError(
                f"This part does not match like=: its {part} is {ours!r}, and that of like= is "
                f"{getattr(theirs, part)!r}. Describe every part in the same way."
            )
    return replace(theirs, replicates=schema.replicates)
