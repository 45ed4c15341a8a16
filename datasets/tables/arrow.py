"""Parquet and Feather files, and the frames of libraries that speak Arrow."""

from typing import Any, Protocol

import pandas as pd
import pyarrow as pa

PARQUET = b"PAR1"
FEATHER = (b"ARROW1", b"FEA1")
STREAM = b"\xff\xff\xff\xff"

# Beside a missing value, NumPy's integers would become floats, which merge ids above 2⁵³.
_WHOLE_NUMBERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


class ArrowTable(Protocol):
    """Such as a polars DataFrame or a pyarrow Table."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def read_arrow(content: bytes) -> pd.DataFrame:
    from pyarrow import feather, parquet

    source = pa.BufferReader(content)
    if content.startswith(STREAM):
        table = pa.ipc.open_stream(source).read_all()
    else:
        table = (parquet if content.startswith(PARQUET) else feather).read_table(source)
    frame = as_frame(table)
    return frame.reset_index() if any(frame.index.names) else frame


def speaks_arrow(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.DataFrame | pd.Series)


def as_frame(data: Any) -> pd.DataFrame:
    # Polars' own conversion avoids the newest Arrow types, which older readers lack.
    table = data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type) and pa.types.is_unsigned_integer(
            field.type.index_type
        ):
            signed = pa.dictionary(pa.int64(), field.type.value_type)
            table = table.set_column(place, field.name, table.column(place).cast(signed))
    frame: pd.DataFrame = table.to_pandas(types_mapper=_WHOLE_NUMBERS.get)
    return frame
