"""A GeoDataFrame's points and polygons as sites. This alone needs geopandas."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dstvc.arrays import Array, Matrix
from dstvc.errors import InputError
from dstvc.plan import plan

if TYPE_CHECKING:
    from dstvc.data.schema import Schema


def holds_shapes(frame: Any, name: str | None) -> bool:
    """Return whether a table has a column of that name with geopandas' type."""
    types = getattr(frame, "dtypes", None)
    return isinstance(types, pd.Series) and str(types.get(name)) == "geometry"


def located(data: Any, schema: "Schema") -> Any:
    """Return a table of shapes in the model's CRS, with their centroids as east and north.

    Other data comes back as it is.
    """
    if not isinstance(data, pd.DataFrame) or not holds_shapes(data, schema.geometry):
        return data
    import geopandas

    shapes = data[schema.geometry].array
    # A merge of zones with their years repeats the very same objects.
    codes = pd.factorize(np.fromiter(map(id, np.asarray(shapes)), np.uint64, len(shapes)))[0]
    each = shapes.take(np.unique(codes, return_index=True)[1])
    if schema.crs is not None and each.crs is not None:
        each = each.to_crs(schema.crs)
    east, north = _centroids(np.asarray(each), schema.geographic)[codes].T
    columns = {schema.geometry: each.take(codes), schema.east: east, schema.north: north}
    frame = pd.DataFrame(data).copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    return geopandas.GeoDataFrame(frame, geometry=schema.geometry)


def shapes_lacking(schema: "Schema") -> InputError:
    return InputError(
        f"The model's sites are the shapes in {schema.geometry!r}, which the data lacks. Give a "
        f"GeoDataFrame with that column, or the coordinates {schema.east!r} and {schema.north!r}."
    )


def with_shapes(frame: pd.DataFrame, shapes: Any, name: str) -> Any:
    """Return a result as a GeoDataFrame, with the shapes as its last column."""
    import geopandas

    if name in frame.columns:
        raise InputError(f"The result needs the name {name!r}. Rename the geometry column.")
    frame[name if frame.columns.nlevels == 1 else (name, "")] = shapes
    return geopandas.GeoDataFrame(frame, geometry=name)


def to_wkb(shapes: Any) -> Array | None:
    """Return the shapes as bytes, or None if they are too intricate to keep."""
    import shapely

    shapes = np.asarray(shapes)
    if shapely.get_num_coordinates(shapes).sum() > plan().kept_vertices:
        return None
    return np.asarray(shapely.to_wkb(shapes), object)


def from_wkb(sites: pd.DataFrame, schema: "Schema") -> Any:
    import geopandas

    shapes = geopandas.GeoSeries.from_wkb(sites[schema.geometry], crs=schema.crs)
    frame = sites.assign(**{str(schema.geometry): shapes})
    return geopandas.GeoDataFrame(frame, geometry=schema.geometry)


def _centroids(shapes: Array, geographic: bool) -> Matrix:
    """Return a row for each shape, with NaN for a missing or empty one."""
    import shapely

    centres = shapely.bounds(shapely.centroid(shapes))[:, :2]
    west, _, east, _ = shapely.bounds(shapes).T
    # A country that the date line cuts in two lies there, and not halfway round the world.
    for i in np.flatnonzero(geographic & (east - west > 180)):
        parts = shapely.get_parts(shapes[i])
        parts = parts[~shapely.is_empty(parts)]
        sizes = next(s for s in (shapely.area(parts), shapely.length(parts), parts != 0) if s.any())
        longitudes = shapely.get_x(shapely.centroid(parts))
        main = longitudes[sizes.argmax()]
        centres[i, 0] = main + np.average((longitudes - main + 180) % 360 - 180, weights=sizes)
    return np.asarray(centres)
