"""Tables of other libraries, which come through Arrow's C stream protocol."""

from typing import Any

import pandas as pd
import pyarrow as pa


def from_arrow(data: Any) -> pd.DataFrame:
    """Return a frame on the table's own memory, so that a column that is not used costs nothing."""
    return pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)


def readable(column: Any) -> Any:
    """Return a column in a type that pandas can work on.

    It can hold views of text, but no more. An ordered dictionary declares its levels.
    """
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    kind = column.dtype.pyarrow_dtype
    coded = pa.types.is_dictionary(kind)
    if not pa.types.is_string_view(kind.value_type if coded else kind):
        return column
    text = pa.large_string()
    values = pa.chunked_array(pa.array(column.array))
    if not coded:
        return pd.Series(values.cast(text), dtype=pd.ArrowDtype(text))
    values = values.cast(pa.dictionary(pa.int32(), text, kind.ordered))
    return values.to_pandas(types_mapper=None if kind.ordered else pd.ArrowDtype)
