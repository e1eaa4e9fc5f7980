"""Parquet and Feather."""

import json
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from cnflow.phrases import listed
from cnflow.readers.convert.tables import table_tracks
from cnflow.readers.limits import check_columns, check_unpacked_size
from cnflow.readers.reading import Reading
from cnflow.readers.spelling.numbers import is_text
from cnflow.readers.table import SAMPLE_ROWS, Header, Schema, Table, stated
from cnflow.readers.tracks import Track

_CELLS_AT_ONCE = 2**21
_BYTES = {"BOOLEAN": 1, "INT32": 4, "FLOAT": 4}  # of a Parquet value; else 8
_READ_BUFFER = 2**16  # per column; without one, a whole row group is read at once


def read_parquet(reading: Reading) -> list[Track]:
    import pyarrow.parquet as pq

    with reading.path.open("rb") as file:
        texts = [
            each.path for each in pq.ParquetFile(file).schema if each.physical_type == "BYTE_ARRAY"
        ]
        parquet = pq.ParquetFile(
            file,
            read_dictionary=texts,  # so that their length is known before they are spelt out
            buffer_size=_READ_BUFFER,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        check_columns(len(schema := parquet.schema_arrow))
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        chunks = (group.column(i) for group in groups for i in range(group.num_columns))
        sizes = (
            max(each.total_uncompressed_size, each.num_values * _BYTES.get(each.physical_type, 8))
            for each in chunks
        )
        check_unpacked_size(sum(sizes), size := reading.path.stat().st_size)
        rows = max(SAMPLE_ROWS, _CELLS_AT_ONCE // max(len(schema), 1))
        return batch_tracks(lambda: _limited(parquet.iter_batches(rows), size), schema, reading)


def read_feather(reading: Reading) -> list[Track]:
    from pyarrow.dataset import IpcFileFormat

    with reading.path.open("rb") as file:
        if file.peek(4).startswith(b"FEA1"):  # the first version, never compressed, has no pieces
            from pyarrow.feather import read_table

            table = read_table(file)
            return batch_tracks(table.to_batches, table.schema, reading)
        reader, size = pa.ipc.open_file(file), reading.path.stat().st_size
        # Counting them unpacks none.
        rows = IpcFileFormat().make_fragment(pa.OSFile(str(reading.path))).count_rows()
        bits = (
            each.bit_width if pa.types.is_primitive(each) else 32 for each in reader.schema.types
        )
        check_unpacked_size(rows * sum(-(-each // 8) for each in bits), size)
        numbers = range(reader.num_record_batches)
        return batch_tracks(
            lambda: _limited(map(reader.get_batch, numbers), size), reader.schema, reading
        )


def _limited(batches: Iterable[pa.RecordBatch], size: int) -> Iterator[pa.RecordBatch]:
    """The length of text and of lists shows only as they are read."""
    unpacked = 0
    for batch in batches:
        for column in batch.columns:
            if pa.types.is_dictionary(column.type) and is_text(column.dictionary):
                unpacked += (
                    pc.sum(pc.binary_length(column.dictionary).take(column.indices)).as_py() or 0
                )
        check_unpacked_size(unpacked := unpacked + batch.nbytes, size)
        yield batch


def batch_tracks(
    batches: Callable[[], Iterable[pa.RecordBatch]],
    schema: pa.Schema,
    reading: Reading,
    time: str | None = None,
) -> list[Track]:
    """`time` is the column of times, where that is known."""
    first = _plain(schema.empty_table())
    flat = [field.name for field in schema if not pa.types.is_struct(field.type)]
    if nested := [name for name in flat if name not in first.column_names]:
        reading.note(f"skipped columns of lists or bytes: {listed(nested)}")
    zones = [field.type.tz for field in schema if pa.types.is_timestamp(field.type)]
    reading.zone_of_stamps = next(filter(None, zones), None)
    header = Header(first.column_names, [_units(field, schema) for field in first.schema])
    known = Schema(stated(first.column_names.index(time))) if time else Schema()
    table = Table(header, lambda: (_plain(pa.table(batch)) for batch in batches()), known)
    return table_tracks(table, reading)


def _plain(table: pa.Table) -> pa.Table:
    """Only columns of single values, with all text of one type."""
    table = table.flatten()
    fields, columns = [], []
    for field, column in zip(table.schema, table.columns, strict=True):
        dtype = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if pa.types.is_large_string(dtype) or pa.types.is_string_view(dtype):
            dtype = pa.string()
        dtype = pa.float32() if dtype == pa.float16() else dtype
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
