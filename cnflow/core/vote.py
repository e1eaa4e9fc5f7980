"""The vote of a row of like knots on whether it is a row of knots or a smooth curve."""

import numpy as np

from cnflow.core.compete import LOWEST
from cnflow.core.compiled import inner, kernel
from cnflow.core.examine import SHARP_EVIDENCE
from cnflow.core.knots import FAINT, REJECTED, Rules

_POOL = 50  # neighbours on each side whose evidence a faint knot shares

# Evidence against polynomials, by order. A row of k knots must reach a mean of LONG - DOUBT / k,
# which lies between what true knots and smooth curves give and three standard errors below the
# former. The figures come from the faintest test signals.
_LONG_ROW = np.array([7.0, 5.5, 7.0])
_DOUBT = np.array([10.0, 75.0, 21.0])
_SHORTEST_ROW = np.array([2, 10, 2])  # a shorter one is let off no more than this
_LONE = np.array([2.0, -1.0, 3.0])  # what a knot without a row needs
_LEAST = np.array([-8.0, -12.0, -10.0])  # and what one needs even in the best of company
# Against a sine, a long row must do better than even; a row of k knots is let off this over k.
_WAVE_ROW, _WAVE_DOUBT = 1.0, 26.0
_TUNED_THRESHOLD = 26.0  # weaker knots, which a higher false alarm rate admits, show less evidence
# Under a blur the evidence has no scatter from noise, so any clear lead counts. But the row must
# not be one that a polynomial of high degree follows far more closely, as it does a smooth wave.
_BLURRED_ROW, _BLURRED_LIMIT = 1.0, 8.0
_LEAST_ROUGHNESS = 0.4


@kernel
def vote(rules: Rules, knots: np.ndarray, order: int) -> None:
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
        if rules.blur > 0:
            knot.pooled, outvoted = _blurred_vote(row, order)
        else:
            knot.pooled, outvoted = _noisy_vote(row, order, rules.threshold, knot.verdict == FAINT)
        knot.failing = outvoted or knot.verdict == REJECTED or knot.sharpness < _LEAST[order]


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
    evidence, against_wave, size = 0.0, 0.0, 0
    for j in range(len(row)):
        if row[j].only == order:
            evidence += _clip(row[j].plain_sharpness, SHARP_EVIDENCE)
            against_wave += _clip(row[j].wave_sharpness, SHARP_EVIDENCE)
            size += 1
    strictness = min(threshold / _TUNED_THRESHOLD, 1.0) ** 2
    needed = strictness * _LONG_ROW[order] - _DOUBT[order] / max(size, _SHORTEST_ROW[order])
    outvoted = evidence / size < (needed if size > 1 else _LONE[order])
    outvoted |= against_wave < _WAVE_ROW * size - _WAVE_DOUBT
    return evidence / size, outvoted and (faint or size > 2)


@inner
def _blurred_vote(row: np.ndarray, order: int) -> tuple[float, bool]:
    """The same under a blur, where the knots that are already known have a vote too."""
    evidence = roughness = against_wave = 0.0
    for j in range(len(row)):
        knot = row[j]
        on_trial = knot.only == order
        evidence += _clip(knot.plain_sharpness if on_trial else knot.sharpness, _BLURRED_LIMIT)
        roughness += min(knot.roughness, 1.0)
        against_wave += _clip(knot.wave_sharpness, _BLURRED_LIMIT) * on_trial
    smooth = roughness < _LEAST_ROUGHNESS * len(row) or against_wave < 0
    return evidence / len(row), smooth or evidence < _BLURRED_ROW * len(row)
