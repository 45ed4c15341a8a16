"""Parquet and Feather files, and the frames of libraries that speak Arrow."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import Any, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from robustz.datasets.tables.decoding import Decoder
from robustz.datasets.tables.spellings import tidy
from robustz.datasets.tables.stored import (
    DAY,
    SECOND,
    Column,
    Stored,
    as_dates,
    without_overflowing_zones,
)
from robustz.helpers.ceilings import require_cells, require_size
from robustz.helpers.errors import one_line

PARQUET = b"PAR1"
FEATHER = (b"ARROW1", b"FEA1")
STREAM = b"\xff\xff\xff\xff"

# Beside a missing value, NumPy's integers would become floats, which merge ids above 2⁵³.
_WHOLE_NUMBERS = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
_TEXTS = {
    pa.string(): pa.binary(),
    pa.large_string(): pa.large_binary(),
    pa.string_view(): pa.binary_view(),
}
_MILLISECONDS = {"s": SECOND, "ms": 1.0, "us": 1e-3, "ns": 1e-6}
_FAILURES = (pa.ArrowException, OSError, ValueError, TypeError, LookupError, OverflowError)


class ArrowTable(Protocol):
    """Such as a polars DataFrame or a pyarrow Table."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def read_arrow(content: bytes, name: str, encoding: str | None) -> Stored:
    from pyarrow import feather

    source = pa.BufferReader(content)
    if content.startswith(PARQUET):
        found = _read_parquet(source, name, Decoder(encoding))
    elif content.startswith(STREAM):
        _require_batches_size(pa.ipc.open_stream(content), name)
        found = _converted(pa.ipc.open_stream(source).read_all(), Decoder(encoding))
    else:
        if content.startswith(FEATHER[0]):  # the older version is never compressed
            file = pa.ipc.open_file(content)
            _require_batches_size(map(file.get_batch, range(file.num_record_batches)), name)
        found = _converted(feather.read_table(source), Decoder(encoding))
    if not any(found.frame.index.names):
        return found
    return found._replace(frame=found.frame.reset_index())


def speaks_arrow(data: object) -> bool:
    return hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.DataFrame | pd.Series)


def from_arrow(data: Any) -> Stored:
    if hasattr(data, "get_columns"):
        return Stored.of([(series.name, _from_polars(series)) for series in data.get_columns()])
    table = data.to_arrow() if hasattr(data, "to_arrow") else pa.table(data)
    return _converted(table, Decoder(None))


def _from_polars(series: Any) -> Column:
    # Its own conversion avoids the newest Arrow types, which older readers lack. Arrow has no
    # integers of 128 bits, and would be given Python's objects as their addresses.
    if str(series.dtype) in ("Object", "Int128", "UInt128"):
        return Column(pd.Series(series.to_list(), dtype=object))
    return _alone(series.to_arrow, len(series), Decoder(None))


def _require_batches_size(batches: Iterable[Any], name: str) -> None:
    """These files do not state their size, so they are unpacked a batch at a time to learn it."""
    for size in accumulate(batch.get_total_buffer_size() for batch in batches):
        require_size(size, name)


def _read_parquet(source: Any, file_name: str, decoder: Decoder) -> Stored:
    from pyarrow import parquet

    # In nanoseconds, the timestamps of Spark and Hive would wrap around beyond the year 2262.
    file = parquet.ParquetFile(source, coerce_int96_timestamp_unit="us")
    about = file.metadata
    require_cells(about.num_rows, about.num_columns, file_name)
    groups = map(about.row_group, range(about.num_row_groups))
    require_size(sum(group.total_byte_size for group in groups), file_name)
    with suppress(*_FAILURES):
        return _converted(file.read(), decoder)

    def read(name: str) -> Any:
        return file.read([name]).column(name)

    names, rows = file.schema_arrow.names, file.metadata.num_rows
    return Stored.of([(name, _alone(partial(read, name), rows, decoder)) for name in names])


