"""Settle a track's time axis: UTC, oldest first, and never running backwards.

Times are looked at piece by piece, and each repair wraps the columns instead of copying them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from cnflow.errors import InputError
from cnflow.phrases import counted, listed
from cnflow.readers.options import NONE, how_to_give
from cnflow.readers.reading import Reading
from cnflow.readers.time.zones import to_utc
from cnflow.readers.tracks import Column, Track, able_to_miss, runs_of

SORTABLE_SAMPLES = 2**23  # sorting needs the whole axis in memory
# Sorting a misplaced row or block cuts the file in at most three places. Sorting a stretch that
# the clock ran through twice cuts it at every row, and would interleave two signals.
_CUTS_PER_STEP = 3
_RESTART_WITHIN = 0.02  # elapsed time that falls back into this first share of its span restarts
_SETTINGS_SHARE = 0.05  # undated channels this much shorter than the rest are settings or results
_FEW_ROWS = 5  # so many may share the first second of a file that has just begun
_MOST_MASKED = 0.4  # beyond this share of the rows, the column is not one clock


@dataclass
class _Survey:
    forward: int = 0
    repeated: int = 0
    backward: int = 0
    invalid: int = 0


def settle(track: Track, reading: Reading) -> tuple[Track, list[list[Any]]]:
    """The track in time order, and the pairs of times between which its clock stepped back."""
    options = reading.options
    if options.rate is not None:
        time = Column.evenly_spaced(len(track), 1 / options.rate)
        return replace(track, time=time, time_units="s"), []
    if track.time is None or options.time == NONE:
        reading.note(
            f"no times: samples are numbered; give {how_to_give('rate', 'HZ')} for seconds"
        )
        return replace(track, time=None), []
    survey = _survey(track.time)
    if survey.invalid == len(track):
        raise InputError(
            f"it has no valid time; choose other times with {how_to_give('time', 'NAME')}"
        )
    if survey.backward > 2 * survey.forward:
        reading.note("the newest row comes first: the rows were reversed")
        track = _rearranged(track, _reversed)
        survey.backward, survey.forward = survey.forward, survey.backward
    if track.local and reading.zone is not None:
        if options.timezone is None:
            reading.note(f"the title says times are in {reading.zone}; timezone overrides that")
        time = to_utc(_times(track), reading.zone, reading.is_second_pass)
        track = replace(track, time=time, local=False)
        survey = _survey(_times(track))
    elif track.local:
        reading.note(
            f"times carry no zone, and are kept; {how_to_give('timezone', 'NAME')} gives UTC"
        )
    if survey.backward and options.clock_steps != "mask":
        track = _reordered(track, survey.backward, reading)
        survey = _survey(_times(track))
    if survey.repeated:
        reading.note(f"{counted(survey.repeated, 'repeated timestamp')}: all rows are kept")
    return _masked(track, reading) if survey.backward or survey.invalid else (track, [])


def check_time_passes(tracks: list[Track], reading: Reading) -> None:
    """Rows that all have one time were timed by the wrong column, or by a part of the right one."""
    if reading.options.rate or reading.options.time == NONE or max(map(len, tracks)) < _FEW_ROWS:
        return
    for track in tracks:
        if track.time is None:
            return
        first = track.time.read(0, 1)[0]
        if track.time.read(len(track) - 1, len(track))[0] != first:
            return
        if any((piece != first).any() for _, piece in track.time.pieces()):
            return
    raise InputError(
        f"all its rows have one time, {shown(first)}; choose other times with "
        f"{how_to_give('time', 'NAME')}, or give {how_to_give('rate', 'HZ')}"
    )


def with_one_kind_of_time(tracks: list[Track], reading: Reading) -> list[Track]:
    """A knot table holds dates or numbers, so a file's tracks must all have one or the other."""
    is_dated = [track.time is not None and track.time.dtype.kind == "M" for track in tracks]
    if len(set(is_dated)) < 2 or reading.options.rate or reading.options.time == NONE:
        return tracks
    dated = list(compress(tracks, is_dated))
    undated = [track for track, flag in zip(tracks, is_dated, strict=True) if not flag]
    if max(map(len, undated)) <= _SETTINGS_SHARE * max(map(len, dated)):
        names = listed(channel.name for track in undated for channel in track.channels)
        reading.note(f"skipped short channels with no dates: {names}")
        return dated
    start = min(_times(track).read(0, 1)[0] for track in dated)
    reading.note(f"some channels have no dates, so the others count seconds from {shown(start)}")
    for track in dated:
        track.time = _times(track).map(partial(_seconds_since, start), float)
        track.time_units, track.local = "s", False
    return tracks


