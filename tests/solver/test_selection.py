"""The default procedure finds the terms that a panel was drawn with, and no others."""

import numpy as np
import pytest

import dstvc

PROCESSES = {
    "LM": set(),
    "ST": {"space", "time"},
    "ST_int": {"space", "time", "space:time"},
    "STc_int": {"space", "time", "time_10", "space:time", "space:time_10"},
}


def selected(data):
    """Return each coefficient's selected processes."""
    names, axes = list(data.covariate.values), ["time", dstvc.Cyclic("time", 10)]
    terms = dstvc.fit(data, "y", names[1:], space=("east", "north"), time=axes).terms
    return [set(terms.process[terms.selected & (terms.covariate == name)]) for name in names]


@pytest.mark.parametrize(
    "truth", [("ST", "STc_int", "LM"), ("ST", "LM", "STc_int"), ("STc_int", "LM", "LM")]
)
def test_the_papers_three_cases_are_recovered(truth):
    assert selected(dstvc.simulate(truth=truth)) == [PROCESSES[name] for name in truth]


def alone(truth, seed):
    return selected(dstvc.simulate(truth=[truth], mean=[1], sd=[1], seed=seed))[0]


@pytest.mark.parametrize("seed", [0, 2, 4, 9])
def test_a_cycle_that_the_linear_axis_can_mimic_is_found(seed):
    assert alone("STc_int", seed) == PROCESSES["STc_int"]


def test_a_linear_axis_is_seldom_taken_for_a_cycle():
    assert sum(alone("ST_int", seed) != PROCESSES["ST_int"] for seed in range(10)) <= 1


def test_noise_alone_gets_no_term():
    data = dstvc.simulate(truth="LM")
    data["y"] = data.y.dims, np.random.default_rng(0).standard_t(5, data.y.shape)
    assert selected(data) == [set()] * 3
