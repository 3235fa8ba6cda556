"""A coefficient's values and bounds, for maps and curves."""

from dstvc.arrays import Matrix
from dstvc.data.tile import Tile
from dstvc.errors import unknown
from dstvc.model.layout import SPACE
from dstvc.results import evaluate
from dstvc.results.fit import Fitted
from dstvc.results.intervals import multiplier
from dstvc.results.labels import coefficient_units
from dstvc.results.profile import averaged
from dstvc.results.simultaneous import Cells, checked_level, critical_value


class Coefficient:
    def __init__(self, fit: Fitted, name: str) -> None:
        self._model = fit._model
        coding, names = fit._model.design.coding, fit._model.design.names
        if not isinstance(name, str) or name not in names:
            raise unknown("covariate", name, names)
        self._k = names.index(name)
        units = coefficient_units(coding.schema, coding.columns[name])
        self.label = (f"coefficient of {name}" if self._k else name) + f" ({units})" * bool(units)
        varying = fit._model.design.varying
        terms = [term for term in fit._model.prior_variance if varying[term.covariate] == self._k]
        self.axes = {axis for term in terms for axis in term.axes}
        if not self._k and fit._model.level_variance:
            self.axes.add(SPACE)

    def estimate(self, kept: list[int], sites: Matrix, times: Matrix) -> Matrix:
        """Return sites × times, averaged over the axes that are not kept."""
        tile = Tile(sites, times, None, {}, {})
        return evaluate.estimates([self._k], tile, averaged(self._model, kept))[0, ...]

    def half_width(
        self, kept: list[int], sites: Matrix, times: Matrix, level: float, *, simultaneous: bool
    ) -> Matrix:
        tile, model = Tile(sites, times, None, {}, {}), averaged(self._model, kept)
        width = multiplier(level, model.freedom_of(self._k))
        if simultaneous:
            cells = Cells.crossed(sites, times)
            width = critical_value(checked_level(level), self._k, cells, model)
        return width * evaluate.std_errors([self._k], tile, model)[0, ...]
