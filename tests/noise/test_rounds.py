"""When the rounds of calibration and selection may keep their terms."""

from dataclasses import replace

import numpy as np
import pytest

import dstvc
from dstvc.fitting.rounds import _stays
from dstvc.model.noise import Calibration
from tests.panels import Case


@pytest.mark.parametrize("name", ["inflation", "retained"])
@pytest.mark.parametrize(("factor", "stays"), [(0.9, True), (0.5, False)])
@pytest.mark.parametrize("where", ["constant", "one row"])
def test_phi_stays_unless_some_of_it_moves_by_enough_to_matter(name, factor, stays, where):
    case = Case()
    layout = dstvc.accumulate(case.data(), **case.arguments)._design.layout
    before = replace(Calibration.neutral(layout.size), covariates=frozenset({1}))
    values = np.ones(layout.size)
    values[1 if where == "constant" else layout.numbers[1, 0]] = factor
    assert _stays(layout, before, replace(before, **{name: values})) == stays
    assert not _stays(layout, before, replace(before, covariates=frozenset({1, 2})))
