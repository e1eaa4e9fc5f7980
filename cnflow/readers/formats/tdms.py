"""National Instruments TDMS."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from typing import IO, Any

import numpy as np
import pyarrow as pa

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.formats.tdms_segments import Head, Segments, scan
from cnflow.readers.infer.time_columns import times_among
from cnflow.readers.limits import check_columns
from cnflow.readers.options import NONE, SECONDS_IN
from cnflow.readers.reading import NoSamplesError, Reading, import_extra
from cnflow.readers.spelling.names import is_time_name, split_units
from cnflow.readers.spelling.units import time_unit_of
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.table import Header, Schema, Table, stated
from cnflow.readers.time.clocks import Axis
from cnflow.readers.tracks import (
    DATETIME,
    PIECE_SAMPLES,
    UNSET_BEFORE,
    Channel,
    Column,
    Track,
    without_overflow,
)

_TIMES_AT_ONCE = 2**20
_JITTER = 1.0  # seconds
_UNITS = ("unit_string", "NI_UnitDescription", "Unit", "unit", "Units", "units")
Starts = list[tuple[int, int]]  # each chunk's place in the file, and the number of its first sample
Runs = tuple[tuple[Any, ...], ...]  # the first sample of each, with its waveform


def read_tdms(reading: Reading) -> list[Track]:
    nptdms = import_extra("nptdms", "tdms")
    # Given a stream, the library ignores an index file, which may be out of date.
    with Head(reading.path) as file:
        segments = scan(file)
        file.size = segments.end
        if segments.whole_end < segments.end and _has_text(nptdms, file):
            file.size = segments.whole_end  # the library cannot read a part of such a segment
        file.seek(0)
        if not file.size:
            raise NoSamplesError("its first segment is unfinished; wait until it is written")
        if not segments.is_finished:
            reading.note("it is still being written, or was cut short: read as far as it goes")
        with nptdms.TdmsFile.open(file) as tdms:
            return _tracks(tdms, segments, file, reading)


def _tracks(tdms: Any, segments: Segments, file: IO[bytes], reading: Reading) -> list[Track]:
    channels = [(group, each) for group in tdms.groups() for each in group.channels() if len(each)]
    check_columns(len(channels))
    statuses, tables = tdms.file_status.channel_statuses or {}, defaultdict(list)
    for group, each in channels:  # by the length that they will have when the file is finished
        status = statuses.get(each.path)
        lacking = status.expected_length - status.read_length if status else 0
        tables[group, len(each) + lacking].append(each)
    clocks = {key: _clock(key[0], own, reading) for key, own in tables.items()}
    if (asked := reading.options.time) not in (None, NONE) and not any(clocks.values()):
        names = listed(each.name for _, each in channels)
        raise InputError(f"time is {asked!r}, but the channels are {names}")
    clock_of = {each: clocks[key] for key, own in tables.items() for each in own}
    uses = Counter(each.name for _, each in channels if each.dtype.kind in "fiubM")
    tracks, skipped = dict[Any, Track](), []
    for group, each in channels:
        if (clock := clock_of[each]) and each.name in clock[0]:
            continue
        if each.dtype.kind not in "fiub":
            skipped.append(each.name)
            continue
        properties = group.properties | each.properties
        values, chunks = _values(each, file, reading)
        timings = segments.timings.get(each.path) or segments.timings.get(group.path, {})
        runs = _runs(properties, timings, chunks)
        if (key := id(clock) if clock else (len(values), runs)) not in tracks:
            tracks[key] = Track([], *clock[1]) if clock else _timed(len(values), runs, reading)
        name = each.name if uses[each.name] == 1 else f"{group.name}.{each.name}"
        values = replace(values, shape=clock[1][0].shape) if clock else values
        tracks[key].channels.append(Channel(name, values, {"units": _units(group, each)}))
    if skipped:
        reading.note(f"skipped, as not measurements: {listed(skipped)}")
    return list(tracks.values())


def _units(group: Any, channel: Any) -> str:
    properties = group.properties | channel.properties
    given = (str(properties[key]) for key in _UNITS if properties.get(key))
    return next(given, split_units(channel.name)[1])


def _has_text(nptdms: Any, file: Head) -> bool:
    groups = nptdms.TdmsFile.read_metadata(file).groups()
    return any(each.dtype.kind in "OU" for group in groups for each in group.channels())


def _clock(group: Any, channels: list[Any], reading: Reading) -> tuple[list[str], Axis] | None:
    """The names of those among channels of one length that hold the times, and the times."""
    length, asked = min(map(len, channels)), reading.options.time
    if asked is not None:
        names = [asked, asked.removeprefix(f"{group.name}."), *asked.split("+")]
        own = [each for name in dict.fromkeys(names) for each in channels if each.name == name]
    else:
        # Text is coarse, and so yields to waveforms that know their start.
        starts = (_waveform(group.properties | each.properties)[0] for each in channels)
        texts = "" if any(start is not None for start in starts) else "OU"
        stamps = [each for each in channels if each.dtype.kind == "M"]
        own = stamps or [each for each in channels if each.dtype.kind in texts or _rises(each)]
    if not own or len(channels) < 2:
        return None

    def pieces() -> Iterator[pa.Table]:
        for start in range(0, length, _TIMES_AT_ONCE):
            parts = (each[start : min(start + _TIMES_AT_ONCE, length)] for each in own)
            yield pa.table(list(map(_as_arrow, parts)), [each.name for each in own])

    header = Header([each.name for each in own], [_units(group, each) for each in own])
    schema = Schema(time=stated(*range(len(own))) if asked else None)
    if (found := times_among(Table(header, pieces, schema), reading)) is None:
        return None
    reading.note(f"time is taken from {listed(names := [own[i].name for i in found[0]])}")
    return names, found[1]


def _rises(channel: Any) -> bool:
    """Unlike a table, a waveform has times without it, so a countdown stays a measurement."""
    is_named = channel.dtype.kind in "fiu" and is_time_name(channel.name)
    return is_named and bool(np.all((head := channel[:1000])[1:] >= head[:-1]))


def _as_arrow(values: np.ndarray) -> pa.Array:
    if values.dtype.kind == "M":  # TDMS's own timestamps are UTC
        return pa.array(values.astype(DATETIME), pa.timestamp("ns", "UTC"))
    return pa.array(values.astype(values.dtype.newbyteorder("=")))


def _pieces(channel: Any, file: IO[bytes], starts: Starts) -> Iterator[np.ndarray]:
    """The file's chunks, joined if small and cut if large. The library reads only whole ones."""
    dtype, waiting, count = channel.dtype.newbyteorder("="), [], 0
    for chunk in channel.data_chunks():
        values = chunk[:]
        starts.append((file.tell() - 1, chunk.offset))
        for start in range(0, len(values), PIECE_SAMPLES):
            waiting.append(values[start : start + PIECE_SAMPLES])
            count += len(waiting[-1])
            if count >= PIECE_SAMPLES:
                yield np.concatenate(waiting, dtype=dtype)
                waiting, count = [], 0
    if waiting:
        yield np.concatenate(waiting, dtype=dtype)