def _converted(table: Any, decoder: Decoder) -> Stored:
    """All at once if that works, since pandas' own types and index are then restored."""
    with suppress(*_FAILURES):
        table.validate(full=True)
        if not any(map(_beyond_the_calendar, table.columns)):
            signed = [_with_signed_codes(column) for column in table.columns]
            whole = pa.table(signed, table.column_names, metadata=table.schema.metadata)
            frame = whole.to_pandas(types_mapper=_WHOLE_NUMBERS.get)
            return Stored(without_overflowing_zones(frame), {}, {}, {})
    found = Stored.of(
        [
            (name, _alone(partial(table.column, place), len(table), decoder))
            for place, name in enumerate(table.column_names)
        ]
    )
    return _with_index(found, (table.schema.pandas_metadata or {}).get("index_columns", []))


def _with_index(found: Stored, index: Sequence[Any]) -> Stored:
    """pandas stores its index as columns, or as the ends of a range."""
    frame = found.frame
    for level in index:
        if isinstance(level, dict):
            steps = pd.RangeIndex(level["start"], level["stop"], level["step"], name=level["name"])
            frame = frame.set_axis(steps) if len(steps) == len(frame) else frame
    if stored := [name for name in index if isinstance(name, str) and name in frame]:
        names = [None if name.startswith("__index_level_") else name for name in stored]
        frame = frame.set_index(stored).rename_axis(names)
    return found._replace(frame=frame)


def _alone(read: Callable[[], Any], rows: int, decoder: Decoder) -> Column:
    column = None
    try:
        column = read()
        plain = _decoded(column)
        if plain.type in _TEXTS and not _is_valid(plain):
            return decoder.column(plain.cast(_TEXTS[plain.type]).to_pylist())
        plain.validate(full=True)
        if faulty := _beyond_the_calendar(plain):
            return faulty
        with suppress(*_FAILURES):  # pandas refuses categories that are repeated or missing
            return Column(_with_signed_codes(column).to_pandas(types_mapper=_WHOLE_NUMBERS.get))
        return Column(plain.to_pandas(types_mapper=_WHOLE_NUMBERS.get))
    except _FAILURES as error:
        if column is None:
            return Column([None] * rows, one_line(error))
        fault = f"its values of type {column.type} are not valid ({one_line(error)})"
        return Column(pd.Series(_shown(column), dtype=object), fault)


def _is_valid(column: Any) -> bool:
    try:
        column.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decoded(column: Any) -> Any:
    """With each value written out."""
    if pa.types.is_run_end_encoded(column.type):
        return pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        return column.cast(column.type.value_type)
    return column


def _with_signed_codes(column: Any) -> Any:
    kind = column.type
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        return column.cast(pa.dictionary(pa.int64(), kind.value_type, kind.ordered))
    return column


def _beyond_the_calendar(column: Any) -> Column | None:
    """The faulty column, if it has dates that Python's calendar lacks."""
    if pa.types.is_dictionary(column.type) and pa.types.is_temporal(column.type.value_type):
        column = _decoded(column)
    if not (pa.types.is_date(column.type) or pa.types.is_timestamp(column.type)):
        return None
    if pa.types.is_date32(column.type):
        counts, milliseconds = column.cast(pa.int32()), DAY
    else:
        counts = column.cast(pa.int64())
        milliseconds = _MILLISECONDS[getattr(column.type, "unit", "ms")]
    # As floats, the last microseconds of the year 9999 would be rounded into the next.
    whole = pc.divide(counts, max(1, round(1 / milliseconds)))
    dates = as_dates(np.asarray(whole.cast(pa.float64(), safe=False)), max(1.0, milliseconds))
    return dates if dates.fault else None


def _shown(column: Any) -> Any:
    """As much as can be said of values that pandas cannot hold."""
    with suppress(*_FAILURES):
        column.validate()
        for kind in (pa.string(), column.type):
            with suppress(*_FAILURES):
                return column.cast(kind).to_pylist()
        whole = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        cells = (whole.slice(row, 1) for row in range(len(whole)))
        return [tidy(cell.to_string()) if not cell.null_count else None for cell in cells]
    return [None] * len(column)
