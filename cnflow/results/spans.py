"""Sets of times, each a sorted list of closed intervals that do not touch."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from cnflow.results.layout import Tick

Span = tuple[Tick, Tick]


def after(time: Tick) -> Tick:
    """The next time there is, which turns a closed end into an open one."""
    return time + 1 if isinstance(time, int) else math.nextafter(time, math.inf)


def before(time: Tick) -> Tick:
    return time - 1 if isinstance(time, int) else math.nextafter(time, -math.inf)


def united(spans: Iterable[Span]) -> list[Span]:
    union: list[Span] = []
    for low, high in sorted(spans):
        if union and low <= union[-1][1]:
            union[-1] = (union[-1][0], max(high, union[-1][1]))
        else:
            union.append((low, high))
    return union


def length(spans: Iterable[Span]) -> Tick:
    return sum(high - low for low, high in spans)


def widened(spans: Iterable[Span], by: Tick) -> list[Span]:
    return united((low - by, high + by) for low, high in spans)


def clipped(spans: Iterable[Span], low: Tick, high: Tick) -> list[Span]:
    """The parts from `low` up to, but not starting at, `high`."""
    if high <= low:
        return []
    return [(max(a, low), min(b, high)) for a, b in spans if a < high and b >= low]


def without(spans: Iterable[Span], holes: Sequence[Span]) -> list[Span]:
    rest = []
    for low, high in spans:
        for hole_low, hole_high in holes:
            if hole_low > high:
                break
            if hole_high >= low:
                if hole_low > low:
                    rest.append((low, hole_low))
                low = hole_high
                if low >= high:
                    low = np.inf
        if low <= high:
            rest.append((low, high))
    return rest


def common(spans: Iterable[Span], others: Sequence[Span]) -> list[Span]:
    both = ((max(a, low), min(b, high)) for a, b in spans for low, high in others)
    return united((low, high) for low, high in both if low <= high)


def distance(times: np.ndarray, spans: Sequence[Span]) -> np.ndarray:
    """From each time to the nearest span: 0 inside one, and infinite if there is none."""
    if not spans:
        return np.full(len(times), np.inf)
    lows, highs = (np.array(ends) for ends in zip(*spans, strict=True))
    later = np.searchsorted(lows, times, "right")
    since = np.where(later > 0, times - highs[later - 1], np.inf)
    until = np.where(later < len(lows), lows[later % len(lows)] - times, np.inf)
    return np.maximum(np.minimum(since, until), 0)
