import dask
import numpy as np
import pandas as pd
import pytest

from dstvc import FitWarning, Linear
from tests.data.panels import PLAIN, assert_least_squares, cube, fit, linear, refused, table


def spoilt(name, value, count=3):
    rows = table().assign(w=1.0, o=0.0)
    rows.loc[: count - 1, name] = value
    return rows


@pytest.mark.parametrize("name", ["y", "x", "w", "o"])
def test_infinite_values_are_counted(name):
    with refused(f"'{name}' has 3 infinite values. A logarithm of zero.*set them to NaN"):
        fit(spoilt(name, -np.inf), weights="w", offset="o")


def test_an_infinite_value_of_a_site_counts_at_each_of_its_cells():
    data = cube()
    with refused("'x' has 8 infinite values"):
        fit(data.assign(x=data.east.where(data.site != 5, np.inf)).chunk(t=3))


@pytest.mark.parametrize(
    ("fill", "shown"),
    [(9.969209968386869e36, "9.97e.36"), (1e20, "1e.20"), (-3.4028235e38, "-3.4e")],
)
def test_a_fill_value_that_was_not_declared_is_refused(fill, shown):
    with refused(f"'x' holds {shown}.*a usual fill value.*Set those cells to NaN"):
        fit(spoilt("x", fill).astype({"x": "f4"}))


def test_negative_weights_are_counted():
    with refused("The weights 'w' have 1 negative value. .*zero to leave a cell out"):
        fit(spoilt("w", -1, count=1), weights="w")


@pytest.mark.parametrize(
    ("name", "value", "label"),
    [("north", np.nan, "'east' or 'north'"), ("east", np.inf, "'east' or"), ("t", np.nan, "'t'")],
)
def test_observations_without_coordinates_are_counted(name, value, label):
    with refused(f"The coordinate {label}.* is missing at 3 observed cells. Fill it in"):
        fit(spoilt(name, value))


def test_a_site_without_coordinates_counts_its_observed_cells():
    data = cube()
    data = data.assign(y=data.y.where(data.t > 2)).assign_coords(
        east=data.east.where(data.site > 0)
    )
    with refused("'east' or 'north' is missing at 5 observed cells"):
        fit(data)


@pytest.mark.parametrize("missing", [np.nan, None])
def test_a_response_without_values_is_refused(missing):
    with refused("'y' has no observed cell: every value is missing"):
        fit(table().assign(y=missing))


def test_a_covariate_merged_on_other_dates_is_refused():
    data = cube()
    merged = data[["y"]].merge(data.x.assign_coords(t=data.t + 0.5), join="outer", compat="equals")
    with refused("'x' has no value in any cell where 'y' has one.*align them"):
        fit(merged)


def test_gaps_that_leave_no_complete_cell_are_refused():
    data = cube()
    with refused("no observed cell: none has all of 'y', 'x', 'z'. Drop the variable"):
        fit(data.assign(x=data.x.where(data.t < 4), z=data.x.where(data.t >= 4)), x=["x", "z"])
    with refused("none has all of 'y', 'x', 'w', with a weight above zero"):
        fit(data.assign(w=0), weights="w")


def test_there_must_be_more_observations_than_fixed_effects():
    with refused("'y' has 2 complete observations, and the model has 3 fixed effects"):
        linear(table().iloc[[0, 9]], x=["x", "east"])


@pytest.mark.parametrize(("value", "shown"), [(0.1, "0.1"), (0, "0"), (True, "1"), ("a", "'a'")])
def test_a_covariate_that_is_constant_where_y_is_observed_is_refused(value, shown):
    rows = spoilt("y", np.nan).assign(z=value)
    rows.loc[0, "z"] = "b" if value == "a" else type(value)(not value)
    with refused(rf"'z' is constant \({shown}\) over the observed cells.*Leave it out of x"):
        fit(rows, x=["x", "z"])


def test_a_constant_response_is_refused():
    with refused(r"'y' is constant \(7\) over the observed cells, so there is nothing to fit"):
        fit(table().assign(y=7))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_collinear_covariates_are_named_and_no_others(family, dtype):
    rows = table().assign(total=lambda r: 3 + r.x - 2 * r.east, y=lambda r: abs(r.y).round())
    with refused("The covariates 'x', 'east', 'total' are exactly collinear.*Leave one out"):
        fit(rows.astype(dtype), x=["x", "north", "east", "total"], family=family)


