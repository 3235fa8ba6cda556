"""From the first sums to a fitted model: a guess, the stages, and again if a rank grows."""

from dstvc.fitting import checks, stages
from dstvc.fitting.beyond import extended
from dstvc.fitting.detail import coarse_axes
from dstvc.fitting.first import read_again
from dstvc.fitting.growth import grown, marked
from dstvc.fitting.iterate import Passes
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.screening import rescreened, screened, warn_of_outliers
from dstvc.model.candidates import Candidate
from dstvc.model.design import Design
from dstvc.model.rules import Rules
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.reader import Reader
from dstvc.spec.options import Options, noise_kind


def estimated(
    reader: Reader, first: Quadratic, candidates: list[Candidate], options: Options
) -> tuple[Design, Outcome]:
    """Select and fit. Return the design too, whose ranks may have grown."""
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
            return estimated(*read_again(reader, passes.first.request, finer), candidates, options)
        design = extended(marked(reader, outcome, coarse), outcome)
    warn_of_outliers(outcome.now)
    return design, outcome


def _guessed(
    reader: Reader, first: Quadratic, candidates: list[Candidate], options: Options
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


def _staged(passes: Passes, rules: Rules, options: Options) -> Outcome:
    if noise_kind(options) == "independent" or passes.reader.sample is None:
        return stages.independent(passes, rules)
    return stages.calibrated(passes, rules, serial=options.noise == "serial")
