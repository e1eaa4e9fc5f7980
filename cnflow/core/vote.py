"""The vote of a row of like knots on whether it is a row of knots or a smooth curve."""

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.core.cells import cut_stretches, fill, fit_column, put_polynomials, put_power
from cnflow.core.compete import LOWEST
from cnflow.core.knots import (
    FAINT,
    LEAST_EVIDENCE,
    MISFIT_RATIO,
    PARAMETER_PRICE,
    REJECTED,
    SHARP_EVIDENCE,
    Rules,
    Work,
)
from cnflow.core.series import Series

_POOL = 50  # neighbours on each side whose evidence a faint knot shares

# Evidence against polynomials, by order. A row of k knots must reach a mean of LONG - DOUBT / k,
# which lies between what true knots and smooth curves give and three standard errors below the
# former. The figures come from the faintest test signals.
_LONG_ROW = np.array([7.0, 5.5, 7.0])
_DOUBT = np.array([10.0, 90.0, 21.0])
_SHORTEST_ROW = np.array([2, 10, 2])  # a shorter one is let off no more than this
_LONE = np.array([2.0, 2.0, 3.0])  # what a knot without a row needs
COMPANY_EVIDENCE = np.array([-8.0, -2.0, -5.0])  # and one beside a firm knot of its order
_LEAST_IN_ROW = -18.0  # and one in the best of company
_GOOD_COMPANY = 6  # knots
# Hidden wander makes no such row of steps with a mean of so many thresholds, so that needs less.
_STRONG, _STRONG_ALLOWANCE = 3.0, 4.5
# Short rows are also fitted as a whole. By order: the longest row, the degree of its rival, and
# the lead below which it fails.
_JOINT_ROW, _JOINT_DEGREE, _JOINT_VETO = (0, 9, 2), (0, 11, 7), (0.0, 0.0, -14.0)
# A pair of bends stands with this lead and this mean evidence, and gains on rival rows of kinks.
_JOINT_SUPPORT, _LEAST_CARRIED, _CARRIED_BONUS = -10.0, -10.0, 4.0
# Against a sine, a long row must do better than even. A short one is let off so much in all.
_WAVE_ROW, _WAVE_DOUBT, _WAVE_DOUBT_EACH = 1.0, 36.0, 4.0
_TUNED_THRESHOLD = 26.0  # weaker knots, which a higher false alarm rate admits, show less evidence
# Under a blur the evidence has no scatter from noise, so any clear lead counts. But the row must
# not be one that a polynomial of high degree follows far more closely, as it does a smooth wave.
_BLURRED_ROW, _BLURRED_LIMIT = 1.0, 8.0
_LEAST_ROUGHNESS = 0.4


@kernel
def vote(series: Series, work: Work, rules: Rules, knots: np.ndarray, order: int) -> None:
    """Pool the evidence of each unbroken row of knots of `order`, and note which ones fail."""
    for i in range(len(knots)):
        knot = knots[i]
        if knot.only != order:
            continue
        first = last = i
        while first > max(i - _POOL, 0) and _are_joined(knots, first - 1, order):
            first -= 1
        while last < min(i + _POOL, len(knots) - 1) and _are_joined(knots, last, order):
            last += 1
        row = knots[first : last + 1]
        least = LEAST_EVIDENCE
        if rules.blur > 0:
            knot.pooled, outvoted = _blurred_vote(row, order)
        else:
            knot.pooled, outvoted = _noisy_vote(row, order, rules.threshold, knot.verdict == FAINT)
            together = _joint_evidence(series, work, row, order)
            outvoted |= together < _JOINT_VETO[order]
            # Pairs of bends, as in a bell, are too like a quartic to show much one by one.
            carried = order == 2 and together > _JOINT_SUPPORT and knot.pooled > _LEAST_CARRIED
            if carried:
                knot.pooled, outvoted = knot.pooled + _CARRIED_BONUS, False
            if carried or len(row) >= _GOOD_COMPANY:
                least = _LEAST_IN_ROW
        knot.failing = outvoted or knot.verdict == REJECTED or knot.sharpness < least


@inner
def _are_joined(knots: np.ndarray, left: int, order: int) -> bool:
    alike = LOWEST[knots[left].shape] == order and LOWEST[knots[left + 1].shape] == order
    return alike and knots[left].high > knots[left + 1].low


