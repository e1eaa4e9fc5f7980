"""National Instruments TDMS."""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.options import NONE, SECONDS_IN
from cnflow.readers.reading import Reading, check_columns, import_extra
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.tables.names import is_time_name, split_units, time_unit_of
from cnflow.readers.time.numeric import numeric_time
from cnflow.readers.tracks import (
    DATETIME,
    PIECE_SAMPLES,
    Channel,
    Column,
    Track,
    after,
    without_overflow,
)

_LEAD_IN = 28  # bytes before each segment
_BIG_ENDIAN = 1 << 6
_UNSET_BEFORE = np.datetime64("1971-01-01")  # an unset start is 1904, or 1970 plus an offset


@dataclass
class _Signal:
    group: str
    name: str
    units: str
    properties: dict[str, Any]
    values: Column


def read_tdms(reading: Reading) -> list[Track]:
    nptdms = import_extra("nptdms", "tdms")
    # Given a stream, the library ignores an index file, which may be out of date.
    with reading.path.open("rb") as file:
        _check_complete(file)
        with nptdms.TdmsFile.open(file) as tdms:
            channels = [each for group in tdms.groups() for each in group.channels() if len(each)]
            check_columns(len(channels))
            if text := [each.name for each in channels if each.dtype.kind not in "fiubM"]:
                reading.note(f"skipped, as not measurements: {listed(text)}")
            signals = [
                _signal(each, tdms[each.group_name].properties, reading)
                for each in channels
                if each.dtype.kind in "fiubM"
            ]
    groups: dict[str, list[_Signal]] = {}
    for signal in signals:
        groups.setdefault(signal.group, []).append(signal)
    asked = reading.options.time
    if asked not in (None, NONE) and not any(_is_asked(each, asked) for each in signals):
        raise InputError(
            f"time is {asked!r}, but the channels are {listed(s.name for s in signals)}"
        )
    uses = Counter(signal.name for signal in signals)
    tracks: dict[Any, Track] = {}
    for own in groups.values():
        clocks = _clocks(own, reading)
        for signal in own:
            if signal.values.dtype.kind == "M" or any(signal is each for each in clocks.values()):
                continue
            clock = clocks.get(len(signal.values))
            key = id(clock) if clock else (len(signal.values), _waveform(signal))
            if key not in tracks:
                tracks[key] = _track(signal, clock, reading)
            name = signal.name if uses[signal.name] == 1 else f"{signal.group}.{signal.name}"
            tracks[key].channels.append(Channel(name, signal.values, {"units": signal.units}))
    return list(tracks.values())


def _check_complete(file: IO[bytes]) -> None:
    """The library reads what there is of a cut file, with only a logged warning."""
    size, position = file.seek(0, 2), 0
    while position < size:
        file.seek(position)
        lead_in = file.read(_LEAD_IN)
        if len(lead_in) < _LEAD_IN or not lead_in.startswith(b"TDSm"):
            break
        order = ">" if lead_in[4] & _BIG_ENDIAN else "<"
        position += _LEAD_IN + struct.unpack_from(f"{order}Q", lead_in, 12)[0]
    if position != size:
        raise InputError(
            "its last segment is unfinished; wait until it is written, or copy it again"
        )
    file.seek(0)


def _pieces(channel: Any) -> Iterator[np.ndarray]:
    """The file's chunks, joined if small and cut if large. The library reads only whole ones."""
    dtype = DATETIME if channel.dtype.kind == "M" else channel.dtype.newbyteorder("=")
    waiting, count = [], 0
    for chunk in channel.data_chunks():
        values = chunk[:]
        for start in range(0, len(values), PIECE_SAMPLES):
            waiting.append(values[start : start + PIECE_SAMPLES])
            count += len(waiting[-1])
            if count >= PIECE_SAMPLES:
                yield np.concatenate(waiting, dtype=dtype)
                waiting, count = [], 0
    if waiting:
        yield np.concatenate(waiting, dtype=dtype)


def _signal(channel: Any, inherited: dict[str, Any], reading: Reading) -> _Signal:
    values, overflows = GrowingColumn(reading.spool), 0
    for piece in _pieces(channel):
        block, count = without_overflow(piece)
        values.append(block)
        overflows += count
    if overflows:
        reading.note(f"{counted(overflows, 'overflow value')} in {channel.name!r}: missing")
    properties = {**inherited, **channel.properties}
    keys = ("unit_string", "NI_UnitDescription", "Unit", "unit", "Units", "units")
    units = next(
        (str(properties[k]) for k in keys if properties.get(k)), split_units(channel.name)[1]
    )
    return _Signal(channel.group_name, channel.name, units, properties, values.column())


def _is_asked(signal: _Signal, asked: str | None) -> bool:
    return asked in (signal.name, f"{signal.group}.{signal.name}")


def _clocks(signals: list[_Signal], reading: Reading) -> dict[int, _Signal]:
    """A group's time channels, by their length."""
    asked = reading.options.time
    if asked is not None:
        return {len(each.values): each for each in signals if _is_asked(each, asked)}
    dated = [each for each in signals if each.values.dtype.kind == "M"]
    clocks: dict[int, _Signal] = {}
    for each in dated + [each for each in signals if _is_elapsed(each)]:
        if sum(len(other.values) == len(each.values) for other in signals) > 1:
            clocks.setdefault(len(each.values), each)
    for each in clocks.values():
        reading.note(f"time is taken from {each.name!r}")
    return clocks


def _is_elapsed(signal: _Signal) -> bool:
    if signal.values.dtype.kind not in "fiu" or not is_time_name(signal.name):
        return False
    head = signal.values.read(0, min(len(signal.values), 1000))
    return bool(np.all(head[1:] >= head[:-1]) and head[-1] > head[0])


def _waveform(signal: _Signal) -> tuple[Any, float, float, str] | None:
    """The start (None if unset), the offset from it, the step, and the units of those two."""
    properties = signal.properties
    step = float(properties.get("wf_increment") or 0)
    if not 0 < step < np.inf:
        return None
    start = properties.get("wf_start_time")
    is_set = isinstance(start, np.datetime64) and start >= _UNSET_BEFORE
    offset, units = float(properties.get("wf_start_offset") or 0), properties.get("wf_xunit_string")
    return start if is_set else None, offset, step, time_unit_of(str(units or "s")) or str(units)


def _track(signal: _Signal, clock: _Signal | None, reading: Reading) -> Track:
    if clock is not None and clock.values.dtype.kind == "M":
        return Track([], clock.values)  # TDMS timestamps are UTC
    if clock is not None:
        return Track([], *numeric_time(clock.values, clock.name, clock.units, reading))
    if (waveform := _waveform(signal)) is None:
        return Track([])
    start, offset, step, units = waveform
    units = reading.options.time_unit if reading.options.time_unit in SECONDS_IN else units
    if start is None or units not in SECONDS_IN:
        reading.note("the waveforms have no start time: times are counted from zero")
        return Track([], Column.evenly_spaced(len(signal.values), offset, step), str(units))
    first = after(start, np.array([offset * SECONDS_IN[units]]), 10**9)[0]
    return Track([], Column.evenly_spaced(len(signal.values), first, step * SECONDS_IN[units]))
