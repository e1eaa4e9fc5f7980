"""Join two detections so that a knot which both have seen appears exactly once.

Detections on different samples place one knot a little differently, perhaps on either side of
the border between them. So the border is moved, channel by channel, out of the *reach* of every
knot: the stretch in which another detection might put it. Then both agree on which side it is.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cnflow.detector.flags import ACROSS_GAP
from cnflow.plant import spans
from cnflow.plant.spans import Span
from cnflow.results.layout import ANY_CHANNEL, SECOND, Tick, ticks

Cuts = dict[str, Tick]  # a border's place for each channel, and for `ANY_CHANNEL` else

# A reach is a multiple of the knot's own uncertainty, plus a share of its support, since a
# rounded corner moves with the width of its fit, plus two samples.
_REACH_SD, _REACH_SUPPORT, _REACH_SAMPLES = 4, 0.25, 2


def sd_ticks(knots: pd.DataFrame) -> np.ndarray:
    sd = np.nan_to_num(knots["time_sd"].to_numpy(), posinf=0)
    return sd if knots["time"].dtype.kind == "f" else sd * SECOND


def reaches(knots: pd.DataFrame, steps: Mapping[str, float]) -> np.ndarray:
    """How far from its time, in ticks, each knot may be found. `steps` are ticks per sample."""
    support = np.minimum(knots["support_left"], knots["support_right"]).to_numpy()
    step = np.array([steps.get(name, steps[ANY_CHANNEL]) for name in knots["channel_name"]])
    reach = _REACH_SD * sd_ticks(knots) + (_REACH_SUPPORT * support + _REACH_SAMPLES) * step
    return reach if knots["time"].dtype.kind == "f" else reach.astype(np.int64)


def reach_spans(knots: pd.DataFrame, steps: Mapping[str, float]) -> dict[str, list[Span]]:
    """For each channel, the times that are within reach of a knot."""
    times, reach = ticks(knots["time"]), reaches(knots, steps)
    lows, highs = times - reach, times + reach
    return {
        str(name): spans.united(zip(lows[rows].tolist(), highs[rows].tolist(), strict=True))
        for name, rows in knots.groupby("channel_name").indices.items()
    }


def cuts_at(border: Tick, furthest: Tick, knots: pd.DataFrame, steps: Mapping[str, float]) -> Cuts:
    """The first place from `border` on that no knot reaches, but not beyond `furthest`."""
    # However long a gap, any detection puts a change across it in the middle.
    knots = knots.assign(time_sd=knots["time_sd"].mask(across_gap(knots), 0))
    cuts = {ANY_CHANNEL: border}
    for name, reached in reach_spans(knots, steps).items():
        for low, high in reached:
            if low <= border < high:
                cuts[name] = min(high, furthest)
    return cuts


def across_gap(knots: pd.DataFrame) -> pd.Series:
    return knots["quality"] & ACROSS_GAP > 0


def between_cuts(knots: pd.DataFrame, first: Cuts, last: Cuts) -> pd.DataFrame:
    pairs = zip(knots["channel_name"], ticks(knots["time"]).tolist(), strict=True)
    owned = [
        first.get(name, first[ANY_CHANNEL]) <= time < last.get(name, last[ANY_CHANNEL])
        for name, time in pairs
    ]
    return knots[np.array(owned, bool)]


def within(knots: pd.DataFrame, zones: Mapping[str, list[Span]]) -> np.ndarray:
    """Which knots lie in their channel's zones."""
    found, times = np.zeros(len(knots), bool), ticks(knots["time"])
    for name, rows in knots.groupby("channel_name").indices.items():
        found[rows] = spans.inside(times[rows], zones.get(str(name), []))
    return found


def spliced(
    old: pd.DataFrame,
    new: pd.DataFrame,
    zones: Mapping[str, list[Span]],
    unseen: list[Span],
    steps: Mapping[str, float],
) -> pd.DataFrame:
    """The old knots inside the zones, and the new ones outside or at times `unseen` by the old."""
    reached, grown = reach_spans(old, steps), {}
    for name, zone in zones.items():
        on_edge = [span for span in reached.get(name, []) if spans.clipped(zone, *span)]
        grown[name] = spans.without(spans.united([*zone, *on_edge]), unseen)
    return pd.concat([old[within(old, grown)], new[~within(new, grown)]], ignore_index=True)
