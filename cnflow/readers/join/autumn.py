"""A short file may lie wholly in the hour that autumn repeats. In which of the two passes?"""

import filecmp
from collections.abc import Callable
from pathlib import Path

import numpy as np

from cnflow.errors import InputError
from cnflow.readers.locate.files import natural_order
from cnflow.readers.reading import Reading
from cnflow.readers.time.zones import both_passes
from cnflow.readers.tracks import Column, Track

_WRITING_TIME = np.timedelta64(5, "m")  # between a file's last sample and its closing
_MOST_NEIGHBOURS = 150  # two hours of a file a minute, and some


def is_second_pass(
    tracks: list[Track], reading: Reading, read: Callable[[Path], list[Track]]
) -> bool:
    """Told by when it was written, or by an earlier file in its folder with the same times."""
    time = tracks[0].time
    if reading.zone is None or time is None or not tracks[0].local:
        return False
    if np.equal(*both_passes(time.read(0, 1), reading.zone))[0] or (span := _span(tracks)) is None:
        return False
    first_pass, second_pass = both_passes(span, reading.zone)
    if not (second_pass > first_pass).all() or span[1] - span[0] > np.timedelta64(2, "h"):
        return False
    written = np.datetime64(reading.path.stat().st_mtime_ns, "ns")
    if first_pass[1] - _WRITING_TIME < written < second_pass[1] - _WRITING_TIME:
        second = False  # its last sample was yet to be taken, had it been of the second pass
    else:
        second = abs(written - second_pass[1]) <= _WRITING_TIME or _is_repeat(
            tracks, span[0], reading, read
        )
    reading.note(
        f"{reading.path.name!r} lies in the hour that autumn repeats: by when it was written and "
        f"by the files before it, it is of the {'second' if second else 'first'} pass"
    )
    return bool(second)


def _is_repeat(
    tracks: list[Track], start: np.datetime64, reading: Reading, read: Callable[[Path], list[Track]]
) -> bool:
    path = reading.path
    alike = [each for each in path.parent.iterdir() if each.suffix == path.suffix]
    alike.sort(key=lambda each: natural_order(each.name.partition(".")[0] + "\0" + each.name))
    reached = 0
    before: list[np.ndarray] = []  # the files that lead up to the hour: one for each sensor
    for other in alike[: alike.index(path)][::-1][:_MOST_NEIGHBOURS]:
        try:
            own = read(other)
        except (InputError, OSError):
            continue
        if (span := _span(own)) is None or _names(own).isdisjoint(_names(tracks)):
            continue
        if span[0] > start + np.timedelta64(1, "h") or filecmp.cmp(path, other, shallow=False):
            continue
        reached += bool(span[1] > start or span[0] == start)
        if np.equal(*both_passes(span[:1], reading.zone))[0]:
            if before and span[1] <= before[0][0]:
                break
            before.append(span)
    return reached >= max(1, len(before))


def _names(tracks: list[Track]) -> set[str]:
    return {channel.name for track in tracks for channel in track.channels}


def _span(tracks: list[Track]) -> np.ndarray | None:
    """The earliest and the latest wall-clock time."""
    spans = [each.time.span() for each in tracks if each.local and each.time is not None]
    return Column.of(np.concatenate(spans)).span() if spans else None
