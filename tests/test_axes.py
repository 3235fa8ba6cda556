import datetime

import numpy as np
import pandas as pd
import pytest

from dstvc import Cyclic, InputError, Linear, Space
from dstvc.spec.axes import as_axes, as_space, axis_name, measure


@pytest.mark.parametrize(
    ("axis", "name"),
    [
        (Linear("month"), "month"),
        (Linear("month", name="trend"), "trend"),
        (Cyclic("hour", 24), "hour_24"),
        (Cyclic("hour", np.float32(0.5)), "hour_0.5"),
        (Cyclic("time", "year"), "time_year"),
        (Cyclic("time", datetime.timedelta(days=14)), "time_14d"),
        (Cyclic("time", np.timedelta64(12, "h")), "time_12h"),
        (Cyclic("time", pd.Timedelta(hours=12, minutes=25)), "time_745min"),
    ],
)
def test_an_axis_is_named_after_its_coordinate_and_period(axis, name):
    assert axis_name(axis) == name


@pytest.mark.parametrize(
    ("length", "expected"),
    [
        (np.int8(12), (12, False)),
        ("week", (7, True)),
        ("36h", (1.5, True)),
        (np.timedelta64(2, "W"), (14, True)),
        (datetime.timedelta(hours=6), (0.25, True)),
    ],
)
def test_a_length_is_a_number_or_a_duration_in_days(length, expected):
    assert measure(length, "period") == expected


def test_bare_names_stand_for_the_usual_axes():
    assert as_space(["lon", "lat"]) == Space("lon", "lat")
    assert as_axes("t") == (Linear("t"),)
    assert as_axes(iter(["t", Cyclic("t", 7)])) == (Linear("t"), Cyclic("t", 7))
    assert as_axes(None) == as_axes([]) == ()


@pytest.mark.parametrize("period", [0, -24, np.nan, np.inf, datetime.timedelta(0), "-1D"])
def test_a_period_must_be_positive(period):
    with pytest.raises(InputError, match=r"The period of 'hour' is .*must be positive and finite"):
        Cyclic("hour", period)


@pytest.mark.parametrize(
    "period", ["month", "24", "12m", None, True, [24], np.timedelta64(1, "M"), np.timedelta64(24)]
)
def test_a_period_without_a_clear_length_is_refused(period):
    with pytest.raises(
        InputError, match=r"period of 'hour' is .*Give a number, a timedelta, 'day'"
    ):
        Cyclic("hour", period)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Space("a", "a"), "space names 'a' twice"),
        (lambda: Space(np.zeros(3), "b"), "The east coordinate is an array.*give its name"),
        (lambda: Space("a", "b", geographic="no"), "geographic is 'no'. Give True, False or None"),
        (lambda: Space("a", "b", range="day"), "The range of space must be a number, not 'day'"),
        (lambda: Space("a", "b", range=0), "The range of space is 0, but it must be positive"),
        (lambda: Space("a", "b", kernel="gauss"), "kernel 'gauss'. Did you mean 'gaussian'"),
        (lambda: Linear("t", spectrum="all"), "Unknown spectrum 'all'.*'auto', 'positive', 'full'"),
        (lambda: Linear("t", rank=0), "The rank of 't' is 0. Give a positive whole number"),
        (lambda: Linear("t", rank=2.5), "The rank of 't' is 2.5"),
        (lambda: Linear("t", rank=10_000), "is 10,000, and the limit is 4,000.*take 9.6 GB"),
        (lambda: Linear("t", name=""), "The axis on 't' is named ''. Give some text"),
        (lambda: as_space({"x", "y"}), "Give the names of two coordinates, east and north"),
        (lambda: as_space(("x", "y", "z")), "Give the names of two coordinates"),
        (lambda: as_axes([("hour", 24)]), r"time holds \('hour', 24\). Give Linear or Cyclic"),
        (lambda: as_axes(np.arange(3.0)), "The time coordinate is an array"),
        (lambda: as_axes("space"), "A time axis cannot be named 'space'. Give it another name="),
        (lambda: as_axes(Linear("t", name="space:t")), "cannot be named 'space:t'"),
        (lambda: as_axes(["t", Cyclic("t", 7, name="t")]), "Two time axes are named 't'"),
    ],
)
def test_a_wrong_description_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()
