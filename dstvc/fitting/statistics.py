"""The Gaussian statistics of a panel, from which any number of models can be fitted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dstvc.data.extent import Extent
from dstvc.data.panel import Panel, observations_of
from dstvc.errors import InputError, listed
from dstvc.fitting import checks
from dstvc.fitting.extent import extent_of
from dstvc.fitting.iterate import gaussian, generalised
from dstvc.fitting.report import report
from dstvc.linalg.gram import Gram
from dstvc.linalg.margins import Margins
from dstvc.model.design import Design
from dstvc.passes.reader import Reader
from dstvc.passes.survey import Survey, merge_surveys, survey_tile
from dstvc.reml.likelihood import Problem
from dstvc.results.fit import Fit
from dstvc.runtime.graph import run_pass
from dstvc.runtime.interrupts import workers_spared
from dstvc.runtime.progress import Progress
from dstvc.runtime.threads import one_blas_thread
from dstvc.spec.options import Options, checked
from dstvc.spec.terms import Candidate, Terms, candidates


@dataclass(frozen=True, eq=False, repr=False)
class Statistics:
    """What `accumulate` keeps of a panel. Add two with ``+``, and fit models with `fit`."""

    _design: Design
    _candidates: list[Candidate]
    _problem: Problem
    _constant: float  # the weights' part of l
    _exact: bool
    _extent: Extent

    @property
    def nobs(self) -> int:
        """The number of complete cells."""
        return self._problem.observations

    def fit(
        self,
        data: Any = None,
        *,
        terms: Terms = None,
        options: Options | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Select and fit a model.

        Parameters
        ----------
        data
            The whole panel that was accumulated. It is read only if the panel is too large for an
            exact mesh, or if `terms` lets a covariate vary that was accumulated as constant.
        terms, options, progress
            As in `dstvc.fit`. By default, the terms that `accumulate` was given.
        """
        coding, shown = self._design.coding, Progress(progress)
        found = (
            self._candidates if terms is None else candidates(terms, coding.schema, coding.columns)
        )
        design = self._design.allowing(found)
        checks.check_size(design, found)
        added = [design.names[k] for k in design.varying if k not in self._design.varying]
        if data is None and (added or not self._exact):
            reason = (
                f"these terms let {listed(added)} vary, and those given to accumulate did not"
                if added
                else "the panel is so large that its Gram matrix was summed on a coarse mesh"
            )
            raise InputError(f"This fit needs another pass, because {reason}. Give it the data.")
        with workers_spared(), one_blas_thread():
            statistics = self
            panel = None if self._exact and not added else observations_of(data, coding.schema)
            if added and panel is not None:
                statistics = summed(panel, survey_of(panel, shown), design, found, shown)
                _check_same_panel(self._problem, statistics._problem)
            return fit_statistics(statistics, panel, found, options, shown)

    def save(self, store: Any, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write to a Zarr store, a folder or an fsspec URL, for `dstvc.load`."""
        from dstvc.store import save

        save(self, store, storage_options)

    def __add__(self, other: "Statistics") -> "Statistics":
        if not isinstance(other, Statistics):
            return NotImplemented
        if (part := _difference(self._design, other._design)) is not None:
            raise InputError(
                f"These statistics cannot be added: their {part} differ. Accumulate one part with "
                "like= set to the other, or both with like= set to the same statistics."
            )
        ours, theirs = self._problem, other._problem
        margins = _joined([*ours.gram.margins, *theirs.gram.margins])
        gram = Gram(ours.gram.layout, ours.gram.border + theirs.gram.border, margins)
        return Statistics(
            self._design,
            self._candidates,
            Problem(
                gram, ours.score + theirs.score, ours.total + theirs.total, self.nobs + other.nobs
            ),
            self._constant + other._constant,
            self._exact and other._exact,
            self._extent.joined(other._extent, self._design.coding.schema),
        )

    def __radd__(self, other: int) -> "Statistics":
        """Let the built-in `sum`, which starts from 0, add up parts."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what fits have cached on the Gram matrix: it is large, and holds closures."""
        gram = self._problem.gram
        margins = tuple(replace(part, frame=replace(part.frame)) for part in gram.margins)
        problem = replace(self._problem, gram=replace(gram, margins=margins))
        return vars(self) | {"_problem": problem}

    def __repr__(self) -> str:
        schema = self._design.coding.schema
        return f"<dstvc.Statistics of {schema.y!r} on {list(schema.x)}, {self.nobs:,} observations>"


def survey_of(panel: Panel, progress: Progress) -> Survey:
    survey = run_pass(panel, survey_tile, panel.schema, merge_surveys, progress, "Surveying")
    checks.check_values(survey, panel.schema, panel)
    return survey


def summed(
    panel: Panel, survey: Survey, design: Design, found: list[Candidate], progress: Progress
) -> Statistics:
    reader = Reader(panel, design, survey.count, progress)
    problem, extent = reader.start(survey).problem, extent_of(panel, survey)
    return Statistics(design, found, problem, survey.total("constant"), reader.exact, extent)


def fit_panel(
    panel: Panel,
    survey: Survey,
    design: Design,
    found: list[Candidate],
    options: Options,
    progress: Progress,
) -> Fit:
    if design.family.linear:
        statistics = summed(panel, survey, design, found, progress)
        return fit_statistics(statistics, panel, found, options, progress)
    checks.warn_of_origins(design, found)
    reader = Reader(panel, design, survey.count, progress)
    outcome = generalised(reader, design.rules(found, options, survey.count), survey)
    with progress.stage("Measuring uncertainty"):
        extent = extent_of(panel, survey)
        return report(design, found, options, outcome, survey.total("constant"), extent)


def fit_statistics(
    statistics: Statistics,
    panel: Panel | None,
    found: list[Candidate],
    options: Options | None,
    progress: Progress,
) -> Fit:
    design, problem = statistics._design, statistics._problem
    options = checked(options)
    rules = design.rules(found, options, statistics.nobs)
    checks.check_collinear(design, problem.gram.fixed)
    checks.check_varies(design, problem)
    checks.warn_of_origins(design, found)
    reader = None
    if panel is not None and not statistics._exact:
        reader = Reader(panel, design, statistics.nobs, progress)
        reader.passes = 1
    outcome = gaussian(problem, rules, reader, progress)
    with progress.stage("Measuring uncertainty"):
        return report(design, found, options, outcome, statistics._constant, statistics._extent)


def _check_same_panel(kept: Problem, read: Problem) -> None:
    if read.observations != kept.observations:
        raise InputError(
            f"The data has {read.observations:,} complete cells, but the statistics have "
            f"{kept.observations:,}. Give the panel that was accumulated."
        )
    fixed = kept.gram.layout.fixed
    # X and y have been centred and X scaled, so these bound the sums of their products.
    weight, total = kept.gram.border[0, 0], kept.total
    pairs = (
        (read.total, total, total),
        (read.score[:fixed], kept.score[:fixed], np.sqrt(weight * total)),
        (read.gram.border[:, :fixed], kept.gram.border[:, :fixed], weight),
    )
    if not all(np.allclose(a, b, rtol=1e-6, atol=1e-6 * size) for a, b, size in pairs):
        raise InputError(
            "The values in the data differ from those that the statistics were accumulated from. "
            "Give the panel that was accumulated."
        )


def _difference(a: Design, b: Design) -> str | None:
    """Return the name of a part in which two designs differ."""
    bases = zip((a.bases.space, *a.bases.time), (b.bases.space, *b.bases.time), strict=False)
    same = {
        "variables or axes": a.coding.schema == b.coding.schema,
        "levels": a.coding.levels == b.coding.levels,
        "bases": all(
            (x.kernel, x.range, x.spectrum) == (y.kernel, y.range, y.spectrum)
            and np.array_equal(x.knots, y.knots)
            and np.array_equal(x.loadings, y.loadings)
            for x, y in bases
        ),
        "centrings": a.coding.level == b.coding.level
        and np.array_equal([a.coding.centre, a.coding.spread], [b.coding.centre, b.coding.spread]),
        "varying covariates": a.varying == b.varying,
    }
    return next((part for part, equal in same.items() if not equal), None)


def _joined(parts: list[Margins]) -> tuple[Margins, ...]:
    """Return the margins with those on one and the same grid of nodes added up."""
    joined: list[Margins] = []
    for part in parts:
        for i, other in enumerate(joined):
            a, b = part.frame, other.frame
            on_grids = a.cells is None and b.cells is None
            if on_grids and np.array_equal(a.sites, b.sites) and np.array_equal(a.times, b.times):
                joined[i] = replace(other, weights=other.weights + part.weights)
                break
        else:
            joined.append(part)
    return tuple(joined)
