"""Fits and statistics as users hold them: with their checks, summaries, pictures and stores."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from dstvc import store as stores
from dstvc.fitting.statistics import Accumulated
from dstvc.model.candidates import Terms
from dstvc.plots import Plots
from dstvc.results.diagnose import diagnose
from dstvc.results.fit import Fitted
from dstvc.results.summary import Summary
from dstvc.spec.options import Options


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Fitted):
    """A selected and fitted model, from `dstvc.fit` or `dstvc.load`. It holds no observations.

    For a Dataset, results are lazy xarray objects. For a table, they are tables with its index.
    """

    def diagnose(self, data: Any) -> xr.Dataset:
        """Return checks of the residuals: their size by site and time, and their dependence."""
        return diagnose(self, data)

    def summary(self) -> Summary:
        """Return an overview that prints as text, and shows as HTML in a notebook."""
        return Summary(self)

    @property
    def plot(self) -> Plots:
        """Pictures: `map`, `curve`, `effect`, `shares` and `residuals`. They need matplotlib."""
        return Plots(self)

    def save(self, store: Any, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write to a Zarr store, a folder or an fsspec URL, for `dstvc.load`."""
        stores.save(self, store, storage_options)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class Statistics(Accumulated):
    """What `accumulate` keeps of a panel. Add two with ``+``, and fit models with `fit`."""

    def fit(
        self,
        data: Any = None,
        *,
        terms: Terms = None,
        options: Options | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Select and fit a model.

        Parameters
        ----------
        data
            The whole panel that was accumulated. It is needed if the panel is too large for an
            exact mesh, or if `terms` lets a covariate vary that was accumulated as constant. If the
            statistics keep only a sample of the panel, it gives the sites' levels and variances.
        terms, options, progress
            As in `dstvc.fit`. By default, the terms that `accumulate` was given.
        """
        return Fit(**vars(super().fit(data, terms=terms, options=options, progress=progress)))

    def save(self, store: Any, *, storage_options: dict[str, Any] | None = None) -> None:
        """Write to a Zarr store, a folder or an fsspec URL, for `dstvc.load`."""
        stores.save(self, store, storage_options)


def load(store: Any, *, storage_options: dict[str, Any] | None = None) -> Any:
    """Return the `Fit` or the `Statistics` that was saved to a store.

    Parameters
    ----------
    store
        A folder, an fsspec URL such as ``"s3://bucket/fit.zarr"``, or an fsspec mapper.
    storage_options
        For the URL's file system: its endpoint, keys and the like.

    Raises
    ------
    InputError
        If the store is missing, damaged, not one of dstvc's, or of a newer format.
    """
    saved = stores.load(store, storage_options)
    return Fit(**vars(saved)) if isinstance(saved, Fitted) else Statistics(**vars(saved))
