"""The typical cycle of a channel: the median of some cycles, each warped onto a middling one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import iqr

from cnflow.cycling import roles
from cnflow.cycling.alignment import FRAMES, align
from cnflow.cycling.curve import Curve
from cnflow.cycling.roles import Role

MOST_POINTS = 4096
MARGIN = 0.25  # of the span, by which the shape reaches out on each side
_NEAR_START, _APART = 0.1, 0.012  # of the span
_STILL = 0.04  # of the range
_ROUNDING = 1e-11  # of the largest value: what the sums can make of a flat shape


@dataclass(frozen=True)
class Typical:
    """Times count from the cycle's start."""

    first: float  # the time of the shape's first point
    width: float  # between its points
    shape: list[float]
    span: float  # to the next start, or some way into a long pause
    roles: list[Role]
    phases: list[str]  # each role opens one; one more comes first unless a role opens the cycle
    longest_step: float  # between two samples, in the median cycle

    @cached_property
    def curve(self) -> Curve:
        return Curve(self.first + self.width * np.arange(len(self.shape)), np.array(self.shape))

    @property
    def frame(self) -> float:
        """The width of the frames by which cycles are aligned."""
        return _frame(self.span, self.width)

    @property
    def outline(self) -> np.ndarray:
        return self.curve.means(np.arange(round(self.span / self.frame) + 1) * self.frame)

    @property
    def extent(self) -> float:
        return float(np.ptp(self.curve.y))

    @property
    def opens_with_role(self) -> bool:
        return len(self.roles) == len(self.phases)

    @property
    def pauses(self) -> bool:
        return self.phases[-1] == "pause"

    @property
    def work(self) -> float:
        """The time from the start to the pause."""
        return self.roles[-1].time if self.pauses else self.span

    @property
    def lengths(self) -> np.ndarray:
        """Of the phases."""
        first = [] if self.opens_with_role else [0.0]
        return np.diff([*first, *(role.time for role in self.roles), self.span])


def _frame(span: float, width: float) -> float:
    return span / min(max(round(span / width), 1), FRAMES)


def learn(
    curve: Curve, starts: np.ndarray, ends: np.ndarray, movable: bool
) -> tuple[Typical, float]:
    """And how much later its start is: if the starts are `movable`, a role nearby becomes it."""
    span = span_of(curve, starts, ends)
    frame, width = _frame(span, curve.step), max(curve.step, span / MOST_POINTS)
    delays = _delays(curve, starts, ends, span, frame)

    def frames_at(times: np.ndarray) -> np.ndarray:
        middles = (np.arange(delays.shape[1]) + 0.5) * frame
        return np.array([np.interp(times, middles, each) for each in delays])

    reach = int(MARGIN * span / width) + 4
    x = width * np.arange(-reach, int(span / width) + reach + 1)
    own = np.minimum(starts[:, None] + x + frames_at(x) * (x > 0), ends[:, None])
    rows = curve.around(np.where(x < span, own, ends[:, None] + x - span), width)
    y, lag = _median(rows), round(frame / width)
    if np.ptp(y) <= _ROUNDING * np.abs(rows).max():
        y = np.full(len(y), np.median(curve.y))
    noise = float(np.median(iqr(rows[:, lag:] - rows[:, :-lag], 0, scale="normal")) / np.sqrt(2))

    offered, apart = roles.candidates(x, y, noise), max(2 * width, _APART * span)
    near = [role.time for role in offered if abs(role.time) < _NEAR_START * span]
    origin = min(near, key=abs) if movable and near else 0.0
    slack = width / 2 + _APART * span
    found = roles.chosen(x, y, noise, offered, (origin - slack, origin + span - apart), apart)
    opens = bool(found) and found[0].time < origin + slack
    origin = found[0].time if movable and opens else origin
    x, found = x - origin, [role._replace(time=role.time - origin) for role in found]
    borders = np.array([0.0] * (not opens) + [role.time for role in found] + [span])

    # A pause lies at the bottom or at nothing, or is what varies most in length.
    rest = np.interp(borders[-2:].mean(), x, y)
    *others, last = iqr(np.diff(np.c_[frames_at(borders[:-1]), ends - starts]), 0)
    low = min(abs(rest), rest - y.min()) <= _STILL * np.ptp(y) + noise / 2
    phases = roles.phase_names(
        x, y, borders, bool(others) and (low or last > 2 * (frame + max(others)))
    )
    steps = longest_steps(curve, starts, np.minimum(ends, starts + span))
    named = roles.named(found, phases)
    return Typical(
        float(x[0]), width, y.tolist(), span, named, phases, float(np.median(steps))
    ), origin


def _delays(
    curve: Curve, starts: np.ndarray, ends: np.ndarray, span: float, frame: float
) -> np.ndarray:
    """Of the cycles against a middling one, and then against their median, which has less noise."""
    edges = np.arange(round(span / frame) + 1) * frame
    rows = _held(curve, starts, ends, edges)
    # It must not be much shorter than the span, or its last parts would be drawn out.
    outline = rows[
        np.argmin(cdist(rows, rows).sum(1) * (2 - np.minimum((ends - starts) / span, 1)))
    ]
    for _ in range(2):
        delays = align(curve, starts, ends, outline, frame)
        delays -= np.median(delays, 0)
        outline = _median(curve.around(starts[:, None] + edges[1:] - frame / 2 + delays, frame))
    return delays


def _median(rows: np.ndarray) -> np.ndarray:
    """Of rows that may lie on different levels."""
    levels = np.median(rows - rows[0], 1, keepdims=True)
    return np.median(rows - (levels - np.median(levels)), 0)


def _held(curve: Curve, starts: np.ndarray, ends: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Frames from each start. A cycle that ends before them stays as it was just before its end."""
    width, middles = edges[1], (edges[1:] + edges[:-1]) / 2
    return curve.around(np.minimum(starts[:, None] + middles, ends[:, None] - width), width)


def span_of(curve: Curve, starts: np.ndarray, ends: np.ndarray) -> float:
    """The median length; less if that is mostly pause, which would leave the work few frames."""
    span = float(np.median(ends - starts))
    while span > FRAMES * curve.step:
        rows = _held(curve, starts, ends, np.linspace(0, span, FRAMES + 1))
        shape = np.median(rows, 0)[:-3]
        noise = np.median(np.abs(np.diff(shape)))
        away = np.abs(shape - np.median(shape[-FRAMES // 4 :]))
        working = np.flatnonzero(away > max(_STILL * away.max(), 6 * noise))
        if not len(working) or working[-1] >= FRAMES // 5:
            break
        span *= 3 * (working[-1] + 1) / FRAMES
    return span


def longest_steps(curve: Curve, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The longest time without a sample that reaches into each stretch."""
    steps = np.diff(curve.x, prepend=starts.min(), append=ends.max()).clip(0)
    bounds = np.searchsorted(curve.x, np.c_[starts, ends].ravel()) + np.tile([0, 1], len(starts))
    return np.maximum.reduceat(np.append(steps, 0), bounds)[::2]
