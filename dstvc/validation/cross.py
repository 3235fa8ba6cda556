"""A fit and a score for each fold."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dstvc.api import fit, schema_of
from dstvc.arrays import Array
from dstvc.data.cube import Cube
from dstvc.data.panel import panel_of, source_of
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.graphs.graph import run_pass
from dstvc.model.candidates import Terms
from dstvc.results.fit import _level
from dstvc.runtime.progress import Progress
from dstvc.runtime.sharing import share
from dstvc.spec.axes import Space, TimeAxis
from dstvc.spec.effects import Covariates, Groups
from dstvc.spec.options import Options, checked
from dstvc.validation.folds import Folds, folds_of
from dstvc.validation.scores import added, scores, totals


def cross_validate(
    data: Any,
    y: str,
    x: Covariates = (),
    *,
    space: Space | str | Sequence[str],
    time: TimeAxis | str | Sequence[TimeAxis | str] = (),
    terms: Terms = None,
    groups: Groups = (),
    weights: str | None = None,
    offset: str | None = None,
    replicates: str | Sequence[str] = (),
    family: str = "gaussian",
    options: Options | None = None,
    progress: bool | None = None,
    by: str = "sites",
    folds: int = 5,
    level: float = 0.95,
) -> pd.DataFrame:
    """Fit without each fold in turn, selection included, and score the predictions of it.

    Parameters
    ----------
    data, y, x, space, time, terms, groups, weights, offset, replicates, family, options, progress
        As in `fit`.
    by
        What a fold is: ``"sites"`` at random, compact ``"regions"``, ``"periods"``, a period
        predicted from its past (``"future"``), or the name of a variable that labels the folds.
    folds
        Their number, unless they are labelled.
    level
        The coverage of the prediction intervals.

    Returns
    -------
    pandas.DataFrame
        A row for each fold, with `nobs`, `rmse`, `deviance`, and the `coverage` and mean `width`
        of the intervals. Folds in time also have their `start` and `end`.
    """
    data, level, shown = source_of(data).data, _level(level), Progress(progress)
    schema = schema_of(data, y, x, space, time, weights, offset, family, replicates, groups)
    data, rule = folds_of(data, schema, by, folds, int(checked(options).seed), shown)
    panel = panel_of(data, rule.schema, [*schema.variables, *rule.variables])
    if isinstance(panel, Cube):
        panel.check_dimensions()
    rows = []
    for fold, label in enumerate(rule.table.index):
        try:
            model = fit(
                _without(data, rule, fold), y, x, space=space, time=time, terms=terms,
                groups=groups, weights=weights, offset=offset, replicates=replicates,
                family=family, options=options, progress=progress,
            )._model  # fmt: skip
            task, stage = partial(totals, fold, level), f"Scoring fold {label}"
            rows.append(scores(run_pass(panel, task, (rule, model), added, shown, stage)))
        except InputError as error:
            raise InputError(f"With fold {label} held out: {error}") from error
    return pd.DataFrame(rows, rule.table.index).join(rule.table)


def _without(data: Any, folds: Folds, fold: int) -> Any:
    """Return the data with the response missing where it may not be fitted. Nothing is loaded."""
    y = folds.schema.y
    panel, task = panel_of(data, folds.schema, [y, *folds.variables]), partial(_masked, fold)
    if isinstance(panel, Cube):
        units = {"units": folds.schema.units[y]} if y in folds.schema.units else {}
        masked = xr.Variable(panel.dims, panel.field(task, share(folds))[0], units)
        return data.assign({y: masked})
    masked = panel.frame(task, share(folds), pd.Index(["response"]))["response"]
    return data.assign(**{y: masked if panel.lazy else masked.to_numpy()})


def _masked(fold: int, tile: Tile, folds: Folds) -> Array:
    kept = np.broadcast_to(folds.fitted(tile, fold), tile.shape)
    return np.where(kept, tile.values[folds.schema.y], np.nan).astype(float)[None]
