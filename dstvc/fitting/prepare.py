"""From the survey of a panel to its design: the coding of X, and the bases at default ranks."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Matrix
from dstvc.bases.geometry import Geometry
from dstvc.bases.moran import Basis, moran_basis
from dstvc.bases.neighbours import evened, graph_basis
from dstvc.bases.product import Bases
from dstvc.data.bounds import box_of
from dstvc.data.coding import Coding, column_names, ordered_levels
from dstvc.data.panel import Panel
from dstvc.data.schema import Bounds, Schema, time_range
from dstvc.errors import warn
from dstvc.families import FAMILIES
from dstvc.fitting import checks
from dstvc.model.layout import SPACE
from dstvc.passes.survey import Survey
from dstvc.runtime.threads import each
from dstvc.spec.axes import Space, TimeAxis
from dstvc.thresholds import USUAL_PER_COLUMN

SPACE_RANK = 400
LARGE_GRAPH = 1000  # sites, from which that rank cuts off positive eigenvalues of neighbours
CYCLE_RANK = 64
CYCLE_KNOTS = 48
LEAST_RANK = 16
SHORT_TIME = 64  # the most points of a time axis whose spectrum the likelihood chooses
LINEAR_RANKS = 64, 256  # the least and the most
INTERACTION_COLUMNS = 25_600  # the linear rank fills an interaction to about this size

# About one eigenvalue in so many is positive, in the plane and on a line.
_POINTS_PER_VECTOR = {2: 5.0, 1: 2.65}
_MOST_EXACT = 4001


def coding_of(survey: Survey, panel: Panel) -> Coding:
    schema = panel.schema
    checks.check_levels(survey, schema)
    levels = {n: ordered_levels(survey.levels[n], given) for n, given in schema.labelled.items()}
    checks.check_spread(survey, panel, len(column_names(schema, levels)))
    centre, spread = [0.0], [1.0]
    for name in schema.x:
        if name in levels:
            shares = np.array([survey.levels[name][v] for v in levels[name][1:]]) / survey.count
            centre += list(shares)
            spread += list(np.sqrt(shares * (1 - shares)))
        else:
            centre.append(survey.moments[name].mean)
            spread.append(np.sqrt(survey.moments[name].squares / survey.count))
    return Coding(schema, levels, np.array(centre), np.array(spread), _level(survey, schema))


def bases_of(
    sites: Matrix,
    times: Matrix,
    schema: Schema,
    space: Space,
    time: tuple[TimeAxis, ...],
    observations: int,
    needed: Collection[int] | None = None,
    links: csr_array | None = None,
) -> Bases:
    """Return the bases on distinct sites and times. An axis that is not `needed` gets none.

    `links` between the sites take the place of the spatial kernel.
    """
    spatial_rank = len(sites) if len(sites) <= SHORT_TIME else len(sites) // 5
    linear_rank = int(np.clip(INTERACTION_COLUMNS // min(spatial_rank, SPACE_RANK), *LINEAR_RANKS))

    informed = max(observations // (USUAL_PER_COLUMN * min(spatial_rank, SPACE_RANK)), LEAST_RANK)

    def build(number: int) -> Basis:
        given: Space | TimeAxis
        geometry: Geometry
        if number == SPACE:
            given, points, range_, default = space, sites, space.range, SPACE_RANK
            geometry = "sphere" if schema.geographic else "flat"
        else:
            given, axis = time[number], schema.axes[number]
            points, range_ = np.unique(times[:, number])[:, None], time_range(given, axis)
            geometry, default = ("circle", CYCLE_RANK) if axis.period else ("flat", linear_rank)
        if needed is not None and number not in needed:
            return Basis.empty(geometry, points.shape[1])
        if number == SPACE and links is not None:
            rank, spectrum = int(given.rank or default), given.spectrum
            large = given.rank is None and len(sites) > LARGE_GRAPH
            graph = evened(links) if large else links
            return graph_basis(sites, geometry, graph, rank=rank, spectrum=spectrum, short=default)
        most = _POINTS_PER_VECTOR[min(points.shape[1], 2)] * max(given.rank or 0, default)
        exact = len(points) <= min(most, _MOST_EXACT)
        if not (exact or number == SPACE):
            default = min(default, informed, CYCLE_KNOTS if geometry == "circle" else default)
        basis = moran_basis(
            points, geometry, exact=exact, rank=int(given.rank or default),
            kernel=given.kernel, range_=range_, spectrum=given.spectrum,
            short=SPACE_RANK if number == SPACE else SHORT_TIME,
        )  # fmt: skip
        free = (given.kernel, given.range, given.spectrum) == ("exponential", None, "auto")
        if not (free and basis.rank):
            return basis
        return replace(basis, budget=int(given.rank or default), grows=given.rank is None)

    spatial, *timed = each(build, range(SPACE, len(time)))
    labels = ["Space", *(f"The axis {axis.name!r}" for axis in schema.axes)]
    for number, (label, basis) in enumerate(zip(labels, [spatial, *timed], strict=True), SPACE):
        if not basis.rank and (needed is None or number in needed):
            points = sites if number == SPACE else np.unique(times[:, number])
            warn(
                f"{label} has one distinct value among the observations, so it drops out."
                if len(points) == 1
                else f"{label} has no basis vector at its {len(points)} distinct values, so it "
                "drops out. Give spectrum='full', or a shorter range."
            )
    return Bases(spatial, tuple(timed))


def bounds_of(survey: Survey, schema: Schema, bases: Bases) -> Bounds:
    """Return where the data lies, along the axes on which a coefficient may vary."""
    times = {
        axis.name: box_of(survey.times.points[:, [q]])
        for q, axis in enumerate(schema.axes)
        if axis.period is None and bases.time[q].rank
    }
    numeric = [name for name in schema.x if name not in schema.labelled]
    covariates = {name: box_of(survey.extremes[name].values[:, None]) for name in numeric}
    return Bounds(box_of(survey.sites.points) if bases.space.rank else None, times, covariates)


def _level(survey: Survey, schema: Schema) -> float:
    """Return about the intercept of the model without covariates."""
    offset = 0.0 if schema.offset is None else survey.moments[schema.offset].mean
    if FAMILIES[schema.family].linear:
        return float(survey.moments[schema.y].mean - offset)
    return survey.responses.level(FAMILIES[schema.family], offset)
