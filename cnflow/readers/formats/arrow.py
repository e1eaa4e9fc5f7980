"""Parquet and Feather."""

import json
from collections.abc import Iterator
from itertools import chain

import pyarrow as pa

from cnflow.phrases import listed
from cnflow.readers.convert.tables import SAMPLE_ROWS, table_tracks
from cnflow.readers.reading import Reading, check_columns
from cnflow.readers.text.header import Header
from cnflow.readers.tracks import Track

_CELLS_AT_ONCE = 2**21
_READ_BUFFER = 2**16  # per column; without one, a whole row group is read at once


def read_parquet(reading: Reading) -> list[Track]:
    import pyarrow.parquet as pq

    with reading.path.open("rb") as file:
        parquet = pq.ParquetFile(file, buffer_size=_READ_BUFFER, pre_buffer=False)
        check_columns(len(parquet.schema_arrow))
        rows = max(SAMPLE_ROWS, _CELLS_AT_ONCE // max(len(parquet.schema_arrow), 1))
        return batch_tracks(parquet.iter_batches(rows), parquet.schema_arrow, reading)


def read_feather(reading: Reading) -> list[Track]:
    with reading.path.open("rb") as file:
        if file.peek(4).startswith(b"FEA1"):  # the first version cannot be read in pieces
            from pyarrow.feather import read_table

            table = read_table(file)
            return batch_tracks(iter(table.to_batches()), table.schema, reading)
        reader = pa.ipc.open_file(file)
        batches = (reader.get_batch(i) for i in range(reader.num_record_batches))
        return batch_tracks(batches, reader.schema, reading)


def batch_tracks(
    batches: Iterator[pa.RecordBatch], schema: pa.Schema, reading: Reading
) -> list[Track]:
    pieces = (_plain(pa.Table.from_batches([batch])) for batch in batches if len(batch))
    first = next(pieces, None)
    if first is None or not first.num_columns:
        return []
    flat = [field.name for field in schema if not pa.types.is_struct(field.type)]
    if nested := [name for name in flat if name not in first.column_names]:
        reading.note(f"skipped columns of lists or bytes: {listed(nested)}")
    zones = [field.type.tz for field in schema if pa.types.is_timestamp(field.type)]
    reading.zone_of_stamps = next(filter(None, zones), None)
    header = Header(first.column_names, [_units(field, schema) for field in first.schema])
    return table_tracks(header, chain([first], pieces), reading)


def _plain(table: pa.Table) -> pa.Table:
    """Only columns of single values, with all text of one type."""
    table = table.flatten()
    fields, columns = [], []
    for field, column in zip(table.schema, table.columns, strict=True):
        dtype = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if pa.types.is_large_string(dtype) or pa.types.is_string_view(dtype):
            dtype = pa.string()
        if pa.types.is_primitive(dtype) or pa.types.is_decimal(dtype) or dtype == pa.string():
            fields.append(field.with_type(dtype))
            columns.append(column.cast(dtype))
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def _units(field: pa.Field, schema: pa.Schema) -> str:
    """From the column's own metadata, or from ``DataFrame.attrs["units"]``."""
    own = field.metadata or {}
    if units := own.get(b"units") or own.get(b"unit"):
        return str(units.decode(errors="replace"))
    table = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}")).get("units")
    return str(table.get(field.name, "")) if isinstance(table, dict) else ""
