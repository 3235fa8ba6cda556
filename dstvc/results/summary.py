"""What a summary says. Its own words are ASCII, which every console and file can encode."""

import textwrap
from collections.abc import Iterator
from html import escape

import numpy as np

from dstvc.data.schema import INTERCEPT
from dstvc.model.candidates import processes
from dstvc.results.fit import Fitted
from dstvc.results.group_tables import group_spread
from dstvc.results.labels import with_units
from dstvc.results.noise import noise_line
from dstvc.results.profile import spreads
from dstvc.results.typeset import Cell, Table, aligned, html

_NOT_CONVERGED = "NOT CONVERGED: the fit stopped short, so estimates and intervals may be off."
_DROPPED = "-"
_WIDTH = 88


class Summary:
    """What varies, over what, and how much. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, fit: Fitted) -> None:
        schema = fit._model.design.coding.schema
        family, link = fit._model.family, fit._model.family.link.name
        self._title = f"Fit of {with_units(schema, schema.y)}: {family.title}"
        self._title += f", {link} link" if link else ""
        self._alert = "" if fit.converged else _NOT_CONVERGED
        self._figures = list(_figures(fit))
        self._tables = [_coefficients(fit)]
        if family.ratio and len(fit.fixed) > 1:
            self._tables.append(_ratios(fit, family.ratio))
        if fit._model.curves:
            self._tables.append(_curves(fit))
        if schema.groups:
            self._tables.append(_groups(fit))
        if len(fit.terms):
            self._tables.append(_shares(fit))

    def __str__(self) -> str:
        lines = [self._title, *filter(None, [self._alert]), *self._figures]
        for table in self._tables:
            lines += ["", table.title, *aligned(table), *textwrap.wrap(table.note, _WIDTH)]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        alert = "margin:.4em 0;padding:.3em .6em;font-weight:bold;background:rgba(230,60,60,.3)"
        parts = [f'<div style="font-size:1.15em;font-weight:bold">{escape(self._title)}</div>']
        parts += [f'<div role="alert" style="{alert}">{self._alert}</div>'] if self._alert else []
        parts += [f"<div>{escape(line)}</div>" for line in self._figures]
        parts += map(html, self._tables)
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.5;overflow-x:auto">'
            f"{''.join(parts)}</div>"
        )


def _figures(fit: Fitted) -> Iterator[str]:
    schema, figures, selected = fit._model.design.coding.schema, fit._figures, fit.terms["selected"]
    extent = fit._extent
    parts = [
        f"{fit.nobs:,} observations",
        f"{selected.sum()} of {len(selected)} terms selected",
        f"{fit.edf:,.1f} effective parameters",
    ]
    roles = {"weights": schema.weights, "offset": schema.offset}
    yield "; ".join(parts + [f"{role}: {name}" for role, name in roles.items() if name is not None])
    if extent.left_out:
        causes = ", ".join(f"{name} ({count:,})" for name, count in extent.left_out.items())
        lost = f"{extent.responses - fit.nobs:,} of {extent.responses:,} responses"
        yield f"Left out: {lost}, for want of {causes}"
    if fit._gaussian:
        yield f"adjusted R-squared {fit.r2_adj:.3f}; sigma {_number(fit.sigma)}"
    else:
        explained = 1 - fit.deviance / max(figures.null_deviance, 1e-300)
        found = fit.family_parameters.items()
        extra = "".join(f"; {name.replace('_', ' ')} {_number(value)}" for name, value in found)
        yield f"deviance explained {explained:.1%}; deviance {fit.deviance:,.1f}{extra}"
    yield noise_line(fit._model, fit.nobs)
    bases = fit._model.design.bases
    names = "space", *(axis.name for axis in schema.axes)
    for name, basis in zip(names, (bases.space, *bases.time), strict=True):
        if basis.coarse:
            cure = "a higher rank" + " and spectrum='full'" * (basis.spectrum == "positive")
            yield f"The budget stopped {name} at rank {basis.rank}: for more detail, give {cure}"
    size = f"{figures.loglik_error:,.2f}" if figures.loglik_error >= 0.01 else "<0.01"
    error = f" (standard error {size})" if figures.loglik_error else ""
    if not np.isnan(fit.loglik):
        yield f"log-likelihood {fit.loglik:,.1f}{error}; BIC {fit.bic:,.1f}; AIC {fit.aic:,.1f}"


def _coefficients(fit: Fitted) -> Table:
    fixed, terms = fit.fixed, fit.terms
    terms = terms[terms["selected"]].sort_values("variance_share", ascending=False, kind="stable")
    largest = fixed["variance_explained"].max() or 1.0
    rows = []
    for row, sd in zip(fixed.itertuples(), spreads(fit._model), strict=True):
        over = terms.loc[terms["covariate"] == row.Index, "process"].tolist()
        if row.Index == INTERCEPT and fit._model.level_variance:
            over.append("site levels")
        rows.append(
            [
                Cell(str(row.Index)),
                Cell(_number(row.estimate, 4)),
                Cell(_number(row.std_error, 2)),
                Cell(_interval(row.lower, row.upper)),
                Cell("<0.001" if row.p_value < 0.001 else f"{row.p_value:.3f}"),
                Cell(_number(row.variance_explained), row.variance_explained / largest),
                Cell(_number(sd) if over else _DROPPED),
                Cell(", ".join(over) or "constant"),
            ]
        )
    header = [
        "covariate",
        "mean",
        "std error",
        "95% interval",
        "p",
        "explains",
        "sd",
        "varies over",
    ]
    note = "std error, interval and p are the mean's. "
    if fit._model.design.coding.schema.geographic and terms["process"].str.match("space").any():
        note += (
            "Each site counts once in it, whatever its area: "
            "fit.average(weights='area') gives the area mean. "
        )
    note += (
        "explains: the variance of the centred covariate times its coefficient. "
        "sd: the coefficient's spread over sites and times."
    )
    title = "Coefficients" + (", on the scale of the link" if fit._model.family.link.name else "")
    return Table(title, header, rows, note, left=(0, 7))


def _curves(fit: Fitted) -> Table:
    coding, rows = fit._model.design.coding, []
    for name, edf in fit._model.curves.items():
        span, effect = coding.curves[name].knots[[0, -1]], fit.effect(name)["estimate"].to_numpy()
        texts = (
            name,
            "line" if edf == 1 else "curve",
            f"{edf:.1f}",
            str(coding.curves[name].rank + 1),
        )
        ends = _interval(*span), _interval(effect.min(), effect.max())
        rows.append(list(map(Cell, (*texts, *ends))))
    header = ["covariate", "shape", "edf", "rank", "observed", "effect"]
    note = (
        "A curve's coefficient above is the slope of its straight part. fit.effect gives it whole."
    )
    return Table("Curves", header, rows, note, left=(0, 1))


def _groups(fit: Fitted) -> Table:
    rows = []
    for name, labels in fit._model.design.coding.labels.items():
        sd, correlation = group_spread(fit._model, name)
        rows.append([name, f"{len(labels):,}", "level", _number(sd.iloc[0]), ""])
        for slope, size, tie in list(zip(sd.index, sd, correlation.iloc[0], strict=True))[1:]:
            rows.append(["", "", f"slope of {slope}", _number(size), f"{tie:.2f}"])
    header, note = ["group", "labels", "effect", "sd", "correlation"], ""
    if len(rows) > len(fit._model.design.coding.labels):
        note = "A level is taken where the covariates are zero. correlation: with the level."
    else:
        header, rows = header[:-1], [row[:-1] for row in rows]
    return Table("Groups", header, [list(map(Cell, row)) for row in rows], note, left=(0, 2))


def _ratios(fit: Fitted, name: str) -> Table:
    fixed = fit.fixed
    with np.errstate(over="ignore"):
        ratios = np.exp(fixed[["estimate", "lower", "upper"]].to_numpy())
    rows = []
    for covariate, (ratio, lower, upper) in zip(fixed.index[1:], ratios[1:], strict=True):
        digits = _digits(lower, upper)
        texts = str(covariate), _number(ratio, digits), _interval(lower, upper)
        rows.append(list(map(Cell, texts)))
    note = (
        "For one unit more of a covariate, or for a level against the first. "
        "Where the coefficient varies, this is the ratio's geometric mean."
    )
    return Table(f"{name.capitalize()}s", ["covariate", name, "95% interval"], rows, note)


def _interval(lower: float, upper: float) -> str:
    digits = _digits(lower, upper)
    return f"{_number(lower, digits)} to {_number(upper, digits)}"


def _digits(lower: float, upper: float) -> int:
    """Return enough significant digits to show two of the distance between two bounds."""
    size = max(abs(lower), abs(upper))
    if not (np.isfinite(size) and upper > lower):
        return 3
    return int(np.clip(np.ceil(np.log10(size / (upper - lower))) + 2, 3, 10))


def _shares(fit: Fitted) -> Table:
    terms = {(row.covariate, row.process): row for row in fit.terms.itertuples()}
    used = {process for _, process in terms}
    columns = [name for name in processes(fit._model.design.coding.schema) if name in used]

    def cell(key: tuple[str, str]) -> Cell:
        if key not in terms or not terms[key].selected:
            return Cell(_DROPPED if key in terms else "")
        share = terms[key].variance_share
        return Cell("<1%" if share < 0.005 else f"{share:.0%}", share)

    rows = [
        [Cell(str(name)), *(cell((name, process)) for process in columns)]
        for name in dict.fromkeys(name for name, _ in terms)
    ]
    notes = {_DROPPED: "A dash: not selected.", "": "A blank: not a candidate."}
    shown = {one.text for row in rows for one in row}
    note = " ".join(text for mark, text in notes.items() if mark in shown)
    return Table("Share of each coefficient's variance", ["covariate", *columns], rows, note)


def _number(value: float, digits: int = 3) -> str:
    if value == 0 or not np.isfinite(value):
        return f"{value:g}"
    scientific = f"{value:.{digits - 1}e}"
    power = int(scientific.partition("e")[2])
    return f"{value:,.{max(digits - 1 - power, 0)}f}" if -5 < power < 9 else scientific
