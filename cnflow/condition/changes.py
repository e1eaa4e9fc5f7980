"""One feature's changes: the one that stands at the record's end, and those that are over."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from cnflow.condition.courses import FEWEST_AFTER, Course, binned, fitted
from cnflow.condition.evidence import against_past, against_wander, has_roughened
from cnflow.condition.noise import tamed

RUN_IN, RETURN = "run-in", "return"
FEWEST = 20  # values in which a drift can be told
EVIDENCE, _BEYOND_PAST = 18.0, 9.0
_LEAST_SCATTERS, _LEAST_SHARE = 1.5, 0.15  # a change must reach one of these, and be resolved
_START_UP = 0.1  # of the record: a change that is over by then is a run-in
_SETTLING = 0.4  # and so is one that begins by then, and has settled by this share
_OF_RUN_IN = 0.05
_MOST_EPISODES = 6


class Series(NamedTuple):
    """A feature's valid values, and the rows of the table that they are in."""

    rows: np.ndarray
    y: np.ndarray
    resolution: float = 0.0
    within: float = 0.0  # the scatter of single samples about a window's mean
    only_rises: bool = False  # a fall is no concern, as of a vibration
    start_up: float = 0.0  # the size of a run-in that has been cut off

    @property
    def present(self) -> float:
        return float(np.median(self.y[-FEWEST:])) if len(self.y) else np.nan

    def take(self, chosen: slice | np.ndarray) -> "Series":
        return self._replace(rows=self.rows[chosen], y=self.y[chosen])


