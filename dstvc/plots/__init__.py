"""Pictures of a fit. Only drawing needs matplotlib."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from dstvc.results.fit import Fitted


@dataclass(frozen=True)
class Plots:
    """What `Fit.plot` gives. Each method draws on `ax` or a new figure, and returns the axes."""

    _fit: Fitted

    def map(
        self,
        covariate: str,
        at: Any = None,
        *,
        time: Any = None,
        centre: float | None = None,
        mute: bool = False,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> Any:
        """Map a coefficient, on a grid, on polygons or at scattered sites.

        Parameters
        ----------
        covariate
            The coefficient's name.
        at
            A Dataset, a mapping or a table with the two coordinates. By default the fitted sites.
        time
            A mapping from a time coordinate or axis to a value, or to a list for a panel each.
            With one time coordinate, the values alone will do. Axes left out are averaged over.
        centre
            The value between blue and red. By default 0, and a coefficient of one sign gets the
            shades of one colour.
        mute, level
            Whether to grey out the sites where the interval of this coverage holds zero.
        simultaneous
            Whether to grey them out by bounds that hold on all of the panels at once.
        ax
            Axes to draw on, plain or cartopy's: for several panels, as many.
        """
        _require_matplotlib()
        from dstvc.plots.maps import coefficient_map

        return coefficient_map(
            self._fit, covariate, at, time, centre, mute, bool(simultaneous), level, ax
        )

    def curve(
        self,
        covariate: str,
        axis: str | None = None,
        *,
        site: tuple[float, float] | None = None,
        time: Any = None,
        level: float = 0.95,
        simultaneous: bool = False,
        ax: Any = None,
    ) -> Any:
        """Draw a coefficient along a time axis, with a band.

        Parameters
        ----------
        covariate
            The coefficient's name.
        axis
            The time axis's name. By default the first.
        site
            East and north. By default the mean over the fitted sites.
        time
            As in `map`: the values to draw along a linear axis, and one value for any other
            coordinate to hold. Axes left out are averaged over.
        level, simultaneous
            The band's coverage, and whether that is of the whole curve or of each point.
        ax
            Axes to draw on.
        """
        _require_matplotlib()
        from dstvc.plots.curves import coefficient_curve

        return coefficient_curve(
            self._fit, covariate, axis, site, time, level, bool(simultaneous), ax
        )

    def effect(self, name: str, at: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw a covariate's curve with a band, as `Fit.effect` gives them."""
        _require_matplotlib()
        from dstvc.plots.effects import effect_curve

        return effect_curve(self._fit, name, at, level, ax)

    def shares(self, *, ax: Any = None) -> Any:
        """Draw each process's share of each coefficient's variance, as stacked bars."""
        _require_matplotlib()
        from dstvc.plots.shares import variance_shares

        return variance_shares(self._fit, ax)

    def residuals(self, data: Any, *, ax: Any = None) -> Any:
        """Draw RMSE by site and by time, autocorrelation and a histogram, on four axes.

        `data` holds the observations, or is what `Fit.diagnose` returned for them.
        """
        _require_matplotlib()
        from dstvc.plots.residuals import residual_checks

        return residual_checks(self._fit, data, ax)


def _require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ModuleNotFoundError(
            "Pictures need matplotlib, which is not installed. Run: pip install matplotlib",
            name="matplotlib",
        )