def _seconds_since(start: np.datetime64, times: np.ndarray) -> np.ndarray:
    return (times - start) / np.timedelta64(1, "s")


def shown(time: Any) -> str:
    """A time as messages and summaries print it."""
    if not isinstance(time, np.datetime64):
        return f"{time:.10g}"
    text = str(time.astype("datetime64[ns]"))
    return text.removesuffix("000").removesuffix("000").removesuffix(".000")


def _times(track: Track) -> Column:
    assert track.time is not None
    return track.time


def _survey(time: Column) -> _Survey:
    survey = _Survey()
    last = np.empty(0, time.dtype)
    for _, piece in time.pieces():
        invalid = np.isnan(piece)
        if invalid.any():
            survey.invalid += int(invalid.sum())
            piece = piece[~invalid]
        for times in (np.concatenate([last, piece[:1]]), piece):
            times = times.view(np.int64) if times.dtype.kind == "M" else times  # compares faster
            forward = int(np.count_nonzero(times[1:] > times[:-1]))
            backward = int(np.count_nonzero(times[1:] < times[:-1]))
            survey.forward += forward
            survey.backward += backward
            survey.repeated += len(times[1:]) - forward - backward
        last = piece[-1:] if len(piece) else last
    return survey


def _rearranged(track: Track, reader: Callable[..., np.ndarray]) -> Track:
    channels = [replace(each, values=each.values.through(reader)) for each in track.channels]
    return replace(track, channels=channels, time=_times(track).through(reader))


def _reversed(column: Column, start: int, stop: int, *others: slice) -> np.ndarray:
    return column.read(len(column) - stop, len(column) - start, *others)[::-1]


def _taken(order: np.ndarray, column: Column, start: int, stop: int, *others: slice) -> np.ndarray:
    rows = order[start:stop]
    return column.read(int(rows.min()), int(rows.max()) + 1, *others)[rows - rows.min()]


def _reordered(track: Track, steps: int, reading: Reading) -> Track:
    """Shift or sort where that is asked for or plainly right; else leave the steps to be masked."""
    asked = reading.options.clock_steps
    if asked == "shift" or (asked is None and _restarts(_times(track))):
        reading.note(f"time starts again {counted(steps, 'time')}: each stretch follows the last")
        return replace(track, time=_shifted(_times(track)))
    if asked is None and len(track) > SORTABLE_SAMPLES:
        return track
    times = _times(track).whole()
    if asked is None and (wild := _wild(times)).any():
        times = times.copy()
        times[wild] = "NaT" if times.dtype.kind == "M" else np.nan
        track = replace(track, time=Column.of(times))
    valid = np.flatnonzero(~np.isnan(times))
    steps = int(np.count_nonzero(times[valid][1:] < times[valid][:-1]))
    ranks = np.argsort(times[valid], kind="stable")
    cuts = np.count_nonzero(np.diff(ranks) != 1)
    if not steps or (asked is None and cuts > _CUTS_PER_STEP * steps):
        return track
    order = np.arange(len(times))
    order[valid] = valid[ranks]
    reading.note(f"rows are out of order in {counted(steps, 'place')}: they were sorted by time")
    return _rearranged(track, partial(_taken, order))


