from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dstvc
from dstvc.data.values import refuse_disguised
from tests.data.panels import (
    PLAIN,
    assert_least_squares,
    assert_same_fit,
    cube,
    fit,
    least_squares,
    linear,
    refused,
    table,
)

TEXT = ["object", "str", "string[python]", "string[pyarrow]", pd.ArrowDtype(pa.large_string())]
DICTIONARY = pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))


def kinds():
    return pd.Series(np.resize(["urban", "rural", None, "coast", "urban"], 192))


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i1", "u1", "i8", "u8", "bool"])
def test_numbers_of_any_width_are_summed_in_double_precision(dtype):
    data = cube()
    data["x"] = (abs(data.x) * 30).round().where(data.x > 0, 0).astype(dtype)
    data["y"] = data.y.astype("f4")
    assert_least_squares(linear(data), data.y.astype(float), data.x.astype(float), tolerance=1e-9)


@pytest.mark.parametrize(
    "dtype",
    [
        *("Int8", "Float32", "boolean", "object", "Sparse[float]"),
        *("int16[pyarrow]", "float[pyarrow]", "bool[pyarrow]"),
    ],
)
def test_the_missing_values_of_nullable_types_leave_their_rows_out(dtype):
    rows = table()
    plain = (rows.x > 0).astype(float).where(rows.index % 7 > 0)
    found = linear(rows.assign(x=plain.astype("Int8").astype(dtype)))
    assert found.nobs == 164
    assert_least_squares(found, rows.y, plain)


@pytest.mark.parametrize("dtype", [object, pd.ArrowDtype(pa.decimal128(6, 2))])
def test_decimals_from_a_database_are_numbers(dtype):
    rows = table()
    prices = pd.Series([None, *(Decimal(f"{x:.2f}") for x in rows.x[1:])], dtype=dtype)
    assert_least_squares(linear(rows.assign(x=prices)), rows.y[1:], rows.x[1:].round(2))


def test_a_level_of_1e8_costs_no_digits(reference):
    data = cube()
    found = fit(data.assign(y=data.y + 1e8, x=data.x + 1e8))
    assert found.sigma == pytest.approx(reference.sigma, rel=1e-5)
    assert found.loglik == pytest.approx(reference.loglik, abs=1e-3)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(
        found.fixed.loc["x", columns], reference.fixed.loc["x", columns], 1e-4
    )


@pytest.mark.parametrize("factor", [1e-12, -1e12])
def test_rescaling_a_varying_covariate_changes_no_prediction(factor):
    data = cube()
    data["y"] = data.y + 2 * data.east * data.x
    scaled = data.assign(x=data.x * factor)
    expected = fit(data, terms="S").predict(data)
    np.testing.assert_allclose(fit(scaled, terms="S").predict(scaled), expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [*TEXT, "category", DICTIONARY], ids=str)
def test_labels_are_treatment_coded_with_readable_names(dtype):
    rows, kind = table(), kinds()
    column = kind.astype("string").astype(dtype)
    if dtype == "str":  # before pandas 3, this spells out a missing value
        column = column.mask(kind.isna())
    found = linear(rows.assign(kind=column), x=["kind", "x"])
    assert list(found.fixed.index) == ["Intercept", "kind[rural]", "kind[urban]", "x"]
    assert_least_squares(
        found, rows.y.where(kind.notna()), kind == "rural", kind == "urban", rows.x
    )


def test_the_first_category_that_is_observed_is_the_reference():
    rows = table()
    rows["zone"] = pd.Categorical(np.resize([7, 3, 5], 192), categories=[9, 5, 7, 3])
    found = linear(rows, x="zone")
    assert list(found.fixed.index) == ["Intercept", "zone[7]", "zone[3]"]
    means = rows.y.groupby(rows.zone, observed=True).mean()
    new = rows.iloc[:3].assign(zone=[3.0, np.nan, 5.0])
    np.testing.assert_allclose(found.predict(new), [means[3], np.nan, means[5]])


def test_an_arrow_dictionary_of_numbers_is_categorical():
    rows, zone = table(), np.resize([1, 2, 3], 192)
    rows["zone"] = pd.arrays.ArrowExtensionArray(pa.array(zone).dictionary_encode())
    assert_least_squares(linear(rows, x="zone"), rows.y, zone == 2, zone == 3)


def test_a_category_is_constant_unless_terms_lets_it_vary_as_its_dummy_would():
    rows = table().assign(kind=np.resize(["a", "b", "a"], 192))
    rows["dummy"] = rows.kind == "b"
    rows["y"] += 3 * rows.dummy * rows.east
    assert set(fit(rows, x="kind", terms={"Intercept": "S"}).terms.covariate) == {"Intercept"}
    # A calibrated fit centres a number, and leaves a category's origin at its reference level.
    found = fit(rows, x="kind", terms={"Intercept": "S", "kind": "S"}, options=PLAIN)
    assert list(found.terms.covariate) == ["Intercept", "kind[b]"]
    assert_same_fit(found, fit(rows, x="dummy", terms="S", options=PLAIN))


@pytest.mark.parametrize("x", [(), None])
def test_without_covariates_the_constant_model_is_the_mean(x):
    found = linear(cube(), x=x)
    assert found.fixed.estimate.to_dict() == {"Intercept": pytest.approx(table().y.mean())}
    assert found.sigma == pytest.approx(table().y.std())