class Change(NamedTuple):
    series: Series  # as it was fitted
    course: Course
    evidence: float
    ended: int | None = None  # the row at which it went back

    @property
    def scatter(self) -> float:
        """Of single samples or cycles. What has come a long way at first settles less exactly."""
        run_in = max(abs(self.course.run_in[0]), self.series.start_up)
        return math.hypot(self.course.scatter, self.series.within, _OF_RUN_IN * run_in)

    def row(self, at: float | np.ndarray) -> np.ndarray:
        """The table's row for a place in the series. Later values come at the recent pace."""
        rows, last = self.series.rows, len(self.series.rows) - 1
        pace = (rows[-1] - rows[last // 2]) / (last - last // 2)
        return np.interp(at, np.arange(last + 1), rows) + pace * np.maximum(at - last, 0)


class History(NamedTuple):
    """What a feature has done."""

    best: Change  # the course that fits best, once the episodes are left out
    active: Change | None
    episodes: list[Change]
    run_in: Change  # of size 0 if there is none


def is_quiet(series: Series) -> bool:
    """Whether it is plainly too steady for any change, which saves fitting it."""
    y, steps = series.y, np.abs(np.diff(series.y))
    least = max(math.hypot(np.median(steps), series.within) / 2, series.resolution)
    if abs(y.mean()) > least:
        least = min(least, max(_LEAST_SHARE / 2 * abs(y.mean()), series.resolution))
    levels = binned(y, min(len(y) // FEWEST_AFTER, 32))
    return bool(np.ptp(levels) < least and abs(np.median(y[-FEWEST_AFTER:]) - y.mean()) < 2 * least)


def history(series: Series) -> History:
    series = series._replace(y=tamed(series.y, series.resolution))
    episodes, mended, stayed = [], np.zeros(len(series.y), bool), np.zeros(len(series.y), bool)
    for top, back in _excursions(series):
        before = series.take(np.flatnonzero(~(mended | stayed)[:top]))
        if len(before.y) >= FEWEST and (found := _undone(before, series.take(slice(back, None)))):
            episodes.append(found)
            course, first = found.course, found.row(found.course.onset - 2 * found.course.onset_sd)
            # Wear that is put right at once is a repair. Other excursions may be a habit.
            repaired = (
                course.kind in ("steady", "quickening") and back - top < (top - course.onset) / 4
            )
            (mended if repaired else stayed)[np.searchsorted(series.rows, first) : back] = True
    habit = np.sum(np.diff(stayed, prepend=False) & stayed) > 1
    past = series.take(~mended if habit else ~(mended | stayed))
    rest = series.take(~(mended | stayed))
    best = judged(rest if len(rest.y) >= FEWEST else series)
    if _is_start_up(best) and len(rest.y) - best.course.end >= FEWEST:
        settled, size = int(best.course.end) + 1, best.course.size - best.course.run_in[0]
        started = _as_run_in(best, size, settled)
        rest = rest.take(slice(settled, None))._replace(start_up=abs(size))
        best, past = judged(rest), past.take(past.rows >= rest.rows[0])
    else:
        decay = np.abs(best.course.run_in)
        shown = against_wander(best.series.y, decay, best.course.shape) if decay[0] else 0
        size = -best.course.run_in[0] * (shown >= EVIDENCE)
        started = _as_run_in(best, size, np.sum(decay > decay[0] / 20))
    if is_plain(best) and _has_returned(best):
        back, course = int(best.course.end) + 1, best.course._replace(kind=RETURN)
        episodes.append(best._replace(course=course, ended=int(best.row(back))))
        rest = best.series.take(slice(back, None))
        best, past = judged(rest, may_run_in=False), past.take(past.rows >= rest.rows[0])
    change = best
    # After a mixed past, a late change shows only beside what came just before it.
    while not (is_plain(change) and stands(change, past)):
        if (count := len(change.series.y) // 4) < 3 * FEWEST:
            return History(best, None, episodes, started)
        change = judged(rest.take(slice(-count, None)), may_run_in=False)
    return History(best, change, episodes, started)


def _is_start_up(change: Change) -> bool:
    course, count = change.course, len(change.series.y)
    early = course.onset < max(_START_UP * count, FEWEST / 2) and course.end < _SETTLING * count
    return early and abs(course.size) > _LEAST_SCATTERS * course.scatter


def _has_returned(change: Change) -> bool:
    """Whether it has led back to the level of the start, and of most of the record.

    The change that it undid came too early to be found.
    """
    y, course = change.series.y, change.course
    first = max(len(y) // 50, FEWEST_AFTER)
    is_near = np.abs(y - course.before - course.size) < abs(course.size) / 3
    is_over = not course.rate and first < course.onset and course.end + FEWEST < len(y)
    return bool(is_over and is_near[:first].all() and is_near.mean() > 0.5)


def _as_run_in(change: Change, size: float, end: int) -> Change:
    course = change.course._replace(kind=RUN_IN, onset=0, onset_sd=0, rate=0, rate_sd=0, size=size)
    course = course._replace(before=course.before + course.run_in[0], run_in=0 * course.run_in)
    return change._replace(course=course, ended=int(change.row(end)))


def judged(series: Series, may_run_in: bool = True) -> Change:
    course = fitted(series.y, series.resolution, may_run_in)
    return Change(series, course, against_wander(series.y, course.shape, course.run_in))


def is_plain(change: Change, least_evidence: float = EVIDENCE) -> bool:
    """Whether it is large enough to matter, and beyond chance."""
    series, course = change.series, change.course
    least = _LEAST_SCATTERS * change.scatter
    if abs(course.before) > change.scatter / 2:
        least = min(least, _LEAST_SHARE * abs(course.before))
    size = course.size if series.only_rises else abs(course.size)
    return size > max(least, 2 * series.resolution) and (
        change.evidence >= least_evidence
        or against_past(series.y, course) >= _BEYOND_PAST
        or (
            course.size > max(course.before, 3 * change.scatter) and has_roughened(series.y, course)
        )
    )


def stands(change: Change, past: Series) -> bool:
    """Whether the feature now lies beyond all its past, in which it may swing with the shift."""
    series, course = change.series, change.course
    sign, y = np.sign(course.size), series.y - course.run_in
    if _is_start_up(change) and len(y) >= len(past.y) / 2:
        return False
    # What looks like a run-in that a step undoes is a fault that has been put right.
    since_start = np.median(series.y[-FEWEST:]) - np.median(series.y[:FEWEST])
    if not course.rate and abs(since_start) < abs(course.size) / 4 < sign * course.run_in[0]:
        return False
    # A change that rests on the last few values must show in nearly all of them, or they are odd.
    lowest = np.sort(sign * (y[-FEWEST_AFTER:] - course.before))[1]
    if lowest < max(abs(course.size) / 4, _LEAST_SCATTERS * course.scatter):
        older = (each[:-FEWEST_AFTER] for each in (series.y, course.shape, course.run_in))
        if against_wander(*older) < 0.75 * min(change.evidence, EVIDENCE):
            return False
    earlier = past.y - np.interp(past.rows, series.rows, course.run_in)
    earlier = earlier[past.rows < change.row(course.onset)]
    window = max(int(len(y) - course.onset) // 10, FEWEST_AFTER)
    furthest = sign * course.before
    if len(earlier) >= 2 * FEWEST_AFTER:
        length = max(min(window, len(earlier) // 4), FEWEST_AFTER)
        levels = np.convolve(sign * earlier, np.full(length, 1 / length), "valid")
        furthest = levels[int(_START_UP * len(levels)) :].max()
    return bool(sign * y[-window:].mean() - furthest > 0.25 * abs(course.size))


def _excursions(series: Series) -> list[tuple[int, int]]:
    """The largest ones in order of time: where each turns, and where it is back."""
    y, found = series.y, []
    smooth = uniform_filter1d(y, max(len(y) // 100, FEWEST_AFTER), mode="nearest")
    noise = np.hypot(np.median(np.abs(np.diff(y))), series.within)
    least = max(2 * noise, 2 * series.resolution, np.ptp(smooth) / 8)
    for sign in (1,) if series.only_rises else (1, -1):
        peaks, about = find_peaks(sign * smooth, prominence=least)
        for peak, height in zip(peaks, about["prominences"], strict=True):
            fallen = sign * (smooth[peak] - smooth[peak:]) / height
            back = int(np.argmax(fallen > 0.8))
            top = np.flatnonzero(fallen[:back] < 0.25)[-1]
            if peak + back <= len(y) - FEWEST_AFTER:
                found.append((height, int(peak + top), int(peak + back)))
    return sorted(each[1:] for each in sorted(found)[-_MOST_EPISODES:])


def _undone(before: Series, after: Series) -> Change | None:
    """The change that stands at the end of `before`, if `after` begins without it."""
    change = judged(before)
    left = np.median(after.y[: max(len(after.y) // 10, FEWEST_AFTER)]) - change.course.before
    if is_plain(change) and stands(change, before) and left / change.course.size < 1 / 3:
        return change._replace(ended=int(after.rows[0]))
    return None
