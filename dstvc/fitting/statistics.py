"""The Gaussian statistics of a panel, from which any number of models can be fitted."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dstvc.arrays import Vector
from dstvc.data.extent import Extent
from dstvc.data.panel import Panel, observations_of
from dstvc.errors import InputError, listed, warn
from dstvc.fitting import checks
from dstvc.fitting.adapt import adapted, adapted_problem
from dstvc.fitting.extent import extent_of
from dstvc.fitting.first import first_sums, on_chosen_bases, sums_at_zero
from dstvc.fitting.report import report
from dstvc.fitting.run import estimated
from dstvc.fitting.surveying import survey_of
from dstvc.linalg.gram import Gram
from dstvc.linalg.margins import Margins
from dstvc.model.candidates import Candidate, Terms, candidates
from dstvc.model.design import Design
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.passes.request import Request
from dstvc.passes.sample import Sample
from dstvc.passes.survey import Survey
from dstvc.reml.likelihood import Problem
from dstvc.results.fit import Fitted
from dstvc.runtime.progress import Progress
from dstvc.runtime.running import running
from dstvc.spec.options import Options, checked, noise_kind


@dataclass(frozen=True, eq=False, repr=False)
class Accumulated:
    """What `accumulate` keeps of a panel. Add two with ``+``, and fit models with `fit`."""

    _design: Design
    _candidates: list[Candidate]
    _problem: Problem
    _constant: float  # the weights' part of l
    _exact: bool
    _extent: Extent
    _sample: Sample | None  # format 1 kept none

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
    ) -> Fitted:
        """Select and fit a model, with as few further passes over `data` as it needs."""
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
        options, sample = checked(options), self._sample
        calibrates = noise_kind(options) != "independent"
        lacking = calibrates and (sample is None or len(sample) < self.nobs)
        with running():
            if added or not self._exact or (lacking and data is not None):
                panel = observations_of(data, coding.schema)
                survey = survey_of(panel, shown, previewed=True)
                checks.check_values(survey, panel.schema, panel)
                _check_count(self._problem, survey.count)
                reader, first = first_sums(panel, survey, design, found, options, shown)
                _check_same_data(self._problem, panel, first)
            else:
                reader, first = self._kept_sums(design, found, options, shown)
            design, outcome = estimated(reader, first, found, options)
            return report(design, found, options, outcome, self._constant, self._extent, shown)

    def _kept_sums(
        self, design: Design, found: list[Candidate], options: Options, progress: Progress
    ) -> tuple[Reader, Quadratic]:
        """Return what `first_sums` would, without the data."""
        problem, sample, clouds = self._problem, self._sample, None
        if noise_kind(options) == "independent":
            sample = None
        elif sample is None:
            warn(
                "These statistics were saved without a sample of the observations, so the fit "
                "can only assume independent noise. Give it the data, accumulate them again, or "
                "accept that with Options(noise='independent')."
            )
        else:
            design = adapted(design, found)
            problem = adapted_problem(problem, self._design, design)
            if len(sample) == self.nobs:
                clouds = sample.clouds(design.coding.schema.weights)
        reader = Reader(None, design, self.nobs, progress, clouds, sample=sample)
        totals = {"squares": np.array(problem.total)}
        first = Quadratic(Request(design, None), totals, problem.score, problem)
        return on_chosen_bases(reader, first, found)

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, Accumulated):
            return NotImplemented
        if (part := _difference(self._design, other._design)) is not None:
            raise InputError(
                f"These statistics cannot be added: their {part} differ. Accumulate one part with "
                "like= set to the other, or both with like= set to the same statistics."
            )
        ours, theirs = self._problem, other._problem
        margins = _joined([*ours.gram.margins, *theirs.gram.margins])
        gram = Gram(ours.gram.layout, ours.gram.border + theirs.gram.border, margins)
        samples = [part._sample for part in (self, other) if part._sample is not None]
        return type(self)(
            self._design,
            self._candidates,
            Problem(
                gram, ours.score + theirs.score, ours.total + theirs.total, self.nobs + other.nobs
            ),
            self._constant + other._constant,
            self._exact and other._exact,
            self._extent.joined(other._extent, self._design.coding.schema),
            Sample.merged(samples).bounded() if len(samples) == 2 else None,
        )

    def __radd__(self, other: int) -> Self:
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


def summed(
    panel: Panel, survey: Survey, design: Design, found: list[Candidate], progress: Progress
) -> Accumulated:
    reader = Reader(panel, design, survey.count, progress, (survey.sites, survey.times))
    problem, extent = sums_at_zero(reader, survey).problem, extent_of(panel, survey)
    constant = survey.responses.total("constant")
    return Accumulated(design, found, problem, constant, reader.exact, extent, reader.sample)


def _check_count(kept: Problem, count: int) -> None:
    if count != kept.observations:
        raise InputError(
            f"The data has {count:,} complete cells, but the statistics have "
            f"{kept.observations:,}. Give the panel that was accumulated."
        )


def _check_same_data(kept: Problem, panel: Panel, first: Quadratic) -> None:
    """Refuse data whose Σ w, y'Wy, X'Wy or X'WX are not those that were accumulated."""

    def sums(problem: Problem) -> Vector:
        return np.hstack([problem.gram.border[0, 0], problem.total, problem.score[:fixed]])

    fixed, weight = kept.gram.layout.fixed, kept.gram.border[0, 0]
    # X and y have been centred and X scaled, so these bound the sums of their products.
    sizes = np.array([weight, kept.total, *[np.sqrt(weight * kept.total)] * fixed])
    read = first.totals.get("response", sums(first.bare.problem))
    same = (np.abs(read - sums(kept)) <= 1e-6 * sizes).all()
    # A pass that starts from a preview may weigh the sites, and so sum another X'WX.
    if same and "response" not in first.totals:
        same = np.allclose(first.bare.problem.gram.fixed, kept.gram.fixed, 1e-6, 1e-6 * weight)
    if not same:
        y = panel.schema.y
        raise InputError(
            f"The values of {y!r}{panel.origin(y)} or its covariates differ from those that "
            "the statistics were accumulated from. Give the panel that was accumulated."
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
        "curves": a.coding.curves.keys() == b.coding.curves.keys()
        and all(
            np.array_equal(c.values, b.coding.curves[n].values) for n, c in a.coding.curves.items()
        ),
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
