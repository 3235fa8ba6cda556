"""The first sums, on the bases that a preview or the sample chooses."""

from dataclasses import replace

from dstvc.data.panel import Panel
from dstvc.fitting.adapt import adapted
from dstvc.fitting.rebase import rebased
from dstvc.fitting.start import Start
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.passes.request import Request
from dstvc.passes.sample import Quota, Sample
from dstvc.passes.survey import Survey
from dstvc.runtime.progress import Progress
from dstvc.spec.options import Options, noise_kind


def first_sums(
    panel: Panel,
    survey: Survey,
    design: Design,
    candidates: list[Candidate],
    options: Options,
    progress: Progress,
) -> tuple[Reader, Quadratic]:
    """Return the Gram matrix and the score of a surveyed panel, and the reader for more passes."""
    calibrates = noise_kind(options) != "independent"
    design = adapted(design, candidates) if calibrates else design
    reader = Reader(panel, design, survey.count, progress, (survey.sites, survey.times))
    quota = Quota.of(design.coding, survey.sites, survey.times, survey.count)
    preview, survey.preview = survey.preview, None  # it is large
    at_zero, taken = _at_zero(design, survey), quota if calibrates else None
    if calibrates and not quota.thins:
        del preview
        sample = reader.take_sample(quota)
        return read_again(reader, at_zero, _chosen(reader, at_zero, sample, candidates))
    # A preview saves passes only if the first could not be the last anyway.
    if preview is None or (not calibrates and reader.laid().exact):
        del preview
        return on_chosen_bases(reader, reader.start(replace(at_zero, quota=taken)), candidates)
    with progress.stage("Sorting the preview"):
        sample, grids = preview.sample(design.coding, len(survey.times)), preview.grids()
        del preview
    if calibrates:
        reader = replace(reader, design=_chosen(reader, at_zero, sample, candidates))
    start = Start(reader, sample, grids)
    with progress.stage("Fitting the preview"):
        rules = reader.design.rules(candidates, options, survey.count)
        request = start.request(rules, calibrates=calibrates)
        del start, sample, grids
    return reader, reader.start(replace(request, quota=taken))


def sums_at_zero(reader: Reader, survey: Survey) -> Quadratic:
    """Sum the Gram matrix, and take a sample on the way."""
    design = reader.design
    quota = Quota.of(design.coding, survey.sites, survey.times, survey.count)
    return reader.start(replace(_at_zero(design, survey), quota=quota))


def _at_zero(design: Design, survey: Survey) -> Request:
    variance = survey.moments[design.coding.schema.y].squares / survey.count
    family = survey.responses.started(design.family, survey.count, variance)
    return Request(design, None, families=(family,))


def on_chosen_bases(
    reader: Reader, first: Quadratic, candidates: list[Candidate]
) -> tuple[Reader, Quadratic]:
    """Let the sample choose the bases, and sum again if they have changed."""
    if reader.sample is None:
        return reader, first
    design = _chosen(reader, first.request, reader.sample, candidates)
    if design is reader.design:
        return reader, first
    request = first.request
    del first  # with many levels, its X'WZ is most of the driver's memory
    return read_again(reader, request, design)


def _chosen(reader: Reader, first: Request, sample: Sample, candidates: list[Candidate]) -> Design:
    with reader.progress.stage("Choosing the bases"):
        return rebased(reader, first, sample, candidates)


def read_again(reader: Reader, first: Request, design: Design) -> tuple[Reader, Quadratic]:
    other = replace(reader, design=design)
    other.passes = reader.passes
    return other, other.start(replace(first, design=design, quota=None))
