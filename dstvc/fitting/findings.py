"""From a fit's outcome to what it says of the noise, and the warnings that go with that."""

import numpy as np

from dstvc.arrays import Vector
from dstvc.errors import listed, warn
from dstvc.fitting.outcome import Outcome
from dstvc.model.candidates import processes
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.model.noise import Noise
from dstvc.noise.calibrate import Calibrator
from dstvc.reml.posterior import Posterior
from dstvc.results.dependence import autocorrelation, moran
from dstvc.select.cancelling import cancelling
from dstvc.thresholds import FEWEST_UNITS

_MAP_CELLS = 2**15


def noise_of(design: Design, outcome: Outcome, posterior: Posterior, kind: str) -> Noise:
    calibration, calibrator = outcome.selected.solution.problem.calibration, outcome.calibrator
    layout, head = design.layout, posterior.head
    if calibration is None or calibrator is None:
        return Noise.independent(len(posterior.columns), layout.fixed)
    # A coefficient's variance is as uncertain as the φ of the columns that make it up.
    variance = np.einsum("ij,ij->j", posterior.head_root, posterior.head_root)
    owner = np.append(
        head[: layout.fixed], np.array(design.varying)[layout.locate(head[layout.fixed :])[0]]
    )
    variance[layout.fixed :] *= ((design.coding.spread / design.size) ** 2)[owner[layout.fixed :]]
    doubt = np.bincount(owner, variance * calibration.doubt[head]) / np.bincount(owner, variance)
    serial, spatial = _correlations(calibrator, outcome.residuals())
    inflation = calibration.at(outcome.selected.solution.variance, np.arange(layout.size))
    if outcome.intercept is not None:
        inflation[0] = layout.gamma(inflation)[0] = 1
    inflation = inflation[posterior.columns]
    return Noise(kind, outcome.sites, inflation, freedom(doubt), serial, spatial, outcome.filter)


def freedom(doubt: Vector) -> Vector:
    """Return the degrees of freedom of a χ² whose logarithm has about this variance."""
    with np.errstate(divide="ignore"):
        return 1 + 2 / doubt


def _correlations(calibrator: Calibrator, residuals: Vector) -> tuple[float, float]:
    cells = calibrator.cells
    axes, times = cells.design.coding.schema.axes, cells.tile.times
    serial = np.nan
    for q in [q for q, axis in enumerate(axes) if not axis.period][:1]:
        series = cells.series(q)
        serial = autocorrelation(series, times[cells.time, q], residuals, np.array([1]))[0].value
    maps = np.flatnonzero(cells.step % -(-len(residuals) // _MAP_CELLS) == 0)
    points = cells.tile.sites[cells.site[maps]]
    once = np.unique(cells.site[maps] * len(times) + cells.time[maps], return_index=True)[1]
    return serial, moran(cells.time[maps][once], points[once], residuals[maps][once]).value


def warn_if_short(calibrator: Calibrator) -> None:
    """Warn of covariates whose placebos would be too few to differ."""
    cells = calibrator.cells
    steps, sites = len(cells.tile.times), len(cells.tile.sites)
    if all(axis.period for axis in cells.design.coding.schema.axes):
        _warn_if_unordered(calibrator)
    if steps >= 1.5 * FEWEST_UNITS or steps == 1 or len(cells.site) < 2 * sites:
        return
    kinds = calibrator.kinds
    short = [cells.design.names[k] for k in kinds if sites < FEWEST_UNITS or kinds[k].common > 0.5]
    if short:
        warn(
            f"The record is too short to calibrate the noise for {listed(short)}: it has {steps} "
            f"times, and what varies is mostly shared by the {sites} sites. If the noise is "
            "shared too, intervals are too narrow. Give a longer record, or accept that with "
            "Options(noise='independent')."
        )


def _warn_if_unordered(calibrator: Calibrator) -> None:
    """Warn of covariates with a value for each moment, where no axis tells the moments apart."""
    cells = calibrator.cells
    moments, phases = np.diff(cells.starts).max(), len(cells.tile.times)
    if len(cells.tile.sites) < FEWEST_UNITS or moments < 2 * phases:
        return
    counts = {k: len(np.unique(cells.column(k))) for k in calibrator.kinds}
    least = max(phases, FEWEST_UNITS, moments // 2)
    if names := [cells.design.names[k] for k, count in counts.items() if least < count <= moments]:
        warn(
            f"All sites seem to share the values of {listed(names)}, and without a Linear axis the "
            "fit cannot tell which rows belong to one time. If the noise is shared too, intervals "
            "are far too narrow. Add the time coordinate to time=, even if no term is to use it."
        )


def warn_if_cancelling(design: Design, outcome: Outcome) -> None:
    pair = cancelling(outcome.selected.solution, outcome.variation)
    if pair is None:
        return
    names = {axes: name for name, axes in processes(design.coding.schema).items()}
    first, second = (
        f"{names[part.axes]!r} of {design.names[design.varying[part.covariate]]!r}"
        if isinstance(part, Term)
        else f"the mean effect of {[*design.names, *design.variables[len(design.names) :]][part]!r}"
        for part in pair
    )
    warn(
        f"Two parts of the fit cancel each other: {first} and {second}. Each varies more than the "
        "response does, so the data tell their sum and hardly either one. Centre the covariate, "
        "or leave one of the two out of terms."
    )
