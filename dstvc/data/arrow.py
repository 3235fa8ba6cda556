"""Tables of other libraries, which come through Arrow's C stream protocol."""

from typing import Any

import pandas as pd
import pyarrow as pa


def from_arrow(data: Any) -> pd.DataFrame:
    """Return a frame whose numbers stay in the table's own memory."""
    table = pa.table(data)
    fields = [field.with_type(_workable(field.type)) for field in table.schema]
    return table.cast(pa.schema(fields, table.schema.metadata)).to_pandas(types_mapper=_in_pandas)


def _workable(kind: Any) -> Any:
    """Return the type without views, in which polars hands over text, and pandas can do nothing."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _workable(kind.value_type), kind.ordered)
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def _in_pandas(kind: Any) -> Any:
    """An ordered dictionary declares its levels, and so becomes a categorical."""
    return None if pa.types.is_dictionary(kind) and kind.ordered else pd.ArrowDtype(kind)
