"""Which of the user's weights are too small or too large to be taken at their word."""

import numpy as np

from dstvc.data.schema import Schema
from dstvc.errors import warn
from dstvc.passes.survey import Survey
from dstvc.thresholds import DOUBLE_ZERO, LIGHTEST_CELLS, SHARPEST_CELL, SINGLE_ZERO, ZERO_GAP


def least_weight(survey: Survey, schema: Schema) -> float:
    """Return the size under which a weight is a zero that has been rounded, as cos 90° is.

    A negative weight shows that float32 was involved, whatever the type is now.
    """
    sizes = np.array(sorted(survey.by_weight))
    below = np.cumsum([survey.by_weight[size].count for size in sizes])
    typical = sizes[np.searchsorted(below, 0.75 * below[-1])]

    def cut(digits: int) -> int:
        size = typical - digits
        while ((size < sizes) & (sizes <= size + ZERO_GAP)).any():
            size -= 1
        return int(size)

    single, double = cut(SINGLE_ZERO), cut(DOUBLE_ZERO)
    if survey.total("single") or survey.total("negative"):
        return 2.0**single
    if count := sum(survey.by_weight[size].count for size in sizes if double < size <= single):
        warn(
            f"{count:,} of the weights {schema.weights!r} are under {2.0**single:.1g}, "
            "far below all the others, and count as observations of huge variance. If they stand "
            "for zero, make them zero: otherwise σ comes out too small."
        )
    return 2.0**double


def most_weight(survey: Survey, schema: Schema) -> float:
    """Return the largest weight that the response's scatter bears out, if others rule the fit.

    If weights are precisions, σ² is at most the mean of weight · (y − ȳ)² over light cells. Where
    those scatter no more than heavy cells do, the heavy ones would have to be all but exact. The
    fit would then run through each of them, and ignore the rest. Instead, each counts as a cell
    whose noise is the whole of that scatter.
    """
    sizes = sorted(survey.by_weight)
    moments = [survey.by_weight[size] for size in sizes]
    count, mean, squares = np.array([(one.count, one.mean, one.squares) for one in moments]).T
    weight = 0.75 * 2.0 ** np.array(sizes)
    squares += count * (mean - np.average(mean, weights=count * weight)) ** 2
    light = np.cumsum(count) - count < LIGHTEST_CELLS * count.sum()
    bound = (weight @ (squares * light)) / count[light].sum()
    most = bound * (weight @ count) / max(weight @ squares, 1e-300)
    if not bound or 2 * np.minimum(weight, SHARPEST_CELL * most) @ count > weight @ count:
        return np.inf
    most = 2.0 ** np.ceil(np.log2(most))
    warn(
        f"The weights {schema.weights!r} differ far more than the scatter of {schema.y!r} does, so "
        f"they cannot all be precisions. Those above {most:.2g} count as that much. To take them "
        "as they are, give Options(noise='independent')."
    )
    return float(most)
