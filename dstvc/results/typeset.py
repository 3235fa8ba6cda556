"""A summary's tables, as aligned text and as HTML."""

import unicodedata
from dataclasses import dataclass
from html import escape

# Text keeps the page's colour and the rest is translucent, which suits any background.
_RULE = "1px solid rgba(128,128,128,.5)"
_BAR = "rgba(56,140,230,.45)"


@dataclass(frozen=True)
class Cell:
    text: str
    bar: float = 0.0  # the length of its bar in HTML, from 0 to 1


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[Cell]]
    note: str
    left: tuple[int, ...] = (0,)  # the columns of words


def aligned(table: Table) -> list[str]:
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


def html(table: Table) -> str:
    def cell(tag: str, k: int, one: Cell, extra: str = "") -> str:
        side = "left" if k in table.left else "right"
        style = f"text-align:{side};padding:.15em .7em;white-space:nowrap;{extra}"
        if one.bar:
            edge = f"{4 * one.bar:.2f}em"
            style += "min-width:2.8em;"
            style += f"background:linear-gradient(to left,{_BAR} {edge},transparent {edge})"
        return f'<{tag} style="{style}">{escape(one.text)}</{tag}>'

    rule = f"border-bottom:{_RULE};"
    head = "".join(cell("th", k, Cell(name), rule) for k, name in enumerate(table.header))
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
