import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dstvc
from dstvc.results.profile import spreads

PLACE = {"space": ("east", "north")}
PLAIN = dstvc.Options(procedure="published")
AXES = [dstvc.Linear("time"), dstvc.Cyclic("time", 6)]


@pytest.fixture(scope="module")
def panel():
    return dstvc.simulate(40, 20, period=6).compute()


@pytest.fixture(scope="module")
def fit(panel):
    terms = {"Intercept": "ST", ...: "STc_int"}
    return dstvc.fit(panel, "y", ["x2", "x3"], **PLACE, time=AXES, terms=terms)


def text_table(summary, title):
    """Cut a printed table at its rule's gaps, which only works if it is aligned."""
    lines = str(summary).splitlines()
    start = next(i for i, line in enumerate(lines) if line.startswith(title)) + 1
    spans = [match.span() for match in re.finditer("-+", lines[start + 1])]
    header, _, *rows = ([line[a:b].strip() for a, b in spans] for line in lines[start : start + 5])
    return pd.DataFrame(rows, columns=header).set_index("covariate")


def test_the_first_table_gives_each_coefficients_mean_spread_and_variance_explained(fit):
    table, beta = text_table(fit.summary(), "Coefficients"), fit.coefficients().estimate.compute()
    np.testing.assert_allclose(table["mean"].astype(float), beta.mean(["site", "time"]), atol=0.05)
    np.testing.assert_allclose(
        table["explains"].astype(float), fit.fixed.variance_explained, rtol=5e-3
    )
    np.testing.assert_allclose(table["std error"].astype(float), fit.fixed.std_error, rtol=0.05)
    np.testing.assert_allclose(table["sd"][:2].astype(float), beta[:2].std(["site", "time"]), 5e-3)
    assert table.loc["x3", ["sd", "varies over"]].tolist() == ["-", "constant"]
    assert table.loc["Intercept", "varies over"] == "space, time"


def test_the_second_table_tells_shares_from_dropped_terms_and_from_no_candidates(fit):
    table = text_table(fit.summary(), "Share")
    for term in fit.terms.itertuples():
        cell = table.loc[term.covariate, term.process]
        assert cell == (f"{100 * term.variance_share:.0f}%" if term.selected else "-")
    assert table.loc["Intercept", "time_6"] == ""


def test_the_spread_counts_the_overlap_of_nested_cycles(panel):
    axes = [dstvc.Cyclic("time", 10), dstvc.Cyclic("time", 5)]
    panel = panel.assign(y=panel.y + 3 * np.cos(2 * np.pi * panel.time / 5))
    fit = dstvc.fit(panel, "y", **PLACE, time=axes, options=dstvc.Options(criterion=None))
    np.testing.assert_allclose(spreads(fit._model), fit.coefficients().estimate.std(), rtol=1e-6)


def test_html_holds_the_same_cells_as_the_text(fit):
    page = ElementTree.fromstring(fit._repr_html_())
    for table, title in zip(page.iter("table"), ["Coefficients", "Share"], strict=True):
        cells = [[cell.text or "" for cell in row] for row in table.iter("tr")]
        printed = text_table(fit.summary(), title).reset_index()
        assert cells == [list(printed.columns), *printed.to_numpy().tolist()]


def test_names_are_escaped_in_html_and_literal_in_text(panel):
    names = {"y": "<b>y</b>", "x2": "<script>a & b</script>", "time": '<img src="t">'}
    panel = panel.rename(names).assign({"<i>w": 1 + 0 * panel.east})
    fit = dstvc.fit(
        panel, names["y"], names["x2"], **PLACE, time=names["time"], terms="ST", weights="<i>w"
    )
    page = ElementTree.fromstring(fit.summary()._repr_html_())
    assert {element.tag for element in page.iter()} == {
        "div", "table", "thead", "tbody", "tr", "th", "td"
    }  # fmt: skip
    for name in [*names.values(), "<i>w"]:
        assert name in "".join(page.itertext())
        assert name in repr(fit.summary())


def test_wide_letters_and_line_breaks_in_names_keep_the_columns_aligned(panel):
    panel = panel.rename(x2="気温", x3="a\nb")
    text = str(dstvc.fit(panel, "y", ["気温", "a\nb"], **PLACE, time="time", terms="LM").summary())
    rows = [line.replace("気温", "four") for line in text.splitlines() if "constant" in line]
    assert [len(row) for row in rows] == [len(rows[0])] * 3
    assert "Share" not in text


def test_a_fit_that_did_not_converge_says_so_at_the_top(fit):
    stopped = replace(fit, _figures=replace(fit._figures, converged=False))
    assert str(stopped.summary()).splitlines()[1].startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in stopped._repr_html_()
    assert "CONVERGED" not in str(fit.summary()) + fit._repr_html_()


