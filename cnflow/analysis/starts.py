"""The starts of a record's cycles: found with no help, read off a channel, or given as times."""

from typing import Any

import numpy as np
import pandas as pd

from cnflow.analysis.curves import curve_of
from cnflow.channels.record import PIECE, Record
from cnflow.channels.samples import elapsed, kind_of_time
from cnflow.cycling.cutter import Cutter
from cnflow.errors import InputError, OptionError

_OVERLAP, _PIECE_CYCLES = 3, 30  # cycles
_NEAR = 4  # of a marker's frames: two pieces' marks that are closer are the same
_MOST_STATES = 64


def marked_starts(record: Record, cutter: Cutter) -> np.ndarray:
    """As the cutter has them, so the first may lie before the record."""
    first, last = record.bounds()
    if not last > first:
        return np.zeros(0)
    cycle = int(min(record.size * cutter.length / (last - first), record.size)) + 1
    size, overlap = max(PIECE // 2, _PIECE_CYCLES * cycle), max(PIECE // 64, _OVERLAP * cycle)
    size = record.size if record.size <= PIECE else size
    starts, near = np.zeros(0), _NEAR * cutter.marker.width
    for at in range(0, record.size, size):
        curve = curve_of(record, (max(at - overlap, 0), min(at + size + overlap, record.size)))
        if curve is None or not len(own := cutter.starts(curve)):
            continue
        # Both pieces see the cycles near their border, and the earlier one's view of them counts.
        low, high = record.time_at(at - overlap // 2), record.time_at(at + size + overlap // 2)
        low = max(low, starts.max(initial=-np.inf) + near)
        starts = np.append(starts, np.unique(own[(own >= low) & (own < min(high, last))]))
    return starts


def counted_starts(record: Record) -> np.ndarray:
    """A counter's changes. A state's departures from 0 if that is its lowest, else its returns."""
    times, values = [np.zeros(0)], [np.zeros(0)]
    latest = np.nan
    for x, y in record.pieces(0, record.size, PIECE):
        changes = np.diff(y, prepend=latest) != 0
        times.append(x[changes])
        values.append(y[changes])
        latest = y[-1] if len(y) else latest
    x, y = np.concatenate(times), np.concatenate(values)
    states = np.unique(y)
    if len(y) > max(record.size / 3, _MOST_STATES):
        raise InputError(
            f"{record.name!r} changes with most samples, so it is no counter or state; "
            "to find the cycles in it, give it as channel, not as starts"
        )
    if len(states) > min(_MOST_STATES, max(len(y) / 2, 2)) or len(y) < 2:
        return np.unique(x[1:])
    return np.unique(x[1:][y[:-1] == 0 if states[0] == 0 else y[1:] == states[0]])


def given_starts(starts: Any, record: Record) -> np.ndarray:
    """Times of the axis's own kind, or text for them, in order."""
    kind = record.origin.dtype.kind
    try:
        values = starts if isinstance(starts, pd.Series | pd.Index) else np.ravel(starts)
        if kind in "mM" and len(values) and values.dtype.kind in "fiub":
            raise TypeError
        if kind == "M":
            dates = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601", utc=True))
            times = dates.tz_convert(None).to_numpy()
        elif kind == "m":
            times = pd.to_timedelta(values).to_numpy()
        else:
            times = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise OptionError(
            f"starts must be {kind_of_time(record.origin.dtype)}, as the data's times are, or the "
            "name of a counter or state channel"
        ) from None
    times = np.sort(times)
    x, (first, last) = elapsed(times, record.origin), record.bounds()
    slack = (last - first) / max(record.size - 1, 1)
    if len(outside := times[~((x >= first - slack) & (x <= last))]):
        ends = record.times(np.array([first, last])) if last >= first else ["nothing"] * 2
        raise InputError(
            f"{len(outside):,} of the starts, such as {outside[0]}, lie outside the record, which "
            f"lasts from {ends[0]} to {ends[1]}; leave them out, or check their zone and units"
        )
    if len(twice := times[1:][np.diff(x) == 0]):
        raise InputError(f"the start {twice[0]} is given twice; give each once")
    return x
