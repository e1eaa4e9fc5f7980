"""COMTRADE records of protection relays: a configuration, and samples as text or binary.

The library reads the configuration. It would hold all samples in memory, and give zeros for those
that a cut file lacks, so they are read here.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as pa_csv

from cnflow.errors import InputError
from cnflow.readers.limits import MAX_LINE_BYTES, check_columns
from cnflow.readers.locate.files import comtrade_files
from cnflow.readers.reading import Reading, import_extra
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.text.lines import as_utf8, line_blocks
from cnflow.readers.tracks import Channel, Column, Track, without_overflow

_BYTES_AT_ONCE = 2**22
# For each kind of data file: the type of an analogue sample, and the one that means none.
_TYPES = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", np.nan)}
_MISSING_IN_TEXT = 99999
_CONFIGURATION = re.compile(r"(?is)---\s*file\stype:\s*CFG[^\r\n]*\s(.*?)(?:---\s*file\stype:|$)")
_DATA = re.compile(rb"(?i)---\W{0,9}file\W{1,2}type:\W{0,9}DAT[^\r\n]*(\r*\n|\r)")
_HALF_ALONE = "a COMTRADE record is a .cfg and a .dat file of one name; copy both"
_ZONE = re.compile(
    r"(?im)^(?:ascii|binary|binary32|float32)\s+[\d.e+-]+\s+([-+]?)(\d\d?)(?:h(\d\d))? *,"
)


def read_comtrade(reading: Reading) -> list[Track]:
    pair = comtrade_files(reading.path)
    with (pair[0] if pair else reading.path).open("rb") as file:
        head = file.read(MAX_LINE_BYTES)
    mark = _DATA.search(head)  # in a .cff file, which holds both
    head = head[: mark.start()] if mark else head
    text = b"".join(as_utf8([head], reading.options.encoding or "utf-8")).decode()
    if section := _CONFIGURATION.search(text):
        text = section[1].removeprefix("\n")
    elif not pair:
        raise InputError(_HALF_ALONE)
    config = _configuration(text)
    if config.ft.upper() == "ASCII":
        blocks = line_blocks(replace(reading, path=pair[1]) if pair else reading)
        pieces = _text_rows(blocks if pair else _after_mark(blocks), config)
    elif pair or mark:
        pieces = _binary_rows(pair[1] if pair else reading.path, mark.end() if mark else 0, config)
    else:
        raise InputError(_HALF_ALONE)
    analog, status = config.analog_channels, config.status_channels
    promised = config.sample_rates[-1][1]
    counts, *columns = (GrowingColumn(reading.spool) for _ in range(1 + len(analog) + len(status)))
    for stamps, raw, bits in pieces:
        counts.append(stamps)
        scaled = (each.a * raw[:, i] + each.b for i, each in enumerate(analog))
        for column, values in zip(columns, [*scaled, *bits.T], strict=True):
            column.append(without_overflow(np.ascontiguousarray(values))[0])
    if len(counts) < promised:
        raise InputError(
            f"it is cut short, with {len(counts):,} of {promised:,} samples; copy it again"
        )
    units = [each.uu.strip() for each in analog] + [""] * len(status)
    channels = [
        Channel(each.name.strip() or f"channel_{i + 1}", columns[i].column(), {"units": units[i]})
        for i, each in enumerate(analog + status)
    ]
    return [_timed(channels, _seconds(config, counts.column()), config, text, reading)]


def _after_mark(blocks: Iterator[bytes]) -> Iterator[bytes]:
    for block in blocks:
        if mark := _DATA.search(block):
            return chain([block[mark.end() :]], blocks)
    raise InputError(_HALF_ALONE)


def _configuration(text: str) -> Any:
    config = import_extra("comtrade", "comtrade").Cfg(ignore_warnings=True)
    lines = text.splitlines()
    # The library makes room for as many channels and rates as the file claims.
    counts = [int(each) for each in re.findall(r"\d{1,18}", "".join(lines[1:2]).replace("_", ""))]
    check_columns(max(counts, default=0))
    try:
        config.read("\n".join(lines))
        if config.ft.upper() not in ("ASCII", *_TYPES) or not config.sample_rates:
            raise ValueError(f"the data are said to be {config.ft!r}")
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError(f"its configuration is damaged ({error}); copy it again") from None
    return config


def _text_rows(blocks: Iterator[bytes], config: Any) -> Iterator[tuple[np.ndarray, ...]]:
    first_bit = 2 + len(config.analog_channels)
    names = [str(i) for i in range(first_bit + len(config.status_channels))]
    types = pa_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.float64()))
    for block in (each.translate(None, b" \t\x1a") for each in blocks):
        if not block.strip():
            continue
        try:
            options = pa_csv.ReadOptions(column_names=names, use_threads=False)
            table = pa_csv.read_csv(pa.BufferReader(block + b"\n"), options, convert_options=types)
        except pa.ArrowInvalid as error:
            raise InputError(
                f"its samples do not fit its configuration ({str(error)[:120]}); copy both again"
            ) from None
        rows = np.column_stack([each.to_numpy() for each in table.columns])
        raw = rows[:, 2:first_bit]
        yield rows[:, 1].copy(), np.where(raw == _MISSING_IN_TEXT, np.nan, raw), rows[:, first_bit:]


def _binary_rows(path: Path, offset: int, config: Any) -> Iterator[tuple[np.ndarray, ...]]:
    kind, missing = _TYPES[config.ft.upper()]
    count, bits = len(config.analog_channels), len(config.status_channels)
    fields = [("number", "<u4"), ("stamp", "<u4"), ("raw", kind, (count,))]
    row = np.dtype([*fields, ("bits", "u1", (-(-bits // 16) * 2,))])
    while len(
        rows := np.fromfile(path, row, max(1, _BYTES_AT_ONCE // row.itemsize), offset=offset)
    ):
        offset += rows.nbytes
        if len(rows) > 2 and np.mean(np.diff(rows["number"]) == 1) < 0.5:
            raise InputError("its samples do not fit its configuration; copy both again")
        raw = np.where(rows["raw"] == missing, np.nan, rows["raw"].astype(float))
        states = np.unpackbits(rows["bits"], axis=1, count=bits, bitorder="little")
        yield rows["stamp"].astype(float), raw, states.astype(np.float32)


def _seconds(config: Any, stamps: Column) -> Column:
    """By the stated rates, which the standard prefers; else by each sample's own stamp."""
    if config.timestamp_critical or not all(rate > 0 for rate, _ in config.sample_rates):
        return stamps.map(partial(np.multiply, config.time_base * config.timemult), float)
    runs, first, last_time = [], 0, -1 / config.sample_rates[0][0]
    for rate, end in config.sample_rates:
        runs.append((first, last_time + 1 / rate, 1 / rate))
        end = min(max(end, first), len(stamps))
        first, last_time = end, last_time + (end - first) / rate
    return Column.in_runs(len(stamps), runs)


def _timed(
    channels: list[Channel], seconds: Column, config: Any, text: str, reading: Reading
) -> Track:
    start = config.start_timestamp
    if 1 < start.year < 100:
        start = start.replace(year=start.year + (1900 if start.year > 68 else 2000))
    if not 1970 < start.year < 2200:
        reading.note("it has no start time: times are counted from zero")
        return Track(channels, seconds, "s")
    origin = np.datetime64(start, "ns")
    if zone := _ZONE.search(text):
        minutes = int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0))
        origin = np.datetime64(start - timedelta(minutes=minutes), "ns")
    return Track(channels, seconds.dated(origin), local=zone is None)
