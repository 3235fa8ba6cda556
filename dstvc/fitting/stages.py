"""The stages of a fit, for noise that is taken to be independent and for noise that is measured."""

from dataclasses import replace

import numpy as np

from dstvc.fitting.intercept import detailed_axes, intercept_given_slopes
from dstvc.fitting.iterate import Passes
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.refitter import Refitter
from dstvc.fitting.rounds import Rounds
from dstvc.fitting.serial import check_filter, filtered
from dstvc.fitting.site_sums import final_sites
from dstvc.model.rules import Rules
from dstvc.noise.cells import Cells
from dstvc.noise.field import whole_noise
from dstvc.passes.request import Request
from dstvc.select.rivals import without_mimics
from dstvc.select.selected import Selected


def independent(passes: Passes, rules: Rules) -> Outcome:
    """Return the fit under the paper's assumption: noise that is independent, and of one size."""
    reader, variation = passes.reader, passes.now.variation
    selected, converged = passes.settle(Refitter(rules, reader.progress))
    selected = selected.factored(polish=reader.design.family.linear)
    return Outcome(selected, passes.now, converged, variation, not reader.exact)


def calibrated(passes: Passes, rules: Rules, *, serial: bool) -> Outcome:
    """Return the fit that learns how large a score is by chance, and how the sites differ."""
    reader, variation = passes.reader, passes.now.variation
    if serial:
        check_filter(reader)
    rules = without_mimics(reader.design, passes.now.bare.problem.gram, rules)

    # The slopes, in turn with φ and the sites.
    rounds, rho = Rounds(passes, rules), 0.0
    selected, converged = rounds.run()
    if serial:
        differences, rho = _filtered(passes, rounds.calibrator.cells, selected)
        differences.guess(rules)
        selected, converged = Rounds(differences, rules).run()

    # The intercept, if it had to leave the slopes room or the residuals show more detail.
    intercept, detailed = None, detailed_axes(selected.solution, rules)
    if serial or detailed or selected.solution.problem.calibrates(0):
        intercept, settled = intercept_given_slopes(passes, rounds, selected, detailed)
        converged &= settled

    calibrator = rounds.calibrator
    outcome = Outcome(
        selected, passes.now, converged, variation, not reader.exact, calibrator, intercept
    )
    sites, sums = final_sites(passes, outcome.mean)
    return replace(outcome, sites=sites, sums=sums, filter=rho)


def _filtered(passes: Passes, cells: Cells, selected: Selected) -> tuple[Passes, float]:
    """Return passes over the panel after an AR(1) filter, and that filter's correlation."""
    now, solution = passes.now, selected.solution
    request = replace(now.request_at(solution.mean), sites=now.request.sites)
    weight, residual = cells.working(request)
    rho = cells.persistence(np.sqrt(weight) * whole_noise(cells, solution, weight, residual))
    effects = now.effects_at(solution.mean)
    reader, rho = filtered(passes.reader, cells, selected.slopes, rho, effects)
    return Passes(reader, reader.start(Request(reader.design, None))), rho
