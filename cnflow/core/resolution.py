"""Noise that the samples hide: quantised sensors, and historians that hold or interpolate.

Between its stored points such data looks free of noise, and every stored point looks like an
exact knot. What tells it from a setpoint is the crowd: many breaks in a row that follow no
programme. There the stored points' own scatter becomes a floor under the noise.
"""

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.core.series import PATCH, median

_GROUP = 32  # breaks that are judged together
_LEAST_QUANTISED = 12  # fewer equal steps than this are a staircase that someone programmed
_LEAST_STORED = 16  # and fewer breaks than this are setpoint changes
_LONGEST_HOLD = 128  # samples; beyond this every stored point is news
_FLICKER = 5  # a sensor between two codes changes faster than this; a switch is slower
_LONGEST_CYCLE = 12  # breaks after which a programme is expected to repeat itself
_DIGIT_MEMORY = 512  # samples; on a slope of nearly whole digits, rounding shows only rarely
_ROUNDED_BENDS = 6  # equal smallest bends in a patch, which show the last digit
_MAD_TO_SD = 1.4826


@kernel
def find_resolution(
    y: np.ndarray, offset: float, patches: np.ndarray, breaks: np.ndarray, scratch: np.ndarray
) -> None:
    """Raise each patch's floor, hold and least effect to what the storage of `y` implies."""
    rounding = 4e-15 * (1 + abs(offset))
    straight = 0
    for i in range(len(y) - 2):
        straight += abs(y[i] - 2 * y[i + 1] + y[i + 2]) <= rounding
    if straight < _LEAST_QUANTISED:
        return
    for interpolated in range(2):
        count = (
            _list_corners(y, rounding, patches, breaks)
            if interpolated
            else _list_changes(y, breaks)
        )
        groups = max(count // _GROUP, 1)
        for g in range(groups):
            group = breaks[g * count // groups : (g + 1) * count // groups + 1][
                : count - g * count // groups
            ]
            if len(group) < _LEAST_QUANTISED:
                continue
            if interpolated:
                variance, hold, least = _interpolated_noise(y, group, rounding, scratch)
            else:
                variance, hold, least = _held_noise(y, group, scratch)
            if variance > 0:
                for p in range(group[0] // PATCH, group[-1] // PATCH + 1):
                    patches[p].floor = max(patches[p].floor, variance * hold)
                    patches[p].hold = max(patches[p].hold, hold)
                    patches[p].least_effect = max(patches[p].least_effect, least)


@inner
def _list_changes(y: np.ndarray, breaks: np.ndarray) -> int:
    count = 0
    for i in range(1, len(y)):
        breaks[count] = i
        count += y[i] != y[i - 1]
    return count


@inner
def _list_corners(y: np.ndarray, rounding: float, patches: np.ndarray, breaks: np.ndarray) -> int:
    """The samples at which the slope changes by more than the values' last digit explains."""
    count, previous, tolerance, rounded_until = 0, -2, rounding, 0
    for start in range(1, len(y) - 1, PATCH):
        stop = min(start + PATCH, len(y) - 1)
        digit, seen = np.inf, 0
        for i in range(start, stop):
            bend = abs(y[i - 1] - 2 * y[i] + y[i + 1])
            if rounding < bend < 1.001 * digit:
                seen = seen + 1 if bend > 0.999 * digit else 1
                digit = min(digit, bend)
        if seen >= 3:
            tolerance = 2.5 * digit  # rounding three values moves their second difference by 2
            rounded_until = stop + _DIGIT_MEMORY
        elif start > rounded_until:
            tolerance = rounding
        if seen >= _ROUNDED_BENDS:
            patch = patches[start // PATCH]
            patch.floor = max(patch.floor, digit**2 / 12)
        for i in range(start, stop):
            # A stored point between two samples bends both; a longer run of bends is noise.
            if abs(y[i - 1] - 2 * y[i] + y[i + 1]) > tolerance and i > previous + 1:
                breaks[count] = previous = i
                count += 1
    return count


@inner
def _usual_spacing(group: np.ndarray, scratch: np.ndarray) -> float:
    for k in range(len(group) - 1):
        scratch[k] = group[k + 1] - group[k]
    return median(scratch[: len(group) - 1])


@inner
def _stored_variance(y: np.ndarray, group: np.ndarray, scratch: np.ndarray) -> float:
    """The scatter of each stored value about the line through its two neighbours."""
    for k in range(len(group) - 2):
        a, b, c = group[k], group[k + 1], group[k + 2]
        scratch[k] = abs(y[b] - y[a] - (y[c] - y[a]) * (b - a) / (c - a))
    return (_MAD_TO_SD * median(scratch[: len(group) - 2])) ** 2 / 1.5


@inner
def _is_programme(settings: np.ndarray, tolerance: float) -> bool:
    """Whether the levels or slopes repeat in a cycle, or are only a few."""
    distinct = 0
    for k in range(len(settings)):
        new = True
        for j in range(k):
            new &= abs(settings[k] - settings[j]) > tolerance
        distinct += new
    for cycle in range(1, min(_LONGEST_CYCLE, len(settings) // 2) + 1):
        repeats = 0
        for k in range(cycle, len(settings)):
            repeats += abs(settings[k] - settings[k - cycle]) <= tolerance
        if repeats >= 0.75 * (len(settings) - cycle):
            return True
    return distinct <= 4


@inner
def _held_noise(
    y: np.ndarray, group: np.ndarray, scratch: np.ndarray
) -> tuple[float, float, float]:
    """The variance, hold and least effect of values that stay put between `group`'s samples."""
    quantum, low, high = np.inf, np.inf, -np.inf
    for i in group:
        quantum = min(quantum, abs(y[i] - y[i - 1]))
        low, high = min(low, y[i]), max(high, y[i])
    single_steps = 0
    for i in group:
        single_steps += abs(y[i] - y[i - 1]) < 1.5 * quantum
    quantised = single_steps >= 0.6 * len(group)
    mean_hold = (group[-1] - group[0]) / (len(group) - 1)
    if mean_hold < 2:
        return (quantum**2 / 12 if quantised and mean_hold > 1 else 0.0), 1.0, 0.0
    hold = _usual_spacing(group, scratch)
    if quantised and (high - low > 2.5 * quantum or hold < _FLICKER):
        # With too little noise to dither it, the rounding error does not average out.
        return quantum**2 / 12, hold, 1.5 * quantum if mean_hold >= 3 else 0.0
    for k in range(len(group)):
        scratch[k] = y[group[k]]
    crowded = len(group) >= _LEAST_STORED and 3 <= hold <= _LONGEST_HOLD
    if not crowded or _is_programme(scratch[: len(group)], 0.0):
        return 0.0, 1.0, 0.0
    return _stored_variance(y, group, scratch), hold, 0.0


@inner
def _interpolated_noise(
    y: np.ndarray, group: np.ndarray, rounding: float, scratch: np.ndarray
) -> tuple[float, float, float]:
    """The same for values that run straight between `group`'s samples."""
    if len(group) < _LEAST_STORED or group[-1] - group[0] < 4 * (len(group) - 1):
        return 0.0, 1.0, 0.0
    hold = _usual_spacing(group, scratch)
    if not 4 <= hold <= _LONGEST_HOLD:
        return 0.0, 1.0, 0.0
    runs, flat, sag = 0, 0, rounding
    for k in range(len(group) - 1):
        first, last = group[k] + 1, group[k + 1]
        if last - first >= 2:
            middle = (first + last) // 2
            scratch[runs] = (y[last] - y[first]) / (last - first)
            sag += abs(y[middle] - y[first] - scratch[runs] * (middle - first)) / len(group)
            flat += y[last] == y[first]
            runs += 1
    # Machines rest between their moves; a measured value that a historian stored does not.
    if flat >= runs / 4 or _is_programme(scratch[:runs], 4 * sag / hold):
        return 0.0, 1.0, 0.0
    variance = _stored_variance(y, group, scratch)
    return (variance if variance > (10 * sag) ** 2 else 0.0), hold, 0.0