@inner
def _clip(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@inner
def _noisy_vote(row: np.ndarray, order: int, threshold: float, faint: bool) -> tuple[float, bool]:
    """The mean evidence of those on trial in `row`, and whether it is too little."""
    evidence, against_wave, strength, size = 0.0, 0.0, 0.0, 0
    for j in range(len(row)):
        strength += row[j].chi_square
        # Between two steps a third is likely; between two corners, so is a smooth bend.
        if row[j].only == order or order == 0:
            evidence += _clip(row[j].plain_sharpness, SHARP_EVIDENCE)
            against_wave += _clip(row[j].wave_sharpness, SHARP_EVIDENCE) * (row[j].only == order)
            size += 1
    strictness = min(threshold / _TUNED_THRESHOLD, 1.0) ** 2
    needed = strictness * _LONG_ROW[order] - _DOUBT[order] / max(size, _SHORTEST_ROW[order])
    if order == 0 and size >= _GOOD_COMPANY and strength > _STRONG * threshold * len(row):
        needed -= _STRONG_ALLOWANCE
    if size == 1:
        needed = _LONE[order] if len(row) == 1 else COMPANY_EVIDENCE[order]
    outvoted = evidence / size < needed
    outvoted |= against_wave < _WAVE_ROW * size - min(_WAVE_DOUBT, _WAVE_DOUBT_EACH * size)
    return evidence / size, outvoted and (faint or size > 2)


@inner
def _joint_evidence(series: Series, work: Work, row: np.ndarray, order: int) -> float:
    """The lead of a short row of faint knots, fitted together, over one polynomial; else NaN."""
    if not 1 < len(row) <= _JOINT_ROW[order]:
        return np.nan
    cells, places, variance = work.cells, work.numbers[0, : len(row)], 0.0
    for j in range(len(row)):
        if row[j].verdict != FAINT or (j > 0 and row[j].place <= row[j - 1].place):
            return np.nan
        places[j], variance = row[j].place, variance + row[j].variance / len(row)
    low, high = row[0].low, row[-1].high
    unit = 0.5 * (series.x[high - 1] - series.x[low])
    origin, count = series.x[low] + unit, cut_stretches(series, cells, low, high, places)
    smooth, squares, columns = np.inf, 0.0, order + 1 + 2 * len(row)
    for with_knots in range(2):
        fill(series, cells, count, origin, unit, series.y[low])
        put_polynomials(cells, count, 0, _JOINT_DEGREE[order])
        for k in range(columns if with_knots else _JOINT_DEGREE[order] + 1):
            if with_knots and k > order:  # the next lower power lets a knot's place slide
                knot, power = row[(k - order - 1) // 2], order - (k - order - 1) % 2
                put_power(cells, count, k, (knot.place - origin) / unit, knot.sample, power, False)
            squares = fit_column(cells, count, k) / variance
            smooth = smooth if with_knots else min(smooth, squares + PARAMETER_PRICE * (k + 1))
    lead = smooth - squares - PARAMETER_PRICE * columns
    misfit = order == 2 and squares > MISFIT_RATIO * (count - columns)
    return min(lead, _JOINT_SUPPORT) if misfit else lead


@inner
def _blurred_vote(row: np.ndarray, order: int) -> tuple[float, bool]:
    """The same under a blur, where the knots that are already known have a vote too."""
    evidence = own_evidence = roughness = against_wave = 0.0
    for j in range(len(row)):
        knot = row[j]
        on_trial = knot.only == order
        evidence += _clip(knot.plain_sharpness if on_trial else knot.sharpness, _BLURRED_LIMIT)
        own_evidence += _clip(knot.plain_sharpness, _BLURRED_LIMIT) * on_trial
        roughness += min(knot.roughness, 1.0)
        against_wave += _clip(knot.wave_sharpness, _BLURRED_LIMIT) * on_trial
    smooth = roughness < _LEAST_ROUGHNESS * len(row) or against_wave < 0
    smooth |= order == 1 and own_evidence < 0  # a bend between true corners is a polygon too
    return evidence / len(row), smooth or evidence < _BLURRED_ROW * len(row)
