"""National Instruments TDMS."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import IO, Any

import numpy as np
import pyarrow as pa

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.formats.tdms_segments import Head, Segments, scan
from cnflow.readers.infer.time_columns import times_in_text
from cnflow.readers.limits import check_columns
from cnflow.readers.options import NONE, SECONDS_IN
from cnflow.readers.reading import NoSamplesError, Reading, import_extra
from cnflow.readers.spelling.names import is_time_name, split_units
from cnflow.readers.spelling.units import time_unit_of
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.time.numeric import numeric_time
from cnflow.readers.tracks import (
    DATETIME,
    PIECE_SAMPLES,
    UNSET_BEFORE,
    Channel,
    Column,
    Track,
    without_overflow,
)

_TEXTS_AT_ONCE = 2**17
_JITTER = 1.0  # seconds


@dataclass(eq=False)
class _Signal:
    group: str
    name: str
    units: str
    properties: dict[str, Any]
    values: Column
    # The samples at which the waveform's timing was set, each with its properties from there on.
    timings: dict[int, dict[str, Any]] = field(default_factory=dict)
    lacking: int = 0  # samples that an unfinished segment promised
    is_text: bool = False  # its times were
    local: bool = False

    @property
    def is_stamps(self) -> bool:
        return self.is_text or self.values.dtype.kind == "M"


def read_tdms(reading: Reading) -> list[Track]:
    nptdms = import_extra("nptdms", "tdms")
    # Given a stream, the library ignores an index file, which may be out of date.
    with reading.path.open("rb") as file:
        segments = scan(file)
        if segments.whole_end < segments.end and _has_text(nptdms, Head(file, segments.end)):
            segments.end = segments.whole_end  # the library cannot read a part of such a segment
        file.seek(0)
        if not segments.end:
            raise NoSamplesError("its first segment is unfinished; wait until it is written")
        with nptdms.TdmsFile.open(Head(file, segments.end)) as tdms:
            check_columns(sum(len(group.channels()) for group in tdms.groups()))
            statuses = tdms.file_status.channel_statuses or {}
            signals, skipped = [], []
            for group in tdms.groups():
                channels = [each for each in group.channels() if len(each)]
                stamps = _from_text(channels, group, reading)
                timing = stamps.name.split("+") if stamps else []
                for each in channels:
                    if each.dtype.kind in "fiubM":
                        signals.append(_signal(each, group, segments, file, reading))
                    elif stamps and each.name == timing[0]:
                        signals.append(stamps)
                    else:
                        skipped += [each.name] * (each.name not in timing)
                        continue
                    if status := statuses.get(each.path):
                        signals[-1].lacking = status.expected_length - status.read_length
    if skipped:
        reading.note(f"skipped, as not measurements: {listed(skipped)}")
    if not segments.is_finished:
        reading.note("it is still being written, or was cut short: read as far as it goes")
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
        _even_out(own)
        clocks = _clocks(own, reading)
        for signal in own:
            if signal.is_stamps or signal in clocks.values():
                continue
            clock = clocks.get(len(signal.values))
            key = id(clock) if clock else (len(signal.values), _runs(signal))
            if key not in tracks:
                tracks[key] = _track(signal, clock, reading)
            name = signal.name if uses[signal.name] == 1 else f"{signal.group}.{signal.name}"
            tracks[key].channels.append(Channel(name, signal.values, {"units": signal.units}))
    return list(tracks.values())


def _even_out(signals: list[_Signal]) -> None:
    """Cut channels to the length of their time channel, or it to theirs, in an unfinished file."""
    fellows = defaultdict(list)
    for signal in signals:
        fellows[len(signal.values) + signal.lacking].append(signal)
    for own in fellows.values():
        if any(each.values.dtype.kind == "M" or is_time_name(each.name) for each in own):
            shape = (min(len(each.values) for each in own),)
            for each in own:
                each.values = replace(each.values, shape=shape)


def _has_text(nptdms: Any, file: Head) -> bool:
    groups = nptdms.TdmsFile.read_metadata(file).groups()
    return any(each.dtype.kind in "OU" for group in groups for each in group.channels())


def _from_text(channels: list[Any], group: Any, reading: Reading) -> _Signal | None:
    """The times among a group's channels of text: stamps, or a date and a clock reading."""
    # Text is coarse, and so yields to timestamps and to waveforms that know their start.
    if reading.options.time is None and any(
        each.dtype.kind == "M" or _waveform(group.properties | each.properties)[0] is not None
        for each in channels
    ):
        return None
    channels = [each for each in channels if each.dtype.kind in "OU"]
    length = max(map(len, channels), default=0)
    channels = [each for each in channels if len(each) == length]
    names = [each.name for each in channels]
    asked = reading.options.time
    if not channels or reading.options.rate or (asked and not set(asked.split("+")) <= set(names)):
        return None
    pieces = (
        pa.table(
            [pa.array(c[start : start + _TEXTS_AT_ONCE], pa.string()) for c in channels], names
        )
        for start in range(0, length, _TEXTS_AT_ONCE)
    )
    if (found := times_in_text(pieces, reading)) is None:
        return None
    name, (times, units, local) = found
    return _Signal(channels[0].group_name, name, units, {}, times, is_text=True, local=local)


