"""The detector on one tile of several channels, with missing samples and any kind of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cnflow.channels.angles import unwrapped, wrapped
from cnflow.detector.channel import find_knots, samples_needed
from cnflow.detector.measure import RESULT_TYPE
from cnflow.detector.prepared import Clock
from cnflow.errors import InputError
from cnflow.missing import OVERFLOW
from cnflow.options import DetectOptions

# `tile` is the core_start of the tile that found the knot.
KNOT_TYPE = np.dtype(
    [
        *((name, RESULT_TYPE[name]) for name in RESULT_TYPE.names or ()),
        ("row", "i8"),
        ("tile", "i8"),
    ]
)
SUMMARY_TYPE = np.dtype(
    [("used", "i8"), *((name, "f8") for name in ("low", "high", "start", "end", "noise_sd"))]
)


class Tile(NamedTuple):
    """Sample indices: a core, the halo round it, and how far beyond the core knots are kept."""

    start: int
    core_start: int
    core_stop: int
    stop: int
    margin: int


class Treatment(NamedTuple):
    """How one channel is analysed."""

    options: DetectOptions
    turn: float | None  # a full turn, if it is an angle


class TileResult(NamedTuple):
    tile: Tile
    origin: np.generic  # the time from which `place`, `start` and `end` count
    knots: np.ndarray  # of KNOT_TYPE
    summaries: np.ndarray  # of SUMMARY_TYPE, one for each channel, of the core alone


def detect_tile(
    rows: np.ndarray, times: np.ndarray | None, tile: Tile, treatments: Sequence[Treatment]
) -> TileResult:
    """Analyse each of `rows`; `times` may be None where samples are only numbered."""
    origin, elapsed = elapsed_in(times, tile)
    timed = bool(np.isfinite(elapsed.sum()))
    shared: Clock | None = None
    core = (tile.core_start - tile.start, tile.core_stop - tile.start)
    summaries = np.zeros(len(rows), SUMMARY_TYPE)
    found, found_rows = [np.zeros(0, RESULT_TYPE)], [0]
    lows = highs = np.full(len(rows), np.nan)
    if rows.size:
        lows, highs = rows.min(axis=1), rows.max(axis=1)
    for row, (options, turn) in enumerate(treatments):
        values, x, source = np.ascontiguousarray(rows[row], np.float64), elapsed, None
        low, high = float(lows[row]), float(highs[row])
        first, stop = core
        if not (timed and -OVERFLOW < low <= high < OVERFLOW):
            source = np.flatnonzero((np.abs(values) < OVERFLOW) & np.isfinite(elapsed))
            values, x = values[source], elapsed[source]
            low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
            first, stop = np.searchsorted(source, core)
        noise_sd = 0.0 if low == high else np.nan
        if len(values) >= samples_needed(options.min_support) and low < high:
            if source is None:
                clock = shared = shared or checked_clock(x, None, tile, options)
            else:
                clock = checked_clock(x, source, tile, options)
            knots, noise_sd = find_knots(clock, unwrapped(values, turn), options)
            wrap_levels(knots, values, turn)
            if source is not None:
                knots["sample"] = source[knots["sample"]]
            found.append(knots)
            found_rows.append(row)
        start, end = (x[first], x[stop - 1]) if stop > first else (np.nan, np.nan)
        summaries[row] = (stop - first, low, high, start, end, noise_sd)
    return TileResult(tile, origin, _gather(found, found_rows, tile), summaries)


def wrap_levels(knots: np.ndarray, values: np.ndarray, turn: float | None) -> None:
    """In place. The turns that an angle has made would depend on where its tile begins."""
    if turn is not None:
        steps = knots["order"] == 0
        knots["before"][steps] = wrapped(knots["before"][steps], values, turn)


def elapsed_in(times: np.ndarray | None, tile: Tile) -> tuple[np.generic, np.ndarray]:
    """An origin, and the times from it as floats that have lost no digit to a distant epoch."""
    if times is None:
        return np.float64(0), np.arange(tile.start, tile.stop, dtype=np.float64)
    if times.dtype.kind not in "mM":
        return np.float64(0), np.ascontiguousarray(times, np.float64)
    missing = np.isnat(times)
    if missing.all():
        return times[0] if len(times) else times.dtype.type("NaT"), np.full(len(times), np.nan)
    origin = times[np.argmin(missing)]
    ticks = times.view(np.int64) - origin.view(np.int64)
    elapsed = ticks * (np.ones(1, (origin - origin).dtype) / np.timedelta64(1, "s"))
    elapsed[missing] = np.nan
    return origin, elapsed


def checked_clock(
    x: np.ndarray, source: np.ndarray | None, tile: Tile, options: DetectOptions
) -> Clock:
    steps = np.diff(x)
    if steps.min() < 0:
        backwards = np.argmax(steps < 0) + 1
        sample = tile.start + (backwards if source is None else source[backwards])
        raise InputError(
            f"time runs backwards at sample {sample}; sort the data by time with .sortby(), "
            "or read it with cnflow.open_recording"
        )
    if x[0] == x[-1]:
        raise InputError(
            f"time stands still from sample {tile.start} to {tile.stop - 1}; "
            "give the true times, or drop the coordinate to count samples"
        )
    return Clock.of(x, steps, options.max_support)


def _gather(found: list[np.ndarray], rows: list[int], tile: Tile) -> np.ndarray:
    """All channels' knots that lie in the core or its margin, with the record's indices."""
    results = np.frombuffer(b"".join(each.tobytes() for each in found), RESULT_TYPE)
    knots = np.zeros(len(results), KNOT_TYPE)
    for name in RESULT_TYPE.names or ():
        knots[name] = results[name]
    knots["row"], knots["tile"] = np.repeat(rows, [len(each) for each in found]), tile.core_start
    knots["sample"] += tile.start
    inside = knots["sample"] >= tile.core_start - tile.margin
    return knots[inside & (knots["sample"] < tile.core_stop + tile.margin)]
