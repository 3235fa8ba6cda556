"""A fit at a glance, as aligned text and as HTML."""

import textwrap
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np

from dstvc.results.labels import with_units
from dstvc.results.profile import spreads
from dstvc.spec.terms import processes

if TYPE_CHECKING:
    from dstvc.results.fit import Fit

_FAMILIES = {
    "gaussian": "Gaussian",
    "poisson": "Poisson, log link",
    "negative_binomial": "negative binomial, log link",
    "binomial": "binomial, logit link",
}
_NOT_CONVERGED = "NOT CONVERGED: the fit stopped short, so estimates and intervals may be off."
_DROPPED = "-"
_WIDTH = 88
# Text keeps the page's colour and the rest is translucent, which suits any background.
_RULE = "1px solid rgba(128,128,128,.5)"
_BAR = "rgba(56,140,230,.45)"


@dataclass(frozen=True)
class _Cell:
    text: str
    bar: float = 0.0  # the length of its bar in HTML, from 0 to 1


@dataclass(frozen=True)
class _Table:
    title: str
    header: list[str]
    rows: list[list[_Cell]]
    note: str
    left: tuple[int, ...] = (0,)  # the columns of words


class Summary:
    """What varies, over what, and how much. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, fit: "Fit") -> None:
        schema = fit._model.design.coding.schema
        self._title = f"Fit of {with_units(schema, schema.y)}: {_FAMILIES[schema.family]}"
        self._alert = "" if fit.converged else _NOT_CONVERGED
        self._figures = list(_figures(fit))
        self._tables = [_coefficients(fit), *([_shares(fit)] if len(fit.terms) else [])]

    def __str__(self) -> str:
        lines = [self._title, *filter(None, [self._alert]), *self._figures]
        for table in self._tables:
            lines += ["", table.title, *_aligned(table), *textwrap.wrap(table.note, _WIDTH)]
        return "\n".join(lines)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        alert = "margin:.4em 0;padding:.3em .6em;font-weight:bold;background:rgba(230,60,60,.3)"
        parts = [f'<div style="font-size:1.15em;font-weight:bold">{escape(self._title)}</div>']
        parts += [f'<div role="alert" style="{alert}">{self._alert}</div>'] if self._alert else []
        parts += [f"<div>{escape(line)}</div>" for line in self._figures]
        parts += map(_html, self._tables)
        # The classes keep MathJax from reading a name with dollar signs as a formula.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.5;overflow-x:auto">'
            f"{''.join(parts)}</div>"
        )


def _figures(fit: "Fit") -> Iterator[str]:
    schema, figures, selected = fit._model.design.coding.schema, fit._figures, fit.terms["selected"]
    parts = [
        f"{fit.nobs:,} observations",
        f"{selected.sum()} of {len(selected)} terms selected",
        f"{fit.edf:,.1f} effective parameters",
    ]
    roles = {"weights": schema.weights, "offset": schema.offset}
    yield "; ".join(parts + [f"{role}: {name}" for role, name in roles.items() if name is not None])
    if schema.family == "gaussian":
        yield f"adjusted R² {fit.r2_adj:.3f}; σ {_number(fit.sigma)}"
    else:
        explained = 1 - fit.deviance / max(figures.null_deviance, 1e-300)
        extra = f"; dispersion {_number(fit.dispersion)}" * (schema.family == "negative_binomial")
        yield f"deviance explained {explained:.1%}; deviance {fit.deviance:,.1f}{extra}"
    size = f"{figures.loglik_error:,.2f}" if figures.loglik_error >= 0.01 else "<0.01"
    error = f" (standard error {size})" if figures.loglik_error else ""
    yield f"log-likelihood {fit.loglik:,.1f}{error}; BIC {fit.bic:,.1f}; AIC {fit.aic:,.1f}"


def _coefficients(fit: "Fit") -> _Table:
    fixed, terms = fit.fixed, fit.terms
    terms = terms[terms["selected"]].sort_values("variance_share", ascending=False, kind="stable")
    largest = fixed["variance_explained"].max() or 1.0
    rows = []
    for row, sd in zip(fixed.itertuples(), spreads(fit._model), strict=True):
        over = terms.loc[terms["covariate"] == row.Index, "process"].tolist()
        rows.append(
            [
                _Cell(str(row.Index)),
                _Cell(_number(row.estimate, 4)),
                _Cell(_number(row.std_error, 2)),
                _Cell("<0.001" if row.p_value < 0.001 else f"{row.p_value:.3f}"),
                _Cell(_number(row.variance_explained), row.variance_explained / largest),
                _Cell(_number(sd) if over else _DROPPED),
                _Cell(_leading(over)),
            ]
        )
    header = ["covariate", "mean", "std error", "p", "explains", "sd", "varies over"]
    note = (
        "std error and p are the mean's. explains: the variance of covariate × coefficient. "
        "sd: the coefficient's spread over sites and times."
    )
    title = "Coefficients" if fit._gaussian else "Coefficients, on the scale of the link"
    return _Table(title, header, rows, note, left=(0, 6))


def _leading(names: list[str]) -> str:
    if len(names) > 3:
        return f"{', '.join(names[:2])} and {len(names) - 2} more"
    return ", ".join(names) or "constant"


def _shares(fit: "Fit") -> _Table:
    terms = {(row.covariate, row.process): row for row in fit.terms.itertuples()}
    used = {process for _, process in terms}
    columns = [name for name in processes(fit._model.design.coding.schema) if name in used]

    def cell(key: tuple[str, str]) -> _Cell:
        if key not in terms or not terms[key].selected:
            return _Cell(_DROPPED if key in terms else "")
        share = terms[key].variance_share
        return _Cell("<1%" if share < 0.005 else f"{share:.0%}", share)

    rows = [
        [_Cell(str(name)), *(cell((name, process)) for process in columns)]
        for name in dict.fromkeys(name for name, _ in terms)
    ]
    notes = {_DROPPED: "A dash: not selected.", "": "A blank: not a candidate."}
    shown = {one.text for row in rows for one in row}
    note = " ".join(text for mark, text in notes.items() if mark in shown)
    return _Table("Share of each coefficient's variance", ["covariate", *columns], rows, note)


def _number(value: float, digits: int = 3) -> str:
    if value == 0 or not np.isfinite(value):
        return f"{value:g}"
    scientific = f"{value:.{digits - 1}e}"
    power = int(scientific.partition("e")[2])
    return f"{value:,.{max(digits - 1 - power, 0)}f}" if -5 < power < 9 else scientific


def _aligned(table: _Table) -> list[str]:
    grid = [table.header, *([cell.text for cell in row] for row in table.rows)]
    grid = [[t if t.isprintable() else repr(t)[1:-1] for t in row] for row in grid]
    widths = [max(map(_columns_taken, column)) for column in zip(*grid, strict=True)]
    grid.insert(1, ["-" * width for width in widths])

    def padded(k: int, text: str) -> str:
        space = " " * (widths[k] - _columns_taken(text))
        return text + space if k in table.left else space + text

    return ["  ".join(padded(k, text) for k, text in enumerate(row)).rstrip() for row in grid]


def _columns_taken(text: str) -> int:
    """Return the width in a terminal, where East Asian letters take two and accents none."""
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)


def _html(table: _Table) -> str:
    def cell(tag: str, k: int, one: _Cell, extra: str = "") -> str:
        side = "left" if k in table.left else "right"
        style = f"text-align:{side};padding:.15em .7em;white-space:nowrap;{extra}"
        if one.bar:
            edge = f"{4 * one.bar:.2f}em"
            style += "min-width:2.8em;"
            style += f"background:linear-gradient(to left,{_BAR} {edge},transparent {edge})"
        return f'<{tag} style="{style}">{escape(one.text)}</{tag}>'

    rule = f"border-bottom:{_RULE};"
    head = "".join(cell("th", k, _Cell(name), rule) for k, name in enumerate(table.header))
    body = "".join(
        f"<tr>{''.join(cell('td' if k else 'th', k, one) for k, one in enumerate(row))}</tr>"
        for row in table.rows
    )
    return (
        f'<div style="margin-top:.9em;font-weight:bold">{escape(table.title)}</div>'
        '<table style="border-collapse:separate;border-spacing:0 2px;margin:0;color:inherit;'
        'table-layout:auto;font-variant-numeric:tabular-nums">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        f'<div style="font-size:.85em;opacity:.75">{escape(table.note)}</div>'
    )