def test_a_dummy_that_repeats_a_level_is_collinear():
    rows = table().assign(kind=np.resize(["a", "b", "c"], 192), first=lambda r: r.kind == "a")
    with refused(r"The covariates 'kind\[b\]', 'kind\[c\]', 'first' are exactly collinear"):
        fit(rows, x=["x", "kind", "first"])


def test_dates_stored_as_text_are_refused():
    rows = table().assign(day=lambda r: [f"2024-03-{1 + t:02.0f}" for t in r.t])
    with refused("'day' holds dates stored as text, such as '2024-03-01'.*pd.to_datetime"):
        fit(rows, x="day")


@pytest.mark.parametrize(
    ("family", "values", "message"),
    [
        ("poisson", [0, -2], "'y' is negative in places, such as -2.*'poisson'.*Give counts"),
        ("negative_binomial", [1, 2.5], "'y' is fractional in places, such as 2.5.*offset="),
        ("binomial", [0, 3], r"'y' lies outside \[0, 1\] in places, such as 3.*numbers of trials"),
        ("poisson", [0], "'y' is all zero over the observed cells"),
        ("binomial", [1], "'y' is all one over the observed cells"),
    ],
)
def test_a_response_that_its_family_cannot_give_is_refused(family, values, message):
    with refused(message):
        fit(table().assign(y=np.resize(values, 192)), family=family)


@pytest.mark.parametrize(
    "origin_matters", [{"terms": "S", "options": PLAIN}, {"terms": {"x": "S", ...: "LM"}}]
)
def test_a_varying_covariate_far_from_zero_gets_a_warning_at_the_caller(origin_matters):
    data = cube().assign(x=lambda d: d.x + 280)
    message = r"'x' lies far from zero \(mean 280, sd [\d.]+\).*origin matters.*Subtract its mean"
    with pytest.warns(FitWarning, match=message) as caught:
        fit(data, **origin_matters)
    assert [warning.filename for warning in caught] == [fit.__code__.co_filename]
    assert fit(data, terms={...: "S", "x": "LM"}).fixed.estimate["x"] == pytest.approx(2, abs=0.2)


def test_an_axis_without_a_positive_eigenvalue_drops_out():
    data = cube(times=2)
    with pytest.warns(FitWarning, match="'t' has no basis vector at its 2 distinct.*'full'"):
        found = fit(data, time=Linear("t", spectrum="positive"))
    assert found.loglik == pytest.approx(fit(data, terms={...: "S", "x": "LM"}).loglik)


def test_hundreds_of_levels_fit():
    rows = table(sites=100).assign(group=lambda r: [f"g{i:03}" for i in r.index % 300])
    dummies = pd.get_dummies(rows.group, drop_first=True)
    assert_least_squares(linear(rows, x="group"), rows.y, *dummies.to_numpy().T, tolerance=1e-6)


def test_too_many_levels_are_refused_with_their_memory():
    rows = table(sites=150).assign(parcel=lambda r: [f"p{i}" for i in r.index])
    with refused("'parcel' has at least 1,200 levels, and the limit is 1,000.*2.5 GB. Merge rare"):
        fit(rows, x="parcel")


@pytest.mark.parametrize(
    ("count", "terms", "message"),
    [
        (2000, "LM", r"x makes 2,001 columns, and the limit is 2,000.*take 4\.2 GB"),
        (50, None, r"51 coefficients may vary, and the limit is 50.*take 5\.6 GB.*'LM'"),
    ],
)
def test_too_many_covariates_are_refused_before_anything_is_read(count, terms, message):
    names = [f"x{k}" for k in range(count)]
    rows = table().join(pd.DataFrame(np.ones((192, count)), columns=names))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("read")), refused(message):
        fit(rows, x=names, terms=terms)


def test_the_levels_of_a_category_count_among_the_varying_coefficients():
    rows = table().assign(group=lambda r: [f"g{i}" for i in r.index % 60])
    with refused("60 coefficients may vary, and the limit is 50"):
        fit(rows, x="group", terms="S")


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ("most_head", "head has .* columns, and the limit is 20: selection could take .* GB"),
        (
            "most_cross",
            "The 2 fixed effects against .* basis columns would take .* GB in each task",
        ),
    ],
)
def test_too_large_a_model_is_refused_with_its_memory(planned, limit, message):
    planned(**{limit: 20})
    with refused(message):
        fit(cube(), terms="ST")
