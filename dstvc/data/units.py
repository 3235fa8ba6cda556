"""Whether new data declares the units that a model was fitted in, however it spells them."""

import re
from collections.abc import Iterable
from functools import cache
from typing import Any

import cftime
import numpy as np
import pint

from dstvc.data.schema import Schema, Source
from dstvc.errors import InputError, warn

_UNDECLARED = {"", "-", "unknown", "n/a", "none"}
# From the spellings of UDUNITS and of common files to Pint's.
_SPELLINGS = (
    (r"(?i)^(decimal[_ ])?deg(ree)?s?[_ ]?(east|north|e|n|t|true)$", "degree"),
    (r"(?i)\b(deg(ree)?s?[_ .]*|°\s*)(c|celsius|centigrade)\b|^c$", "degC"),
    (r"(?i)\b(deg(ree)?s?[_ .]*|°\s*)(f|fahrenheit)\b|^f$", "degF"),
    (r"(?i)\b(deg(ree)?s?[_ .]*|°\s*)(k|kelvin)\b", "K"),
    (r"(?i)^(unitless|fraction|\(0 ?- ?1\))$", "1"),
    (r"(?i)^us[_ -](survey[_ ])?f(oo|ee)?t$", "survey_foot"),
    (r"\bmb\b", "mbar"),
    (r"(?<=[A-Za-z\d])\.(?=[A-Za-z])", " "),
    (r"(?<![\d.])([A-Za-z]+)(-?\d+)\b", r"\1**\2"),
)


def check_units(source: Source, schema: Schema, names: Iterable[str]) -> None:
    """Refuse variables whose `units` contradict the model's. Those that declare none pass."""
    for name in names:
        degrees = schema.geographic and name in (schema.east, schema.north)
        fitted = schema.units.get(name, "degrees" if degrees else "")
        given = str(source.attrs(name).get("units", ""))
        if name in schema.labelled or (same := same_units(given, fitted)):
            continue
        found = f"{name!r} has the units {given!r}, but the model was fitted in {fitted!r}"
        if same is None:
            warn(f"{found}. They are taken to be the same. If they are not, convert the values.")
        else:
            raise InputError(f"{found}. Convert the values, or correct the attribute.")


def same_units(a: str, b: str) -> bool | None:
    """Return whether a number means the same in both, or None if there is no telling."""
    plain = [re.sub(r"[\s_]+", " ", text).strip().lower() for text in (a, b)]
    if plain[0] == plain[1] or _UNDECLARED.intersection(plain):
        return True
    (step_a, *since_a), (step_b, *since_b) = (re.split(r"(?i)\s+since\s+", text) for text in (a, b))
    first, second = _measured(step_a), _measured(step_b)
    if first is None or second is None:
        return None
    if first.dimensionality != second.dimensionality:
        return False
    if not np.allclose(first.magnitude, second.magnitude, rtol=1e-9, atol=0):
        return False
    if not (since_a and since_b):
        return True
    try:
        origins = [cftime.num2date(0, f"days since {since[0]}") for since in (since_a, since_b)]
    except ValueError:
        return None
    return bool(origins[0] == origins[1])


def _measured(text: str) -> Any:
    """Return 1 and 2 of the unit in SI, which fix its size and its zero; None if it is unknown."""
    text = text.strip()
    for pattern, spelling in _SPELLINGS:
        text = re.sub(pattern, spelling, text)
    for spelt in text, text.lower():
        try:
            one = _registry().Quantity(spelt)
            return _registry().Quantity(one.magnitude * np.array([1, 2]), one.units).to_base_units()
        except Exception:  # Pint evaluates the text, and passes on whatever that raises
            continue
    return None


@cache
def _registry() -> Any:
    return pint.UnitRegistry()
