"""Find out whether a signal repeats, by trying many markers on every scale of time."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, find_peaks

from cnflow.cycling.curve import Curve, liveliest
from cnflow.cycling.likeness import FEWEST_CYCLES, Likeness, likeness
from cnflow.cycling.markers import (
    Marker,
    Marks,
    Pattern,
    Trigger,
    are_moves,
    aspects,
    swings,
    watched,
)

_SHORTEST = 8  # samples of a cycle
_FRAMES = 24  # a scale serves cycles of at least so many frames, and the next is 4 times coarser
_RUN, _RUNS = 4096, 8  # frames that are tried on each scale
_LEVELS = (0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)  # of the range
_SEEDS = 8
_CONCLUSIVE = 0.95  # the merit of a trigger beyond which no pattern is tried
_SAME_COUNT, _SAME_LENGTH = 0.05, 0.1
_AS_GOOD, _MANY_MORE = 0.7, 1.1  # ratios of two cuts' shares, and numbers, of good cycles
_VOTE = 0.15  # the merit of having a beat at all, however faint
_RIDERS = 8  # cycles to a swell
_LEAST_FOLDED = 0.7  # merit; a second try must not double the luck
_LEAST_OWN = 0.3  # below which a faint period is a ripple on something else
_WITHIN_REACH = 0.75  # of the swings
_FAINTEST, _BEYOND_DOUBT = 0.1, 5.0  # a period's correlation, and that in standard deviations

Scale = tuple[Curve, float, int]  # an excerpt, its frames' width, and a cycle's fewest frames


class Found(NamedTuple):
    marker: Marker
    likeness: Likeness
    merit: float
    fold: float | None = None  # the level about which the marker needs the signal `folded`


def search(curve: Curve) -> Found | None:
    """The best marker, or None if nothing repeats."""
    scales = _scales(curve)
    return _plain(curve, scales) or _faint(curve, scales) or _folded(curve)


def leader(channels: list[Found]) -> int:
    """Which to cut by. Channels that share a beat outvote a clearer one, such as an alarm flag.

    Sines have no vote, since every sensor may hum or feel the day's warmth.
    """
    merits = np.array([each.merit for each in channels])
    votes = (merits + _VOTE) * [not each.likeness.sine for each in channels]
    lengths = np.log([each.likeness.length for each in channels])
    agree = np.abs(lengths[:, None] - lengths) < _SAME_LENGTH
    winner = np.maximum(agree @ votes, merits + _VOTE).argmax()
    return int(np.where(agree[winner], merits, -1).argmax())


def _scales(curve: Curve) -> list[Scale]:
    widths = [curve.step]
    while len(curve.frames(widths[-1])[0]) >= 4 * _FRAMES * FEWEST_CYCLES:
        widths.append(4 * widths[-1])
    return [
        (excerpt, width, _FRAMES if level else _SHORTEST)
        for level, width in enumerate(widths)
        if (excerpt := _excerpt(curve, width)) is not None
    ]


def _triggered(curve: Curve, scales: list[Scale]) -> list[Found]:
    return [each for scale in scales for each in _confirmed(curve, _triggers(*scale))]


def _plain(curve: Curve, scales: list[Scale]) -> Found | None:
    found = _triggered(curve, scales)
    best = max(found, key=lambda each: each.merit, default=None)
    most, count = (best.merit, best.likeness.cycles) if best else (0, 0)
    moves = [each for each in found if each.likeness.moves > 1 and each.merit > 0.7 * most]
    if most < _CONCLUSIVE or any(
        abs(count / each.likeness.cycles - 1) < _SAME_COUNT for each in moves
    ):
        groups = [_group_length(curve, each) for each in moves]
        for excerpt, width, shortest in scales:
            lengths = {round(each / width) for each in groups} | _periods(excerpt.y, shortest)
            for length in sorted(each for each in lengths if shortest <= each < 4 * _FRAMES):
                tried = (
                    each
                    for pattern in _patterns(excerpt, width, length)[-4:]
                    for each in _judged(excerpt, pattern, pattern.marks(excerpt), 0.98)
                )
                found += _confirmed(curve, tried)
    repeating = [each for each in found if each.likeness.repeats]
    shaped = max((each.likeness.cycles for each in repeating if not each.likeness.sine), default=0)

    def rank(each: Found) -> float:
        """Single moves give way to whole cycles, and a swell to the cycles that ride on it."""
        # Going by the count also catches moves of which a few lost marks hide the order.
        only_moves = any(
            abs(other.likeness.cycles / each.likeness.cycles - 1) < _SAME_COUNT
            for other in found
            if other.likeness.moves > 1 and other.merit > 0.9 * each.merit
        )
        swell = each.likeness.sine and shaped > _RIDERS * each.likeness.cycles
        sharpness = (curve.step / each.marker.width) ** 0.002
        return each.merit * sharpness * (0.5 if only_moves or swell else 1)

    best = None
    for each in sorted(repeating, key=rank, reverse=True):
        if best is None or _passes_over(curve, best, each):
            best = each
    return best


def _passes_over(curve: Curve, coarse: Found, fine: Found) -> bool:
    """Whether it misses cycles as good as its own: a spell of short ones, or a day's bursts."""
    few, many = coarse.likeness, fine.likeness
    as_good = many.good > _AS_GOOD * few.good and many.height > few.height / 2
    if not as_good or many.good * many.cycles < _MANY_MORE * few.good * few.cycles + 2:
        return False
    marks, borders = (each.marker.marks(curve).times for each in (fine, coarse))
    # Marks on the same edge may come in either order, so the count is also begun a little earlier.
    counts = np.diff(np.searchsorted(marks, [borders, borders - 2 * coarse.marker.width]))
    return not any(map(are_moves, counts))


