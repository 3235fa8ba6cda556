"""A group's effects by label, and their spread, in the data's units."""

import numpy as np
import pandas as pd

from dstvc.arrays import Matrix, Vector
from dstvc.data.coding import Coding
from dstvc.errors import unknown
from dstvc.model.groups import Factor
from dstvc.results.model import Model


def group_table(model: Model, name: str) -> pd.DataFrame:
    """Return each label's level where the covariates are zero, and its slopes."""
    coding, groups = model.design.coding, model.groups
    if groups is None or not isinstance(name, str) or name not in coding.labels:
        raise unknown("group", name, coding.labels)
    place = [factor.key for factor in groups.effects.factors].index(coding.schema.key(name))
    factor, _, values = groups.effects.parts[place]
    estimates, errors = (
        values @ in_units(coding, factor).T,
        groups.effects.split(groups.errors)[place],
    )
    columns: dict[str, Vector] = {}
    for j, prefix in enumerate(["", *(f"{slope}_" for slope in coding.schema.groups[name])]):
        columns |= {f"{prefix}estimate": estimates[:, j], f"{prefix}std_error": errors[:, j]}
    table = pd.DataFrame(columns, coding.labels[name].index.rename(name))
    sd, correlation = group_spread(model, name)
    table.attrs = {"sd": sd.to_dict(), "correlation": correlation.to_dict()}
    return table


def group_spread(model: Model, name: str) -> tuple[pd.Series, pd.DataFrame]:
    """Return the sds of a group's levels and slopes, and their correlations."""
    coding, groups = model.design.coding, model.groups
    assert groups is not None
    factor, covariance, _ = next(
        p for p in groups.effects.parts if p[0].key == coding.schema.key(name)
    )
    units, names = in_units(coding, factor), [model.design.names[k] for k in factor.columns]
    covariance = groups.scale * units @ covariance @ units.T
    sd = np.sqrt(covariance.diagonal())
    return pd.Series(sd, names), pd.DataFrame(covariance / sd / sd[:, None], names, names)


def in_units(coding: Coding, factor: Factor) -> Matrix:
    """Return the matrix that takes a label's effects from X's columns to the covariates."""
    centre, spread = (values[list(factor.columns)] for values in (coding.centre, coding.spread))
    matrix = np.diag(1 / spread)
    matrix[0] -= centre / spread
    return matrix
