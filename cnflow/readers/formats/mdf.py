"""ASAM MDF, versions 3 and 4."""

import struct
from datetime import UTC
from functools import partial
from typing import IO, Any

import numpy as np

from cnflow.errors import InputError
from cnflow.phrases import listed
from cnflow.readers.limits import check_columns, check_unpacked_size
from cnflow.readers.options import NONE, SECONDS_IN, how_to_give
from cnflow.readers.reading import Reading, import_extra
from cnflow.readers.spool import GrowingColumn
from cnflow.readers.tracks import (
    Channel,
    Column,
    Track,
    able_to_miss,
    sharing_times,
    without_overflow,
)

_VALUES_AT_ONCE = 2**22
_FIRST_BLOCK = 64  # bytes into the file
_BLOCK_HEADER = struct.Struct("<2s6xQQ")  # a mark, the length, the number of links
_SYNC_TIME = 1  # other masters count angle, distance or records
_LONGEST_SECONDS = 10 * 365 * 86400  # a measurement that seems longer has mislabelled times
_UNSET_BEFORE = np.datetime64("1981-01-01")


def read_mdf(reading: Reading) -> list[Track]:
    asammdf = import_extra("asammdf", "mdf")
    with reading.path.open("rb") as file:
        _check_complete(file)
        with asammdf.MDF(file, use_display_names=False) as mdf:
            check_columns(sum(len(group.channels) for group in mdf.groups))
            sizes = (
                each.channel_group.cycles_nr
                * max(each.channel_group.samples_byte_nr, len(each.channels))
                for each in mdf.groups
            )
            check_unpacked_size(sum(sizes), reading.path.stat().st_size)
            asked = reading.options.time
            if asked not in (None, NONE) and asked not in mdf.channels_db:
                raise InputError(
                    f"time is {asked!r}, but the channels are {listed(mdf.channels_db)}"
                )
            skipped: list[str] = []
            tracks = [
                _read_group(mdf, index, skipped, reading)
                for index, group in enumerate(mdf.groups)
                if group.channel_group.cycles_nr and group.channels
            ]
    if skipped:
        reading.note(f"skipped, as not measurements: {listed(skipped, 20)}")
    return sharing_times([track for track in tracks if track.channels])


def _check_complete(file: IO[bytes]) -> None:
    """Follow the links between the blocks of version 4: the library skips some that are cut off."""
    identity, size = file.read(_FIRST_BLOCK), file.seek(0, 2)
    if identity.startswith(b"UnFinMF"):
        raise InputError("its logger has not finalised it; wait, or finalise it with its own tool")
    waiting = [_FIRST_BLOCK] if identity[8:9] in (b"4", b"") else []
    seen = {0}  # a link to nothing
    while waiting:
        address = waiting.pop()
        file.seek(min(address, size))
        mark, length, count = _BLOCK_HEADER.unpack(
            file.read(_BLOCK_HEADER.size).ljust(_BLOCK_HEADER.size, b"\xff")
        )
        if mark != b"##" and address + _BLOCK_HEADER.size <= size:
            continue  # a stale link, which the library may never follow
        if address + max(length, _BLOCK_HEADER.size + 8 * count) > size:
            raise InputError("it is cut short; wait until it is written, or copy it again")
        links = set(struct.unpack(f"<{count}Q", file.read(8 * count))) - seen
        seen |= links
        waiting += links
    file.seek(0)


def _read_group(mdf: Any, index: int, skipped: list[str], reading: Reading) -> Track:
    group = mdf.groups[index]
    names = [channel.name for channel in group.channels]
    master = mdf.masters_db.get(index)
    clock = names.index(reading.options.time) if reading.options.time in names else master
    records = group.channel_group.cycles_nr
    columns = {i: GrowingColumn(reading.spool) for i in range(len(names))}
    units = {}
    coded = [i for i, each in enumerate(group.channels) if _only_names(each.conversion)]
    step = max(1, _VALUES_AT_ONCE // len(names))
    for start in range(0, records, step):
        count = min(step, records - start)
        select = partial(mdf.select, record_offset=start, record_count=count, copy_master=False)
        signals = select([(None, index, i) for i in columns])
        if coded:
            codes = select([(None, index, i) for i in coded], raw=True)
            for i, signal in zip(coded, codes, strict=True):
                signals[i] = signal
        for i, signal in enumerate(signals):
            values = _values(signal)
            if values is None:  # a signal may be numbers in one piece and a status word in another
                values = np.full(count, np.nan, np.float32)
            else:
                units[i] = signal.unit
            if len(values) != count:
                raise InputError("it is cut short; wait until it is written, or copy it again")
            columns[i].append(values)
    skipped += [name for i, name in enumerate(names) if i not in units]
    channels = [
        Channel(_name(mdf, index, names[i]), column.column(), {"units": units[i].strip()})
        for i, column in columns.items()
        if i in units and i not in (master, clock)
    ]
    track = Track(channels)
    if clock in units:
        timed = clock != master or getattr(group.channels[clock], "sync_type", 1) == _SYNC_TIME
        counts = columns[clock].column().as_type(float)
        _set_time(track, counts, units[clock] or "s" * timed, mdf.header.start_time, reading)
    return track


def _only_names(conversion: Any) -> bool:
    """Whether it only gives names to numbers, such as gears. The numbers are the signal then."""
    targets = list((getattr(conversion, "referenced_blocks", None) or {}).values())
    return (
        len(targets) > 1
        and all(isinstance(each, bytes) or each is None for each in targets)
        and any(targets)
    )


def _values(signal: Any) -> np.ndarray | None:
    """Physical values, NaN where marked invalid; None for text, arrays and bus frames."""
    values = signal.samples
    if values.dtype.kind not in "fiub" or values.ndim != 1:
        return None
    values = values.astype(values.dtype.newbyteorder("="))
    if (invalid := np.asarray(signal.invalidation_bits)).any():
        values = np.where(invalid, np.nan, values.astype(able_to_miss(values.dtype)))
    return without_overflow(values)[0]


def _name(mdf: Any, index: int, name: str) -> str:
    if len({group for group, _ in mdf.channels_db.get(name, ())}) <= 1:
        return name
    return f"{getattr(mdf.groups[index].channel_group, 'acq_name', '') or f'group{index}'}.{name}"


def _set_time(track: Track, counts: Column, units: str, start: Any, reading: Reading) -> None:
    units = reading.options.time_unit or units
    track.time, track.time_units = counts, units
    origin = np.datetime64((start.astimezone(UTC) if start.tzinfo else start).replace(tzinfo=None))
    if units not in SECONDS_IN or origin < _UNSET_BEFORE:
        return
    last = counts.read(len(counts) - 1, len(counts))[0]
    if abs(last) * SECONDS_IN[units] > _LONGEST_SECONDS:
        reading.note(
            f"times run to {last:.4g} {units}, which is not believable, and are kept as numbers; "
            f"give their real unit with {how_to_give('time_unit', 'ns')}"
        )
        return
    track.time, track.local = counts.dated(origin, SECONDS_IN[units]), start.tzinfo is None