def _folded(curve: Curve) -> Found | None:
    """Bursts of vibration, and moves that go either way, repeat only in their strength."""
    fold = float(np.median(curve.y))
    curve = curve.folded(fold)
    found = _triggered(curve, _scales(curve))
    clear = [each for each in found if each.likeness.repeats and each.merit > _LEAST_FOLDED]
    return max(clear, key=lambda each: each.merit)._replace(fold=fold) if clear else None


def _excerpt(curve: Curve, width: float) -> Curve | None:
    """A scale's frames, or some runs of them, on an even clock."""
    y = curve.frames(width)[1]
    if len(y) > _RUN * (_RUNS + 1):
        runs = y[: len(y) // _RUN * _RUN].reshape(-1, _RUN)
        y = runs[liveliest(runs.std(1), _RUNS)].ravel()
    return Curve(np.arange(len(y)) * width, y) if len(y) > _SHORTEST * FEWEST_CYCLES else None


def _judged(curve: Curve, marker: Marker, marks: Marks, favour: float = 1) -> Iterator[Found]:
    if len(marks.turns) >= FEWEST_CYCLES:
        result = likeness(curve, marks)
        yield Found(marker, result, favour * result.merit)


def _confirmed(curve: Curve, tried: Iterator[Found]) -> Iterator[Found]:
    """The best few on an excerpt, not all of one count, judged again on the whole."""
    counts: list[int] = []
    for each in sorted(tried, key=lambda each: -each.merit):
        alike = sum(abs(each.likeness.cycles / count - 1) < _SAME_LENGTH for count in counts)
        if each.merit > 0.05 and len(counts) < 4 and alike < 2:
            counts.append(each.likeness.cycles)
            favour = each.merit / each.likeness.merit
            yield from _judged(curve, each.marker, each.marker.marks(curve), favour)


def _triggers(excerpt: Curve, width: float, shortest: int) -> Iterator[Found]:
    for on_rise in (False, True):
        x, y = watched(excerpt, width, on_rise)
        least, low, high, most = np.quantile(y, [0, 0.01, 0.99, 1])
        # The extremes may be brief strokes, or faults of the sensor.
        ranges = [(low, high)] + [(least, most)] * int(most - least > 3 * (high - low))
        for low, high in ranges:
            seen = set()
            pairs = [(a, b) for a, b in combinations(_LEVELS, 2) if b - a > 0.12]
            for pair in sorted(pairs, key=_rashness) if high > low else []:
                bottom, top = (float(low + share * (high - low)) for share in pair)
                trigger = Trigger(width, on_rise, bottom, top)
                marks = trigger.passings(x, y)
                count = len(marks.turns)
                if count < FEWEST_CYCLES or count in seen:
                    continue
                seen.add(count)
                if np.median(np.diff(marks.times)) >= shortest * width:
                    favour = 1 - 0.03 * _rashness(pair) - 0.01 * on_rise
                    for each in trigger.debounced(marks):
                        yield from _judged(excerpt, each, each.passings(x, y), favour)


def _rashness(levels: tuple[float, float]) -> float:
    """Levels near these go on working when the machine changes, and catch aborted cycles."""
    return abs(levels[0] - 0.2) + abs(levels[1] - 0.35)


def _group_length(curve: Curve, found: Found) -> float:
    """Of its moves together, with a short pause."""
    times, moves = found.marker.marks(curve).times, found.likeness.moves
    return float(np.quantile(times[moves:] - times[:-moves], 0.2))


def _correlations(rows: np.ndarray) -> np.ndarray:
    """Of the frames with themselves, at each lag that a scale serves."""
    rows, count = rows - rows.mean(1, keepdims=True), rows.shape[1]
    products = fftconvolve(rows, rows[:, ::-1], axes=1).sum(0)[count - 1 :]
    return products[: min(5 * _FRAMES, count // FEWEST_CYCLES)] / (products[0] + 1e-300)


def _periods(y: np.ndarray, shortest: int) -> set[int]:
    """The lags at which the frames are most like themselves."""
    correlations = _correlations(y[None])
    lags, _ = find_peaks(correlations, prominence=0.15)
    ranked = lags[np.argsort(0.001 * lags - correlations[lags])]
    return set(ranked[ranked >= shortest][:3].tolist())


def _patterns(excerpt: Curve, width: float, length: int, reach: float = 0) -> list[Pattern]:
    """From several windows, each made the mean of its matches; the last explains most."""
    rows = aspects(excerpt.y, reach)
    windows = np.lib.stride_tricks.sliding_window_view(rows, length, 1)
    starts = np.arange(0, windows.shape[1], max(windows.shape[1] // 200, 1))
    tried = []
    for seed in starts[liveliest(windows[0, starts].std(1), _SEEDS)]:
        at = np.array([seed])
        for trust in [0.5] + [1] * 7 if reach else [1] * 3:  # a faint seed is half noise
            shape = trust * windows[:, at].mean(1)
            shape -= shape.mean(1, keepdims=True)
            pattern = Pattern(width, shape.tolist(), reach, int(np.abs(shape[0]).argmax()))
            at, gains = pattern.matches(rows)
            if not len(at):
                break
        tried.append((gains[at].sum(), pattern))
    return [pattern for _, pattern in sorted(tried)]


def _faint(curve: Curve, scales: list[Scale]) -> Found | None:
    """Where no cycle resembles the next, many together may still show a period beyond doubt."""
    beats = []
    for excerpt, width, shortest in scales:
        if not (reach := float(np.quantile(np.abs(swings(excerpt.y)), _WITHIN_REACH))):
            continue
        correlations = _correlations(aspects(excerpt.y, reach))
        lags, peaks = find_peaks(correlations, height=0, prominence=0)
        heights = np.minimum(peaks["peak_heights"], peaks["prominences"])
        if heights.max(initial=0) < _FAINTEST:
            continue
        first = np.argmax(heights > 0.85 * heights.max())  # or it might be two cycles
        # Bartlett's variance, of a signal that forgets itself within that lag.
        variance = (2 * np.sum(correlations[: lags[first]] ** 2) - 1) / len(excerpt.y)
        if lags[first] >= shortest and (sds := heights[first] / variance**0.5) > _BEYOND_DOUBT:
            beats.append((sds, (excerpt, width, int(lags[first]), reach)))
    if not beats:
        return None
    pattern = _patterns(*max(beats, key=lambda beat: beat[0])[1])[-1]
    found = _judged(curve, pattern, pattern.marks(curve))
    return next((each for each in found if each.likeness.own > _LEAST_OWN), None)