@pytest.mark.parametrize(
    ("error", "shown"),
    [(0.0, ";"), (1.234, " (standard error 1.23);"), (1e-7, " (standard error <0.01);")],
)
def test_a_stochastic_likelihood_comes_with_its_standard_error(fit, error, shown):
    fit = replace(fit, _figures=replace(fit._figures, loglik_error=error))
    assert f"log-likelihood {fit.loglik:,.1f}{shown}" in str(fit.summary())


def test_counts_report_the_deviance_explained():
    panel = dstvc.simulate(
        30, 10, truth="LM", mean=(0.5, 0.4), sd=(0, 0), family="poisson"
    ).compute()
    fit = dstvc.fit(panel, "y", "x2", **PLACE, time="time", terms="LM", family="poisson")
    x = sm.add_constant(panel.x2.values.ravel())
    peer = sm.GLM(panel.y.values.ravel(), x, sm.families.Poisson()).fit()
    assert f"deviance explained {1 - peer.deviance / peer.null_deviance:.1%}" in str(fit.summary())
    assert "R-squared" not in str(fit.summary())


def numbers_in(text):
    return [float(number) for number in text.split(" to ")]


def test_a_constant_model_has_the_intervals_of_least_squares(panel):
    fit = dstvc.fit(panel, "y", ["x2", "x3"], **PLACE, time="time", terms="LM", options=PLAIN)
    rows = panel[["y", "x2", "x3"]].to_dataframe()
    peer = sm.OLS(rows.y, sm.add_constant(rows[["x2", "x3"]])).fit()
    printed = text_table(fit.summary(), "Coefficients")["95% interval"]
    np.testing.assert_allclose(list(map(numbers_in, printed)), peer.conf_int(), rtol=5e-3)


@pytest.mark.parametrize(
    ("family", "peer", "name"),
    [
        ("poisson", sm.families.Poisson, "rate ratio"),
        ("binomial", sm.families.Binomial, "odds ratio"),
    ],
)
def test_a_log_or_a_logit_link_gives_ratios(family, peer, name):
    truth = {"truth": ("LM",) * 4, "mean": (0.2, 0.4, -0.3, 0.0), "sd": (0,) * 4}
    x, panel = ["x2", "x3", "x4"], dstvc.simulate(30, 10, **truth, family=family).compute()
    fit = dstvc.fit(panel, "y", x, **PLACE, time="time", terms="LM", family=family, options=PLAIN)
    rows = panel[["y", *x]].to_dataframe()
    peer = sm.GLM(rows.y, sm.add_constant(rows[x]), peer()).fit()
    table = text_table(fit.summary(), name.capitalize())
    np.testing.assert_allclose(table[name].astype(float), np.exp(peer.params[1:]), rtol=5e-3)
    printed = list(map(numbers_in, table["95% interval"]))
    np.testing.assert_allclose(printed, np.exp(peer.conf_int()[1:]), rtol=5e-3)
    assert str(fit.summary()).isascii()


def test_a_narrow_interval_far_from_zero_shows_two_different_bounds(panel):
    fit = dstvc.fit(
        panel.assign(y=panel.y + 1e4), "y", ["x2", "x3"], **PLACE, time="time", terms="LM"
    )
    text = text_table(fit.summary(), "Coefficients").loc["Intercept", "95% interval"]
    lower, upper = numbers_in(text.replace(",", ""))
    assert lower < fit.fixed.estimate["Intercept"] < upper


def test_every_selected_term_is_named(panel):
    fit = dstvc.fit(
        panel, "y", ["x2", "x3"], **PLACE, time=AXES, options=dstvc.Options(criterion=None)
    )
    for text in text_table(fit.summary(), "Coefficients")["varies over"]:
        assert set(text.split(", ")) == set(fit.terms.process)


def test_on_longitude_and_latitude_the_mean_is_said_to_be_over_sites(fit, panel):
    globe = panel.rename(east="lon", north="lat")
    text = str(dstvc.fit(globe, "y", "x2", space=("lon", "lat"), time="time", terms="S").summary())
    assert "Each site counts once in it, whatever its area" in " ".join(text.split())
    assert "area" not in str(fit.summary())


def test_the_text_can_be_written_in_the_default_encoding_of_windows(fit, tmp_path):
    with (tmp_path / "summary.txt").open("w", encoding="cp1252") as file:
        print(fit, fit.summary(), file=file)
    assert (tmp_path / "summary.txt").read_text("ascii") == f"{fit} {fit.summary()}\n"


def test_responses_that_were_left_out_are_counted_by_the_variable_that_they_lack(fit, panel):
    gaps = {"x2": panel.x2.where(panel.time >= 3), "x3": panel.x3.where(panel.time != 2)}
    holed = panel.assign(gaps | {"y": panel.y.where(panel.time > 0)})
    text = str(dstvc.fit(holed, "y", ["x2", "x3"], **PLACE, time="time", terms="LM").summary())
    assert "\nLeft out: 80 of 760 responses, for want of x2 (80), x3 (40)\n" in text
    assert "Left out" not in str(fit.summary())