def test_weights_and_an_offset_give_weighted_least_squares_of_the_difference():
    data = cube()
    data = data.assign(w=(data.site % 4).astype("i1"), known=np.cos(data.t))
    found = linear(data, weights="w", offset="known")
    assert found.nobs == 18 * 8
    weights = data.w.values[:, None]
    assert_least_squares(found, data.y - data.known, data.x, weights=weights)
    intercept, slope = found.fixed.estimate
    np.testing.assert_allclose(found.predict(data), intercept + slope * data.x + data.known)


def test_a_weight_of_zero_is_a_missing_value_whatever_the_cell_holds():
    data = cube()
    used = (data.site > 1) & (data.x < 1)
    weighted = data.assign(w=used, y=data.y.where(used, np.inf))
    assert_same_fit(fit(weighted, weights="w"), fit(data.assign(y=data.y.where(used))))


def test_a_near_collinear_covariate_fits_with_wide_errors(reference):
    data = cube()
    data["twin"] = data.x + 1e-5 * cube(seed=1).x
    found = linear(data, x=["x", "twin"])
    assert_least_squares(found, data.y, data.x, data.twin, tolerance=1e-3)
    varying = fit(data, x=["x", "twin"], terms="ST", options=None)
    assert varying.fixed.std_error["twin"] > 100
    np.testing.assert_allclose(varying.predict(data), reference.predict(cube()), atol=0.3)


def test_a_covariate_seen_once_fits_with_a_wide_error_and_no_wild_value():
    data = cube()
    data["rare"] = (data.site == 3) & (data.t == 2)
    assert_least_squares(linear(data, x="rare"), data.y, data.rare)
    found = dstvc.fit(data, "y", ["x", "rare"], space=("east", "north"), time="t")
    assert found.fixed.std_error["rare"] >= found.sigma
    assert abs(found.coefficients().estimate.sel(covariate="rare")).max() < 5 * found.sigma
    slope = least_squares(data.y, data.x).estimate[1]
    assert found.fixed.estimate["x"] == pytest.approx(slope, abs=0.15)


@pytest.mark.parametrize("dtype", TEXT, ids=str)
def test_numbers_stored_as_text_are_refused(dtype):
    rows = table()
    text = rows.x.map("{:.3f}".format).where(rows.index > 0, "n/a").astype(dtype)
    with refused("'x' holds numbers stored as text, such as '.*pd.to_numeric.*'category'"):
        linear(rows.assign(x=text))


@pytest.mark.parametrize("name", ["y", "east", "w"])
def test_text_is_refused_where_only_numbers_will_do(name):
    rows = table().assign(w=1.0)
    with refused(f"'{name}' must hold numbers, but it holds text.*pd.to_numeric"):
        linear(rows.astype({name: str}), weights="w")


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        *((t, "numbers") for t in ("1234.5", "1,200", "-3e-4", "$12.50", "45%", "<0.1", " 7 ")),
        *((t, "dates") for t in ("2024-01", "2024-01-31T12:00", "31/01/2024", "31.1.2024")),
        *((t, "dates") for t in ("31-Jan-24", "31JAN2024", "January 31, 2024", "Jan 2024")),
    ],
)
def test_text_is_told_to_be_numbers_or_dates(text, kind):
    with refused(f"'v' holds {kind} stored as text"):
        refuse_disguised("v", [text, "NA"])


def test_labels_that_only_contain_digits_are_labels():
    levels = ["18-24", "1", "2", "5+", "A1", "May"]
    found = linear(table().assign(band=np.resize(levels, 192)), x="band")
    assert len(found.fixed) == len(levels)


@pytest.mark.parametrize(
    "values",
    [
        pd.date_range("2024", periods=192),
        pd.date_range("2024", periods=192).date,
        pd.period_range("2024", periods=192, freq="M"),
        pd.to_timedelta(range(192), "D"),
        np.arange(192) * 1j,
        [[1.0]] * 192,
    ],
)
def test_dates_durations_and_the_like_are_no_covariates_in_a_fit_or_a_prediction(reference, values):
    for use in linear, reference.predict:
        with refused("'x' holds .* neither real numbers nor labels. Convert it to numbers"):
            use(table().assign(x=values))


def test_text_is_refused_in_a_prediction_from_numbers(reference):
    with refused("'x' must hold numbers"):
        reference.predict(table().astype({"x": str}))


def test_a_new_category_is_refused_in_a_prediction():
    found = linear(table().assign(kind=kinds()), x="kind")
    with refused(
        "'kind' has the category 'alpine', which the model has not seen. It knows 'coast'"
    ):
        found.predict(table().assign(kind="alpine"))


def test_a_level_may_not_take_the_name_of_another_covariate():
    rows = table().assign(kind=kinds()).rename(columns={"x": "kind[rural]"})
    with refused(r"Two covariates would be named 'kind\[rural\]'"):
        linear(rows, x=["kind", "kind[rural]"])


@pytest.mark.parametrize("kind", [object, "string", "category"])
@pytest.mark.parametrize("words", [("no", "yes"), ("Present", "absent")])
def test_the_advice_for_a_response_of_two_words_works(kind, words):
    data = table()
    event = data.y + np.random.default_rng(0).normal(0, 3, len(data)) > 2
    data["y"] = event.map({False: words[0], True: words[1]})
    data["y"] = data.y.where(data.site > 0).astype(kind)
    with refused("'y' must hold numbers.*Make it 0/1") as error:
        linear(data, family="binomial")
    data["y"] = eval(str(error.value).partition("as in ")[2].rstrip("."))
    event = event if "yes" in words else ~event
    expected = linear(data.assign(y=event.astype(float).where(data.site > 0)), family="binomial")
    assert_same_fit(linear(data, family="binomial"), expected)