def _pieces(channel: Any, file: IO[bytes], starts: list[tuple[int, int]]) -> Iterator[np.ndarray]:
    """The file's chunks, joined if small and cut if large. The library reads only whole ones.

    `starts` is given each chunk's place in the file, and the number of its first sample.
    """
    dtype = DATETIME if channel.dtype.kind == "M" else channel.dtype.newbyteorder("=")
    waiting, count = [], 0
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


def _signal(
    channel: Any, group: Any, segments: Segments, file: IO[bytes], reading: Reading
) -> _Signal:
    values, overflows, chunks = GrowingColumn(reading.spool), 0, list[tuple[int, int]]()
    for piece in _pieces(channel, file, chunks):
        block, count = without_overflow(piece)
        values.append(block)
        overflows += count
    if overflows:
        reading.note(f"{counted(overflows, 'overflow value')} in {channel.name!r}: missing")
    properties = {**group.properties, **channel.properties}
    keys = ("unit_string", "NI_UnitDescription", "Unit", "unit", "Units", "units")
    units = next(
        (str(properties[k]) for k in keys if properties.get(k)), split_units(channel.name)[1]
    )
    # The library keeps only the last value of each property, which is that of the last run.
    changes = segments.timings.get(channel.path) or segments.timings.get(group.path, {})
    current = dict(properties)
    for timing in reversed(changes.values()):
        current |= timing
    timings, sample = {0: current}, 0
    for position, timing in changes.items():
        if (chunk := bisect_left(chunks, (position, 0))) < len(chunks):  # else it closes the run
            sample = chunks[chunk][1]
        timings[sample] = current = current | timing
    return _Signal(channel.group_name, channel.name, units, properties, values.column(), timings)


def _is_asked(signal: _Signal, asked: str | None) -> bool:
    return asked in (signal.name, f"{signal.group}.{signal.name}")


def _clocks(signals: list[_Signal], reading: Reading) -> dict[int, _Signal]:
    """A group's time channels, by their length."""
    asked = reading.options.time
    if asked is not None:
        return {len(each.values): each for each in signals if _is_asked(each, asked)}
    found = [each for each in signals if each.is_stamps or _is_elapsed(each)]
    clocks: dict[int, _Signal] = {}
    for each in sorted(found, key=lambda each: (each.is_text, not each.is_stamps)):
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


def _waveform(properties: dict[str, Any]) -> tuple[Any, float, float, str]:
    """The start (None if unset), the offset from it, the step, and the units of those two."""
    start, step = properties.get("wf_start_time"), float(properties.get("wf_increment") or 0)
    is_set = isinstance(start, np.datetime64) and start >= UNSET_BEFORE
    offset, units = float(properties.get("wf_start_offset") or 0), properties.get("wf_xunit_string")
    units = time_unit_of(str(units or "s")) or str(units)
    return start if is_set else None, offset, step if 0 < step < np.inf else 0, units


def _runs(signal: _Signal) -> tuple[tuple[Any, ...], ...]:
    """The first sample of each run, with its waveform."""
    runs: list[tuple[Any, ...]] = []
    for sample, properties in signal.timings.items():
        if sample < len(signal.values) and (not runs or runs[-1][1:] != _waveform(properties)):
            runs.append((sample, *_waveform(properties)))
    return tuple(runs)


def _track(signal: _Signal, clock: _Signal | None, reading: Reading) -> Track:
    if clock is not None and clock.is_stamps:
        return Track([], clock.values, clock.units, clock.local)  # TDMS's own timestamps are UTC
    if clock is not None:
        return Track([], *numeric_time(clock.values, clock.name, clock.units, reading))
    runs = _runs(signal)
    if not runs or not all(step for _, _, _, step, _ in runs):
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
    times = Column.in_runs(len(signal.values), lines)
    if not dated:
        reading.note("the waveforms have no start time: times are counted from zero")
        return Track([], times, str(units))
    return Track([], times.dated(origin, SECONDS_IN[units]))
