"""The seam against an explicit Z, for each order of summation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dstvc
from dstvc.bases.frame import Frame
from dstvc.linalg.by_time import ByTime
from dstvc.linalg.dense import assembled
from dstvc.linalg.entries import Columns
from dstvc.linalg.holes import has_moving_edge, holes_in
from dstvc.linalg.margins import Margins
from dstvc.plan import Plan, plan
from tests.panels import Case, cases, explicit, quick, whole


def checked_margins(case, terms=None, **arguments):
    """Compare all that the solver can ask for, and return the margins that answered."""
    cells = case.sites * case.times
    with Plan(tile_bytes=6 * cells, tile_rows=cells // 3).in_force():
        statistics = dstvc.accumulate(case.data(), terms=terms, **(case.arguments | arguments))
    design, problem, dense = statistics._design, statistics._problem, case.dense()
    gram, layout, a = problem.gram, design.layout, explicit(design, dense)
    truth, random = a.T @ (a * dense.w[:, None]), np.random.default_rng(0)
    y = dense.y - dense.offset - design.coding.level
    close = {"rtol": 1e-9, "atol": 1e-9 * np.abs(truth).max()}

    assert problem.observations == dense.n
    assert_allclose(problem.total, dense.w @ y**2, rtol=1e-12)
    assert_allclose(problem.score, a.T @ (dense.w * y), **close)
    assert_allclose(gram.diagonal, truth.diagonal(), **close)
    vector = random.normal(size=layout.size)
    assert_allclose(gram.times(vector), truth @ vector, **close)
    some = random.permutation(np.arange(layout.fixed, layout.size))[:3]
    assert_allclose(gram.times(vector, some), truth[some] @ vector, **close)

    terms = list(design.terms(statistics._candidates).values())
    for share in 0.4, 1.0, 0.4:
        groups = [layout.columns(term) for term in terms if random.random() < share + 0.2]
        groups = [np.arange(layout.fixed), *(g[random.random(len(g)) < share] for g in groups)]
        columns = np.concatenate(groups)
        block, vectors = truth[np.ix_(columns, columns)], random.normal(size=(2, len(columns)))
        rough = gram.blocks([(a, b) for a in groups for b in groups], single=True)
        assert_allclose(assembled(rough, len(groups), float), block, atol=1e-6 * truth.max())
        assert_allclose(whole(gram, groups), block, **close)
        assert_allclose(gram.product(columns)(vectors), vectors @ block, **close)
        single = gram.product(columns, single=True)(vectors)
        assert_allclose(single, vectors @ block, atol=1e-5 * np.abs(truth).max())
        with replace(plan(), thread_product=1).in_force():
            assert_allclose(gram.product(columns)(vectors), vectors @ block, **close)

    covariates, slots = np.nonzero(random.random((layout.varying, layout.shape[2])) < 0.8)
    rows = np.arange(1, layout.shape[1])
    for row, block in zip(rows, gram.within_rows(rows, covariates, slots), strict=True):
        columns = layout.numbers[covariates, row, slots]
        assert_allclose(block, truth[np.ix_(columns, columns)], **close)
    return gram.margins[0]


@quick(15)
@given(cases, st.sampled_from([{"b": "S"}, {"b": "LM"}, {"a": "LM", "Intercept": "LM"}]))
def test_sums_on_a_grid_match_an_explicit_z(case, terms):
    checked_margins(case, terms)


@pytest.mark.parametrize("form", ["cube", "pandas"])
@pytest.mark.filterwarnings("ignore:Only .* are fitted")
def test_sums_at_listed_cells_match_an_explicit_z(form):
    case = Case(100, 120, missing=0.998, weighted=True, form=form, chunks=(40, 50))
    space = dstvc.Space("east", "north", rank=6)
    assert checked_margins(case, {"b": "LM"}, space=space).frame.cells is not None


@pytest.mark.parametrize("form", ["cube", "pandas"])
def test_sums_for_few_sites_with_long_records_match_an_explicit_z(form):
    case = Case(5, 150, weighted=True, spectrum="full", form=form, chunks=(2, 60))
    time = [dstvc.Linear("t", rank=12), dstvc.Cyclic("t", 6)]
    assert checked_margins(case, {"b": "LM"}, time=time)._by_site is not None


@pytest.mark.parametrize(
    ("missing", "weighted", "maps"), [(0, False, 1), (0.15, False, 12), (0.6, True, 12)]
)
def test_sums_for_many_sites_under_an_index_match_an_explicit_z(missing, weighted, maps):
    case = Case(100, 12, missing=missing, weighted=weighted, b_dims=("t",), spectrum="full")
    space = dstvc.Space("east", "north", rank=8)
    assert len(checked_margins(case, {"a": "LM"}, space=space)._by_time.sums) == maps
    assert checked_margins(case, {"b": "LM"}, space=space)._by_time is None


def test_large_blocks_under_an_index_match_an_explicit_z():
    case = Case(200, 24, None, b_dims=("t",), spectrum="full", chunks=(200, 24))
    space = dstvc.Space("east", "north", rank=70)
    assert checked_margins(case, {"a": "LM"}, space=space)._by_time is not None


@pytest.mark.filterwarnings("ignore:Only .* are fitted")
@pytest.mark.parametrize("terms", [{"b": "LM"}, {"a": "S", "b": "LM"}])
def test_sums_for_sites_that_are_seen_once_match_an_explicit_z(terms):
    case = Case(600, 600, None, missing=0.9999, weighted=True, form="pandas")
    axes = {"space": dstvc.Space("east", "north", rank=5), "time": dstvc.Linear("t", rank=40)}
    with Plan(period_cells=64).in_force():
        assert len(checked_margins(case, terms, **axes)._periods) > 4


def test_one_huge_weight_does_not_make_a_covariate_pass_for_an_index():
    random = np.random.default_rng(0)
    frame, x = Frame(random.normal(size=(200, 4)), np.eye(6)), random.normal(size=(200, 6))
    weight = np.append(1e15, np.ones(199))[:, None]
    assert ByTime.of(frame, weight * np.array([x**0, x, x**2])) is None
    x[:] = x[0]
    assert ByTime.of(frame, weight * np.array([x**0, x, x**2])) is not None


@pytest.mark.parametrize(("period", "times"), [(None, 1100), (2, 1100)])
def test_sums_from_a_few_times_between_knots_match_an_explicit_z(period, times):
    case = Case(70, times, period, weighted=True, spectrum="full", chunks=(70, 100))
    time = [
        dstvc.Linear("t", rank=15, spectrum="full"),
        *([dstvc.Cyclic("t", period)] if period else []),
    ]
    space = dstvc.Space("east", "north", rank=4)
    margins = checked_margins(case, {"b": "LM"}, space=space, time=time)
    assert len(margins.lean.frame.times) < times / 3


def test_a_time_of_negative_weight_counts_where_sites_are_absent():
    """Condensed times have such weights."""
    random = np.random.default_rng(0)
    frame = Frame(random.normal(size=(300, 3)), random.normal(size=(20, 8)))
    weights = random.normal(size=20) * (np.arange(20) >= 10 * (np.arange(300)[:, None] < 10))
    margins, z = Margins(frame, weights[None]), np.kron(frame.sites, frame.times)
    columns = Columns(0, *np.divmod(np.arange(24), 8))
    assert margins._by_time is not None
    assert_allclose(margins.block(columns, columns), z.T * weights.ravel() @ z, atol=1e-8)
    shares = random.random(20)
    expected = frame.sites.T * (weights @ shares) @ frame.sites
    assert_allclose(margins.of_maps(shares, 3), expected, atol=1e-8)
    assert_allclose(margins.of_maps(shares, 2), expected[:2, :2], atol=1e-8)


def test_a_hole_that_travels_is_found_in_parts():
    east, times = np.linspace(0, 1, 200), np.linspace(0, 1, 300)
    weights = 1.0 * (np.abs(east[:, None] - times) > 0.15)
    holes = holes_in(Frame(east[:, None], times[:, None]), weights)
    assert has_moving_edge(holes)
    assert not any(weights[np.ix_(one.sites.inside, one.times.inside)].any() for one in holes)


def test_separate_blocks_have_no_moving_edge():
    weights = np.kron(1 - np.eye(5), np.ones((40, 12)))
    holes = holes_in(Frame(np.ones((200, 1)), np.ones((60, 1))), weights)
    assert not has_moving_edge(holes)


def test_a_smooth_kernel_loses_no_digits_to_fewer_times():
    case = Case(70, 300, None, weighted=True, spectrum="full", chunks=(70, 100))
    time = dstvc.Linear("t", rank=8, kernel="gaussian")
    checked_margins(case, {"b": "LM"}, space=dstvc.Space("east", "north", rank=4), time=time)
