"""A fit from its design on: the first sums, a guess, the stages, and the report."""

from collections.abc import Callable
from dataclasses import replace

from dstvc.data.extent import Extent
from dstvc.data.panel import Panel
from dstvc.fitting import checks, stages
from dstvc.fitting.adapt import adapted
from dstvc.fitting.beyond import extended
from dstvc.fitting.detail import coarse_axes
from dstvc.fitting.extent import extent_of
from dstvc.fitting.growth import grown, marked
from dstvc.fitting.iterate import Passes
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.rebase import rebased
from dstvc.fitting.report import report
from dstvc.fitting.screening import rescreened, screened, warn_of_outliers
from dstvc.fitting.start import Start
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.model.rules import Rules
from dstvc.passes.reader import Reader, Reading
from dstvc.passes.request import Request
from dstvc.passes.sample import Quota
from dstvc.passes.survey import Survey
from dstvc.results.fit import Fitted
from dstvc.runtime.progress import Progress
from dstvc.spec.options import Options, noise_kind


def fit_panel(
    panel: Panel,
    survey: Survey,
    design: Design,
    candidates: list[Candidate],
    options: Options,
    progress: Progress,
    check: Callable[[Reading], None] | None = None,
) -> Fitted:
    """Fit a panel that has been surveyed. `check` may refuse its first sums."""
    calibrates = noise_kind(options) != "independent"
    design = adapted(design, candidates) if calibrates else design
    reader = Reader(panel, design, survey.count, progress, (survey.sites, survey.times))
    quota = Quota.of(design.coding, survey.sites, survey.times, survey.count)
    if survey.preview is not None and (quota.thins if calibrates else not reader.laid().exact):
        with progress.stage("Fitting the preview"):
            start = Start(reader, survey.preview.sample(design.coding, len(survey.times)))
            survey.preview = None  # it is large
            if calibrates:
                start.choose_bases(candidates)
            reader = start.reader
            rules = reader.design.rules(candidates, options, survey.count)
            request = start.request(rules, calibrates=calibrates)
            del start
        first = reader.start(replace(request, quota=quota if calibrates else None))
    else:
        survey.preview = None
        reader, first = on_chosen_bases(
            reader, first_reading(reader, survey, sampled=calibrates), candidates
        )
    if check is not None:
        check(first)
    constant = survey.responses.total("constant")
    return fit_sums(reader, first, candidates, options, constant, extent_of(panel, survey))


def first_reading(reader: Reader, survey: Survey, *, sampled: bool) -> Reading:
    """Sum the Gram matrix, and take a sample on the way if the noise is to be calibrated."""
    design = reader.design
    quota = Quota.of(design.coding, survey.sites, survey.times, survey.count) if sampled else None
    variance = survey.moments[design.coding.schema.y].squares / survey.count
    family = survey.responses.started(design.family, survey.count, variance)
    return reader.start(Request(design, None, families=(family,), quota=quota))


def on_chosen_bases(
    reader: Reader, first: Reading, candidates: list[Candidate]
) -> tuple[Reader, Reading]:
    """Let the sample choose the bases, and sum again if they have changed."""
    if reader.sample is None:
        return reader, first
    with reader.progress.stage("Choosing the bases"):
        design = rebased(reader, first, reader.sample, candidates)
    return (reader, first) if design is reader.design else _read_again(reader, first, design)


def _read_again(reader: Reader, first: Reading, design: Design) -> tuple[Reader, Reading]:
    other = replace(reader, design=design)
    other.passes = reader.passes
    return other, other.start(replace(first.request, design=design, quota=None))


def _guessed(
    reader: Reader, first: Reading, candidates: list[Candidate], options: Options
) -> tuple[Passes, Rules]:
    """Check what the first sums show, and read on until they are fit to select on."""
    design = reader.design
    named = len(design.names)
    gram = first.problem.gram.plain or first.problem.gram
    checks.check_collinear(design, gram.fixed[:named, :named])
    if design.family.linear:
        checks.check_varies(design, first)
    centred = [design.names[k] for k in design.centred]
    checks.warn_of_origins(design, [one for one in candidates if one[0] not in centred])
    first, rules = screened(reader, first, design.rules(candidates, options, reader.observations))
    passes = Passes(reader, first)
    passes.guess(rules)
    return passes, rules


def fit_sums(
    reader: Reader,
    first: Reading,
    candidates: list[Candidate],
    options: Options,
    constant: float,
    extent: Extent,
) -> Fitted:
    """Select, fit and report. `constant` is the part of l that only the weights and y decide."""
    design, (passes, rules) = reader.design, _guessed(reader, first, candidates, options)
    outcome = _staged(passes, rules, options)
    if fewer := rescreened(reader, passes.first, rules, outcome):
        passes = Passes(reader, passes.first)
        passes.guess(fewer)
        outcome = _staged(passes, fewer, options)
    if outcome.calibrator is not None:
        with reader.progress.stage("Choosing the bases"):
            coarse = coarse_axes(outcome, rules)
            finer = grown(reader, passes.first, outcome, coarse)
        if finer is not design:
            again = _read_again(reader, passes.first, finer)
            return fit_sums(*again, candidates, options, constant, extent)
        design = extended(marked(reader, outcome, coarse), outcome)
    warn_of_outliers(outcome.now)
    with reader.progress.stage("Measuring uncertainty"):
        return report(design, candidates, options, outcome, constant, extent)


def _staged(passes: Passes, rules: Rules, options: Options) -> Outcome:
    if noise_kind(options) == "independent" or passes.reader.sample is None:
        return stages.independent(passes, rules)
    return stages.calibrated(passes, rules, serial=options.noise == "serial")
