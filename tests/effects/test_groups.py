"""What `groups=` does, as a user sees it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dstvc
from dstvc import Group, InputError, Smooth
from dstvc.families import FAMILIES
from tests.effects.panels import AXES, PLACE, table, with_family
from tests.panels import independent

MODEL = {
    "y": "y",
    "x": [Smooth("a", rank=6), "b"],
    "groups": ["vessel", Group("ward", "b")],
    **AXES,
}


def constant(data, groups, x=("a", "b"), **more):
    return dstvc.fit(
        data, "y", x, **PLACE, terms="LM", groups=groups, options=independent(), **more
    )


def sd(fit, name):
    return fit.group_effects(name).attrs["sd"]["Intercept"]


@pytest.fixture(scope="module")
def data():
    """Sites have levels of their own too, and some labels are missing."""
    rows = table(60, 6)
    rows["y"] += 1.5 * np.sin(rows["site"] ** 2)
    return rows.assign(ward=rows["ward"].mask(rows.index % 50 == 7))


@pytest.fixture(scope="module")
def fit(data):
    return dstvc.fit(data, **MODEL, terms={"a": "LM", "b": "S"})


def test_a_row_without_a_label_is_left_out_and_has_no_prediction(data, fit):
    assert fit.nobs == data["ward"].count()
    assert (fit.predict(data).isna() == data["ward"].isna()).all()
    assert "for want of ward" in str(fit.summary())


def test_the_summary_gives_each_sd(fit):
    lines = str(fit.summary()).partition("Groups")[2].splitlines()
    assert lines[3].split()[:3] == ["vessel", "7", "level"]
    assert float(lines[3].split()[3]) == pytest.approx(sd(fit, "vessel"), rel=5e-3)
    assert lines[5].split()[:3] == ["slope", "of", "b"]


def test_the_levels_that_sites_are_found_to_have_are_those_of_a_group(data, fit):
    named = dstvc.fit(
        data, **MODEL | {"groups": [*MODEL["groups"], "site"]}, terms={"a": "LM", "b": "S"}
    )
    assert float(named.noise["level_sd"]) == 0
    assert float(fit.noise["level_sd"]) == pytest.approx(sd(named, "site"), rel=0.05)
    assert_allclose(fit.interval(data, kind="mean"), named.interval(data, kind="mean"), atol=0.1)


def test_a_chunked_cube_gives_the_fit_of_its_table(data, fit):
    cube = data.set_index(["site", "time"]).to_xarray()
    cube = cube.assign_coords({n: cube[n][:, 0].drop_vars("time") for n in ("east", "north")})
    again = dstvc.fit(cube.chunk(site=25), **MODEL, terms={"a": "LM", "b": "S"})
    assert_allclose(again.group_effects("ward"), fit.group_effects("ward"), atol=1e-6)
    for other in dd.from_pandas(data, 2), cube:
        upper = np.ravel(again.interval(other)["upper"].compute())
        assert_allclose(upper, fit.interval(data)["upper"], atol=1e-6)


def test_a_saved_fit_gives_the_same_results(data, fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded, rows = dstvc.load(tmp_path / "fit"), data.assign(ward=data["ward"] + 9)
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.effect("a").identical(fit.effect("a"))
    pd.testing.assert_frame_equal(loaded.group_effects("ward"), fit.group_effects("ward"))
    pd.testing.assert_frame_equal(loaded.interval(rows), fit.interval(rows))
    pd.testing.assert_frame_equal(loaded.sample(2, rows, seed=1), fit.sample(2, rows, seed=1))


def test_cross_validation_counts_the_variance_of_unseen_labels():
    model = {"y": "y", "x": "b", "terms": "LM", "groups": "ward", "options": independent(), **PLACE}
    rows = table(40, 12, varying=0, bend=0).eval("fold = ward % 3")
    seen, unseen = (dstvc.cross_validate(rows, **model, by=by, folds=3) for by in ("sites", "fold"))
    assert unseen["width"].mean() > 1.3 * seen["width"].mean()
    assert min(seen["coverage"].mean(), unseen["coverage"].mean()) > 0.88


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_finds_the_curve_and_the_groups(family):
    rows = with_family(table(50, 16, varying=0, bend=3), family)
    fit = dstvc.fit(rows, **MODEL | {"time": ()}, terms="LM", family=family)
    scale, at = 1 if family in ("gaussian", "student_t") else 0.4, np.linspace(0.2, 2.8, 9)
    found, truth = fit.effect("a", at), 3 * scale * (np.sin(2 * at) - np.sin(2 * rows["a"]).mean())
    assert fit.converged
    assert (np.abs(found["estimate"] - truth) < 4 * found["std_error"]).all()
    assert np.corrcoef(fit.predict(rows, scale="link"), rows["eta"])[0, 1] > 0.9


def test_the_serial_filter_keeps_the_curve_and_the_groups():
    rows, terms = table(12, 14), {"Intercept": "ST", "a": "LM", "b": "S"}
    plain, serial = (
        dstvc.fit(rows, **MODEL, terms=terms, options=dstvc.Options(noise=noise))
        for noise in ("auto", "serial")
    )
    assert sd(serial, "ward") == pytest.approx(sd(plain, "ward"), rel=0.1)
    assert_allclose(serial.effect("a").to_array(), plain.effect("a").to_array(), atol=0.15)


@pytest.mark.parametrize(
    "spell",
    [
        lambda v: v.astype("float32"),
        lambda v: v.astype("Int16"),
        lambda v: v.astype(object),
        lambda v: v.map("{:02}".format),
        lambda v: pd.Categorical(v, np.arange(40)[::-1]),
        lambda v: pd.to_datetime(v, unit="D"),
        lambda v: pd.to_datetime(v, unit="D", utc=True),
    ],
)
def test_labels_of_any_type_give_the_same_effects(spell):
    rows = table(varying=0)
    spelt = rows.assign(ward=spell(rows["ward"]))
    found, expected = (constant(one, "ward").group_effects("ward") for one in (spelt, rows))
    assert_allclose(found, expected, atol=1e-9)
    assert list(found.index) == sorted(set(spelt["ward"]))


def test_a_variable_can_be_a_covariate_and_a_group():
    rows = table(varying=0)
    rows["y"] += np.sin(rows["time"] ** 2)
    both, apart = constant(rows, "time", "time"), constant(rows.eval("t = time"), "t", "time")
    assert_allclose(both.interval(rows), apart.interval(rows.eval("t = time")))


@pytest.mark.parametrize("size", [0, 1e4])
def test_levels_may_be_nothing_or_dwarf_the_noise(size):
    random, rows = np.random.default_rng(0), table()
    levels, noise = size * random.normal(size=30), random.normal(size=len(rows))
    noise -= pd.Series(noise).groupby(rows["ward"]).transform("mean")
    fit = constant(rows.assign(y=levels[rows["ward"]] + noise), Group("ward", "b"))
    assert fit.converged
    assert sd(fit, "ward") == pytest.approx(levels.std(ddof=1), rel=0.01, abs=0.02)


def test_levels_that_a_strong_field_hid_at_first_are_found():
    random, rows = np.random.default_rng(1), table(40, 20, seed=1)
    field = 30 * np.sin(3 * rows["east"]) + 20 * np.cos(rows["time"] / 3)
    rows["y"] = field + random.normal(0, 0.5, 30)[rows["ward"]] + random.normal(size=len(rows))
    fit = dstvc.fit(rows, "y", "b", groups="ward", **AXES, terms="ST", options=independent())
    assert sd(fit, "ward") == pytest.approx(0.5, abs=0.25)


def test_a_covariance_that_has_collapsed_can_still_turn():
    """Slopes that the data lack leave it singular. Their order must not decide where it ends."""
    logliks = []
    for x in ["a", "b"], ["b", "a"]:
        groups = [Group("ward", x), Group("vessel", "b"), "hospital"]
        fit = dstvc.fit(table(seed=2), "y", x, groups=groups, **AXES, options=independent())
        logliks.append(fit.loglik)
    assert logliks[0] == pytest.approx(logliks[1], abs=0.01)
    assert logliks[0] > -444


@pytest.mark.parametrize("layout", ["crossed", "nested"])
def test_a_gram_matrix_from_a_part_of_the_rows_gives_the_exact_fit(layout, planned):
    random, rows = np.random.default_rng(0), table(120, 80)
    label = {"crossed": random.permutation(rows["site"]), "nested": rows["site"]}[layout]
    rows = rows.assign(label=label, y=rows["y"] + np.sin(label**2), rare=rows.index < 2)
    space, time = dstvc.Space("east", "north", rank=12), dstvc.Linear("time", rank=8)
    model = MODEL | {"x": [*MODEL["x"], "rare"], "groups": ["label", *MODEL["groups"]]}
    model |= {"space": space, "time": time, "terms": {"Intercept": "ST", "b": "S", ...: "LM"}}
    exact = dstvc.fit(rows, **model, options=independent())
    planned(gram_rows=2400, effect_numbers=0)
    part = dstvc.fit(dd.from_pandas(rows, 2), **model, options=independent())
    assert part.converged
    assert part.terms["selected"].equals(exact.terms["selected"])
    assert sd(part, "label") == pytest.approx(sd(exact, "label"), rel=0.03)
    for ours, theirs in (
        (part.coefficients(rows[::50]), exact.coefficients(rows[::50])),
        (part.group_effects("label"), exact.group_effects("label")),
    ):
        assert (
            np.abs((ours["estimate"] - theirs["estimate"]) / theirs["std_error"]).values.mean()
            < 0.1
        )
        assert (ours["std_error"] / theirs["std_error"]).values.mean() == pytest.approx(1, abs=0.1)
    widths = [np.diff(one.interval(rows[::50], kind="mean")) for one in (part, exact)]
    assert_allclose(*widths, rtol=0.2)


@pytest.mark.parametrize(
    ("given", "x", "message"),
    [
        ("wards", "a", "Unknown group 'wards'. Did you mean 'ward'"),
        (["ward", Group("ward", "a")], "a", "in groups= twice"),
        (Group("ward", "b"), "a", "not in x"),
        (Group("ward", "vessel"), "vessel", "which is labels"),
        ("vessel", "vessel", "also a category in x"),
        ("y", "a", "also the response"),
        ("one", "a", "has one label"),
        ("b", "a", "a label for each observation"),
        (Smooth("a"), "a", "belongs in x"),
        ((), Group("ward"), "belongs in groups="),
    ],
)
def test_bad_groups_are_named(given, x, message):
    with pytest.raises(InputError, match=message):
        constant(table().assign(one="all"), given, x)


def test_labels_with_few_yes_no_answers_get_a_warning():
    rows = table(100, 6)
    rows["y"] = np.random.default_rng(0).logistic(size=len(rows)) < 3 * np.sin(rows["site"] ** 2)
    with pytest.warns(dstvc.FitWarning, match="'site' has very few events or answers"):
        fit = constant(rows, "site", family="binomial")
    share = rows["y"].mean()
    assert fit.deviance == pytest.approx(np.sum(fit.residuals(rows) ** 2), rel=2e-3)
    null = -2 * len(rows) * (share * np.log(share) + (1 - share) * np.log(1 - share))
    assert fit._figures.null_deviance == pytest.approx(null)


def test_labels_whose_answers_are_all_alike_blame_no_covariate():
    rows = table().eval("y = ward % 2")
    with pytest.warns(dstvc.FitWarning, match="'ward' has very few events or answers"):
        assert constant(rows, "ward", family="binomial").converged


def test_a_label_for_each_yes_no_answer_is_refused():
    rows = table().eval("y = y > 0").reset_index(names="row")
    with pytest.raises(InputError, match="'row' has a label for each observation"):
        constant(rows, "row", family="binomial")


def test_two_large_groups_are_refused():
    rows = table(100, 90)
    with pytest.raises(InputError, match=r"'second' have 4,400 levels and slopes"):
        constant(rows.assign(first=rows.index // 2, second=rows.index % 4400), ["first", "second"])


def test_results_name_what_they_lack(data, fit):
    with pytest.raises(InputError, match="Unknown group 'site'"):
        fit.group_effects("site")
    with pytest.raises(InputError, match="'vessel'"):
        fit.predict(data.drop(columns="vessel"))
