"""Values that look like codes and not like measurements: −9999 for missing, 202401 for a month."""

import re
from itertools import product

import numpy as np
import pandas as pd

from dstvc.arrays import Vector
from dstvc.passes.extremes import TAIL, Extremes

# The leading digits of −999, 99.99, 8888, the ends of the integer types, and the like.
_USUAL = re.compile(r"9{2,}|9{3,}\d|8{3,}|7{3,}|12[78]|25[45]|3276[678]|6553[45]|214748")
# The gap to the other values that makes a code, in widths of their range.
_GAPS = {"usual": 0.5, "round": 5.0, "any": 50.0}
_DATES = {"YYYYMM": "%Y%m", "YYYYMMDD": "%Y%m%d", "YYYYMMDDHH": "%Y%m%d%H"}
_DATES |= {"YYYYMMDDHHMM": "%Y%m%d%H%M", "YYYYMMDDHHMMSS": "%Y%m%d%H%M%S", "YYYYDDD": "%Y%j"}


def strays(extremes: Extremes) -> tuple[Extremes, Vector] | None:
    """Return the repeated values that lie far from all the rest, and the range of the rest."""
    values, counts = extremes.values, extremes.counts
    size, varied = len(values), len(values) == 2 * TAIL
    for below, above in sorted(product(range(TAIL), repeat=2), key=sum, reverse=True)[:-1]:
        rest = values[below : max(size - above, 0)]
        if len(rest) < 2:
            continue
        low, high = slice(0, below), slice(size - above, size)
        gaps = rest[0] - values[below - 1], values[-above] - rest[-1]
        if all(
            _are_codes(values[side], counts[side], gap / np.ptp(rest), varied)
            for side, gap in zip((low, high), gaps, strict=True)
            if len(values[side])
        ):
            found = np.r_[low, high]
            return Extremes(values[found], counts[found]), rest[[0, -1]]
    return None


def date_layout(numbers: Vector) -> tuple[str, str] | None:
    """Return the layout of whole numbers that all spell dates, and its format for pandas."""
    if len(numbers) < 3 or (numbers % 1).any() or not 1e5 < numbers.min() <= numbers.max() < 1e14:
        return None
    texts = pd.Index(numbers.astype(np.int64)).astype(str)
    if not texts.str.fullmatch(r"(1[89]|2[012])\d+").all():
        return None
    for layout, form in _DATES.items():
        long_enough = (texts.str.len() == len(layout)).all()
        if long_enough and pd.to_datetime(texts, format=form, errors="coerce").notna().all():
            return layout, form
    weeks = texts.str.fullmatch(r"\d{4}(0[1-9]|[1-4]\d|5[0-3])").all()
    return ("YYYYWW", "%G%V%u") if weeks else None


def _are_codes(values: Vector, counts: Vector, gap: float, varied: bool) -> bool:
    """Among few distinct values, such as doses, only a usual code stands out."""
    digits = [
        f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0") for value in values
    ]
    usual = [bool(_USUAL.fullmatch(text)) for text in digits]
    if counts.min() < 2:
        return all(usual) and gap > _GAPS["round"]
    if any(usual):
        return gap > _GAPS["usual"]
    return varied and gap > _GAPS["round" if max(map(len, digits)) <= 2 else "any"]
