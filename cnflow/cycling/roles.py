"""The instants that make up a typical cycle, and names for them and for the phases between."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, peak_widths

from cnflow.detector.channel import find_knots, samples_needed
from cnflow.detector.prepared import Clock
from cnflow.options import DetectOptions

MOST_ROLES = 8  # which keeps a channel's features under 60
# Shares of the cycle's range: of a knot's effect, of a peak, of a phase's misfit, and of a rise.
_LEAST_KNOT, _LEAST_PEAK, _LEAST_BEND, _LEAST_RISE = 0.05, 0.12, 0.04, 0.2
_OPTIONS = DetectOptions.checked(min_support=3)


class Role(NamedTuple):
    name: str  # until it is named, its kind: step, bend, peak or dip
    time: float
    size: float
    order: int  # of the derivative whose units `size` has


def candidates(x: np.ndarray, y: np.ndarray, noise: float) -> list[Role]:
    """A shape's knots, peaks and dips that a cycle's `noise` leaves visible; weightiest first."""
    extent, ranked = np.ptp(y), []
    if extent and len(y) >= samples_needed(_OPTIONS.min_support):
        knots, _ = find_knots(Clock(x, None), y, _OPTIONS)
        for knot in knots[knots["effect"] > max(_LEAST_KNOT * extent, noise)]:
            order, jump, i = int(knot["order"]), float(knot["jump"]), int(knot["sample"])
            reach = max(len(y) // 30, 3)
            lasting = np.median(y[i : i + reach]) - np.median(y[max(i - reach, 0) : i])
            brief = "peak" if jump > 0 else "dip"
            kind = "bend" if order else "step" if lasting / jump > 0.2 else brief
            role = Role(kind, float(knot["place"]), jump, order)
            ranked.append((knot["effect"] * (2 if order else 4), role))
    for kind, sign in [("peak", 1), ("dip", -1)] if extent else []:
        at, peaks = find_peaks(sign * y, prominence=max(_LEAST_PEAK * extent, 3 * noise))
        top, below = (peak_widths(sign * y, at, depth)[0] for depth in (0.1, 0.3))
        sharp = top < 0.7 * below  # a plateau has no instant at which it is highest
        for i, size in zip(at[sharp], peaks["prominences"][sharp], strict=True):
            ranked.append((size, Role(kind, float(x[i]), float(sign * size), 0)))
    return [role for _, role in sorted(ranked, reverse=True)]


def chosen(
    x: np.ndarray,
    y: np.ndarray,
    noise: float,
    offered: list[Role],
    within: tuple[float, float],
    apart: float,
) -> list[Role]:
    """Those `within` the cycle that keep `apart`; then bends, until each phase is straight."""
    roles: list[Role] = []
    first, stop = within

    def add(role: Role) -> None:
        free = all(abs(role.time - other.time) >= apart for other in roles)
        if free and first <= role.time < stop and len(roles) < MOST_ROLES:
            roles.append(role)

    for role in offered:
        add(role)
    for _ in range(MOST_ROLES if np.ptp(y) else 0):
        borders = sorted([first, stop, *(role.time for role in roles)])
        misfit, bend = max(_bend(x, y, a + apart, b - apart) for a, b in pairwise(borders))
        if misfit <= max(_LEAST_BEND * np.ptp(y), noise / 2):
            break
        add(bend)
    return sorted(roles, key=lambda role: role.time)


def _bend(x: np.ndarray, y: np.ndarray, start: float, stop: float) -> tuple[float, Role]:
    """How far most of a stretch is from a line, and its point that is furthest from the chord."""
    inside = (x >= start) & (x <= stop)
    x, y = x[inside], y[inside]
    if len(x) < 5:
        return 0.0, Role("bend", start, 0, 1)
    away = y - np.interp(x, x[[0, -1]], y[[0, -1]])
    i = 1 + int(np.abs(away[1:-1]).argmax())
    jump = -away[i] * (1 / (x[i] - x[0]) + 1 / (x[-1] - x[i]))
    misfit = np.quantile(np.abs(y - np.polynomial.Polynomial.fit(x, y, 1)(x)), 0.7)
    return float(misfit), Role("bend", float(x[i]), float(jump), 1)


def phase_names(x: np.ndarray, y: np.ndarray, borders: np.ndarray, pauses: bool) -> list[str]:
    """Such as ``rise 1`` and ``hold 2``. If the machine `pauses`, a last hold is that pause."""
    kinds = []
    for start, stop in pairwise(borders):
        values = np.interp(np.linspace(start, stop, 21), x, y)
        early, late = np.median(values[2:10]), np.median(values[11:19])
        moves = abs(late - early) > 0.45 * _LEAST_RISE * np.ptp(y)
        kinds.append("hold" if not moves else "rise" if late > early else "fall")
    names = _numbered(kinds)
    return [*names[:-1], "pause"] if pauses and kinds[-1] == "hold" else names


def named(roles: list[Role], phases: list[str]) -> list[Role]:
    """Each role opens a phase, and the last role the last phase."""
    kinds = [
        f"step {'up' if role.size > 0 else 'down'}" if role.name == "step" else role.name
        for role in roles
    ]
    first = len(phases) - len(roles)
    for i, kind in enumerate(kinds):
        before, after = phases[first + i - 1], phases[first + i]
        if kind == "bend" and after.startswith(("rise", "fall")):
            kinds[i] = f"start of {after}"
        elif kind == "bend" and before.startswith(("rise", "fall")):
            kinds[i] = f"end of {before}"
    return [role._replace(name=name) for role, name in zip(roles, _numbered(kinds), strict=True)]


def _numbered(kinds: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for kind in kinds:
        seen[kind] += 1
        names.append(kind if kind[-1].isdigit() else f"{kind} {seen[kind]}")
    return names
