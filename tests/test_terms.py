import numpy as np
import pytest

from dstvc import Cyclic, Options
from tests.data.panels import fit, refused, table

TIME = ["t", Cyclic("t", 4, name="cycle")]
ALL = ["space", "t", "cycle", "space:t", "space:cycle"]


def fitted(terms, x=("x", "kind"), **options):
    rows = table(sites=8).assign(kind=np.resize(["a", "b", "c"], 64))
    return fit(rows, x=x, time=TIME, terms=terms, options=Options(**options))


def candidates(*terms, **given):
    return fitted(*terms, **given).terms.groupby("covariate").process.agg(list).to_dict()


@pytest.mark.parametrize(
    ("preset", "processes"),
    [
        ("LM", []),
        ("S", ["space"]),
        ("ST", ["space", "t"]),
        ("ST_int", ["space", "t", "space:t"]),
        ("STc", ["space", "t", "cycle"]),
        ("STc_int", ALL),
    ],
)
def test_each_preset_has_the_processes_of_the_paper(preset, processes):
    assert list(fitted(preset, x=()).terms.process) == processes


def test_by_default_numbers_get_every_process_and_categories_none():
    assert candidates(None) == {"Intercept": ALL, "x": ALL}


def test_a_level_outranks_its_variable_which_outranks_the_ellipsis():
    found = candidates({...: "S", "kind": "t", "kind[c]": ["cycle", "space"], "x": []})
    assert found == {"Intercept": ["space"], "kind[b]": ["t"], "kind[c]": ["space", "cycle"]}


def test_processes_may_come_from_an_iterator():
    assert candidates({...: "LM", "x": iter(["t", "space"])}) == {"x": ["space", "t"]}


def test_keep_holds_terms_that_selection_would_drop():
    terms = {"Intercept": "ST", "x": "LM", "kind[b]": "S", "kind[c]": "S"}
    for keep, expected in ((), False), ({"kind": "space"}, True):
        found = fitted(terms, keep=keep).terms.set_index("covariate")
        assert list(found.selected[["kind[b]", "kind[c]"]]) == [expected] * 2


@pytest.mark.parametrize(
    ("terms", "keep", "message"),
    [
        (["space"], (), r"terms is \['space'\]. Give a preset's name, or a mapping"),
        ({"x": None}, (), "terms gives 'x' None. Give a preset or a list of processes"),
        ({"x": ["t:space"]}, (), "Unknown process 't:space'.*'space:t', 'space:cycle'"),
        ({"x": [["t"]]}, (), r"Unknown process \['t'\]"),
        ({"intercept": "S"}, (), "covariate in terms, 'intercept'. Did you mean 'Intercept'"),
        ({"kind[a]": "S"}, (), r"covariate in terms, 'kind\[a\]'.*'kind\[b\]', 'kind\[c\]'"),
        ("S", {"kind[z]": "space"}, r"Unknown covariate in keep, 'kind\[z\]'"),
        ("S", {"x": "trend"}, "Unknown preset or process 'trend'"),
        (None, {"kind": "t"}, r"keep names 't' for 'kind\[b\]', which is not a candidate"),
    ],
)
def test_wrong_terms_are_refused(terms, keep, message):
    with refused(message):
        fitted(terms, keep=keep)