def _wild(times: np.ndarray) -> np.ndarray:
    """Lone stamps, as of a clock that was unset for a moment, far outside the record."""
    ranked = np.sort(times[~np.isnan(times)])
    margin = max(1, len(ranked) // 100)
    low, high = ranked[margin], ranked[-1 - margin]
    outside = (times < low - (high - low)) | (times > high + (high - low))
    between = np.r_[False, times[:-2] <= times[2:], False]
    misplaced = np.r_[False, (times[1:-1] < times[:-2]) | (times[1:-1] > times[2:]), False]
    return outside & between & misplaced


def _steps_back(time: Column) -> tuple[np.ndarray, ...]:
    """The row after each step back, the times before and after it, and the usual sample step."""
    found = []
    for rows, before, after in time.steps():
        back, forward = after < before, np.sort((after - before)[after > before])
        found.append((rows[back], before[back], after[back], forward[len(forward) // 2 :][:1]))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _restarts(time: Column) -> bool:
    if time.dtype.kind == "M":
        return False
    _, before, after, usual = _steps_back(time)
    first = np.fmin(time.read(0, 1)[0], after.min())
    near = max(_RESTART_WITHIN * (before.max() - first), usual.max(initial=0))
    from_zero = abs(first) <= near or first < 0
    return bool(from_zero and np.all(after <= first + near) and np.all(before > first + 2 * near))


def _shifted(time: Column) -> Column:
    rows, before, after, usual = _steps_back(time)
    return shifted(time, rows, before - after + usual[:1].sum())


def shifted(time: Column, rows: np.ndarray, leaps: np.ndarray) -> Column:
    """Later by each of the `leaps`, from its row on."""
    shifts = np.insert(np.cumsum(leaps), 0, 0)
    return time.map(np.add, time.dtype, Column.stepwise(len(time), rows, shifts))


def _masked(track: Track, reading: Reading) -> tuple[Track, list[list[Any]]]:
    """Hold the clock, and blank the values, until time passes the latest stamp so far."""
    time = _times(track)
    runs, held, behind = _rows_behind(time)
    lengths = runs[:, 1] - runs[:, 0]
    steps = [
        [latest, time.read(stop, stop + 1)[0] if stop < len(time) else latest]
        for stop, latest in zip(runs[behind, 1], held[behind], strict=True)
    ]
    masked = int(lengths[behind].sum())
    if masked > _MOST_MASKED * len(time) and reading.options.clock_steps is None:
        raise InputError(
            f"time steps back after {shown(steps[0][0])}, and {masked:,} of {len(time):,} rows "
            f"repeat earlier times; check {how_to_give('time', 'NAME')} and "
            f"{how_to_give('tag', 'NAME')}, or choose "
            + how_to_give("clock_steps", "sort|shift|mask")
        )
    if steps:
        hint = "; for daylight saving, give timezone" * track.local
        reading.note(
            f"the clock steps back {counted(len(steps), 'time')}, first after "
            f"{shown(steps[0][0])}: {counted(masked, 'row')} until it catches up count as "
            f"missing{hint}"
        )
    if not behind.all():
        reading.note(f"{counted(int(lengths[~behind].sum()), 'row')} with no valid time: missing")
    blank = Column.within(len(time), runs)
    channels = [
        replace(each, values=each.values.map(_blanked, able_to_miss(each.values.dtype), blank))
        for each in track.channels
    ]
    floor = Column.stepwise(len(time), runs[:, 0], np.append(time.span()[:1], held))
    return replace(track, channels=channels, time=time.map(np.fmax, time.dtype, floor)), steps


def _rows_behind(time: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Runs of rows with no new time, the latest time before each, and whether it stepped back."""
    held = []

    def with_no_new_time() -> Iterator[np.ndarray]:
        latest = next(p[~np.isnan(p)][:1] for _, p in time.pieces() if not np.isnan(p).all())
        behind = chosen = np.array([False])
        for _, piece in time.pieces():
            latest = np.fmax.accumulate(np.concatenate([latest[-1:], piece]))
            behind = np.append(behind[-1], piece < latest[:-1])
            caught_up = (piece == latest[:-1]) & behind[:-1]
            chosen = np.append(chosen[-1], behind[1:] | caught_up | np.isnan(piece))
            held.append(latest[:-1][chosen[1:] & ~chosen[:-1]])
            yield chosen[1:]

    runs = runs_of(with_no_new_time())
    stepped = np.searchsorted(runs[:, 0], _steps_back(time)[0], side="right") - 1
    return runs, np.concatenate(held), np.isin(np.arange(len(runs)), stepped)


def _blanked(values: np.ndarray, blank: np.ndarray) -> np.ndarray:
    values = values.astype(able_to_miss(values.dtype))
    values[blank] = np.nan
    return values