def _values(channel: Any, file: IO[bytes], reading: Reading) -> tuple[Column, Starts]:
    values, overflows, chunks = GrowingColumn(reading.spool), 0, Starts()
    for piece in _pieces(channel, file, chunks):
        block, count = without_overflow(piece)
        values.append(block)
        overflows += count
    if overflows:
        reading.note(f"{counted(overflows, 'overflow value')} in {channel.name!r}: missing")
    return values.column(), chunks


def _waveform(properties: dict[str, Any]) -> tuple[Any, float, float, str]:
    """The start (None if unset), the offset from it, the step, and the units of those two."""
    start, step = properties.get("wf_start_time"), float(properties.get("wf_increment") or 0)
    is_set = isinstance(start, np.datetime64) and start >= UNSET_BEFORE
    offset, units = float(properties.get("wf_start_offset") or 0), properties.get("wf_xunit_string")
    units = time_unit_of(str(units or "s")) or str(units)
    return start if is_set else None, offset, step if 0 < step < np.inf else 0, units


def _runs(last: dict[str, Any], changes: dict[int, dict[str, Any]], chunks: Starts) -> Runs:
    """The library keeps only the `last` value of each property, which is that of the last run."""
    current = dict(last)
    for timing in reversed(changes.values()):
        current |= timing
    waveforms, sample = {0: _waveform(current)}, 0
    for position, timing in changes.items():
        if (chunk := bisect_left(chunks, (position, 0))) < len(chunks):  # else it closes the run
            sample = chunks[chunk][1]
        waveforms[sample] = _waveform(current := current | timing)
    alike = groupby(waveforms, waveforms.__getitem__)
    return tuple((next(samples), *waveform) for waveform, samples in alike)


def _timed(length: int, runs: Runs, reading: Reading) -> Track:
    if not all(step for _, _, _, step, _ in runs):
        return Track([])
    origin, units = runs[0][1], runs[0][-1]
    units = reading.options.time_unit if reading.options.time_unit in SECONDS_IN else units
    dated = origin is not None and units in SECONDS_IN
    lines = [(0, runs[0][2], runs[0][3])]  # each run's first sample, its time, and the step
    for (_, *before), (sample, start, offset, step, _) in pairwise(runs):
        first, time, old_step = lines[-1]
        due = stated = time + (sample - first) * old_step
        if dated and start is not None and [start, offset] != before[:2]:
            stated = (start - origin) / np.timedelta64(1, "s") / SECONDS_IN[units] + offset
        # Software stamps each block a little early or late, while the samples go on evenly.
        if -_JITTER / SECONDS_IN.get(units, 1) < stated - due < old_step / 2:
            stated = due
        if (stated, step) != (due, old_step):
            lines.append((sample, stated, step))
    if len(lines) > 1:
        reading.note(f"it holds {len(lines):,} runs, each timed by its own properties")
    times = Column.in_runs(length, lines)
    if not dated:
        reading.note("the waveforms have no start time: times are counted from zero")
        return Track([], times, str(units))
    return Track([], times.dated(origin, SECONDS_IN[units]))
