"""The default procedure finds the terms that a panel was drawn with, and no others."""

import numpy as np
import pytest
from scipy.linalg import null_space

import dstvc
from dstvc.bases.moran import moran_basis
from dstvc.model.layout import SPACE, Term
from dstvc.select import refined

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


@pytest.mark.parametrize("first_move", ["joins", "leaves"])
def test_a_term_that_comes_and_goes_ends_the_revisions_and_stays(first_move, monkeypatch):
    truth = ["ST_int", "S" if first_move == "leaves" else "LM"]
    data = dstvc.simulate(60, 60, period=None, truth=truth, mean=[1, 1], sd=[1, 1])
    term, revise, moves = Term(1, (SPACE,)), refined._revise, []

    def swinging(selection):
        prior = selection.prior
        changed = revise(selection)
        if selection.head.whole is None:
            return changed
        moves.append("leaves" if term in prior.thetas else "joins")
        joined = prior.updated({term: selection.tried[term]})
        selection.prior = prior.without(term) if term in prior.thetas else joined
        return True

    monkeypatch.setattr(refined, "_revise", swinging)
    options = dstvc.Options(noise="independent")
    fit = dstvc.fit(data, "y", "x2", space=("east", "north"), time="time", options=options)
    assert moves[0] == first_move
    assert len(moves) == 2
    assert fit.terms.set_index(["covariate", "process"]).selected["x2", "space"]


@pytest.mark.parametrize("rough", [0, 0.5])
def test_records_with_spans_of_their_own_get_the_full_spectrum_only_for_a_rough_map(rough):
    settings = {"truth": ("ST_int", "ST_int", "S"), "dispersion": 0.01}
    data = dstvc.simulate(120, 60, period=None, **settings).compute()
    random = np.random.default_rng(0)
    middle, own = (
        data.east.copy(data=one) for one in (random.random(120), random.normal(size=120))
    )
    data["y"] = (data.y + rough * own * data.x2).where(abs(middle - data.time / 60) < 0.3)
    ranks = {
        spectrum: dstvc.fit(
            data, "y", ["x2", "x3"], space=dstvc.Space("east", "north", spectrum=spectrum),
            time="time", options=dstvc.Options(noise="independent"),
        ).terms["rank"].iloc[0]
        for spectrum in ("auto", "positive")
    }  # fmt: skip
    assert ranks["positive"] < 60
    assert ranks["auto"] == (119 if rough else ranks["positive"])


def test_a_map_that_only_the_full_spectrum_can_draw_is_found_beside_an_interaction():
    data = dstvc.simulate(120, 60, period=None, truth=("ST_int", "LM"), mean=(1, 1), sd=(1, 1))
    places = np.column_stack([data.east, data.north])
    broad = np.column_stack(
        [np.ones(120), moran_basis(places, "flat", exact=True, rank=40, spectrum="full").at(places)]
    )
    rough = null_space(broad.T) @ np.random.default_rng(0).normal(size=79)
    data["y"] = data.y + 0.3 * data.east.copy(data=rough) * data.x2
    options = dstvc.Options(noise="independent")
    terms = dstvc.fit(data, "y", "x2", space=("east", "north"), time="time", options=options).terms
    slope = terms[terms.selected & (terms.covariate == "x2")]
    assert dict(zip(slope.process, slope["rank"], strict=True)) == {"space": 119}
