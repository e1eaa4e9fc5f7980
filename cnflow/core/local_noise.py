"""The noise that one window's fit must assume, at that window's own scale."""

import math

import numpy as np

from cnflow.compiled import Record, inline, inner
from cnflow.core.choice import left_over
from cnflow.core.knots import LEAST_FREEDOM, RESIDUAL_TO_WANDER, Rules, Work
from cnflow.core.noise import SPAN, spectrum, typical_energy
from cnflow.core.series import PATCH, Series

_NOISE_REACH = 4  # times max_support
_BLOCK_SHARE = 0.6  # of a side: the longest blocks on which the noise is measured
_SHORT_BLOCK_SHARE = 0.1  # on blocks this short, a faint knot leaves no trace
# Wander shows in a window's residual too, which bounds how much of it there can be.
_LEAST_CREDIBLE = 6.0  # so much colour can hide behind white noise in a residual
_EXCESS_TO_WANDER = 200.0  # times what the residual has beyond the noise of short blocks
# Colour that goes on to the window's scale lifts the residual above the noise of single cells.
# With r the ratio of the two, the wander is at most max(LEAST, FACTOR * r**POWER) residuals.
_GROWTH_LEAST, _GROWTH_FACTOR, _GROWTH_POWER = 2.0, 5.0, 1.5
_LOUDER_RATIO = 2.5  # chance exceeds this in the few differences beside 1 knot in 500
_BURST, _BURST_RATIO = 24, 6.0  # the same for so many single samples
_LEAST_FREE = 12  # differences
_SINGLE_CELLS = 32  # samples a side, up to which a window's cells hold one or two each
_FINEST_REACH = 128
_TRUSTED_SHARE = 1e-8  # of a window's sum of squares: cell means are not more exact than this


@inline
def assume_noise(series: Series, work: Work, rules: Rules, knot: Record, variance: float) -> None:
    """Set the window's spectrum: white if a variance is given, else that between known knots.

    While knots may be missing, what short blocks predict stands in for a higher measurement.
    """
    window = work.window
    window.variance = max(rules.known_variance, rules.blur) or variance
    window.block, window.colour, window.freedom = 1.0, 0.0, 1e9
    window.mild = window.on_cells = np.inf
    if window.variance > 0:
        return
    half_length, reach = window.half_length, _NOISE_REACH * rules.max_support
    for share in (_BLOCK_SHARE, _SHORT_BLOCK_SHARE):
        energy, block, colour, freedom = spectrum(
            series, knot.sample, share * half_length, reach, work.numbers
        )
        predicted = energy * max(0.5 * half_length / block, 1.0) ** colour
        if share == _BLOCK_SHARE or (rules.provisional and predicted < window.mild):
            window.variance, window.block, window.colour = energy, block, colour
            window.freedom, knot.provisional = max(freedom, LEAST_FREEDOM), share != _BLOCK_SHARE
        window.mild, knot.white = min(window.mild, predicted), colour == 0
        window.on_cells = energy * max(_SHORT_BLOCK_SHARE * half_length / block, 1.0) ** colour
        if knot.white:
            return
    if half_length < _SINGLE_CELLS:  # a train of close knots raises every level but the finest
        finest = _finest_noise(series, knot.sample - _FINEST_REACH, knot.sample + _FINEST_REACH)
        window.on_cells = min(window.on_cells, finest or np.inf)


@inline
def settle_noise(series: Series, work: Work, rules: Rules, knot: Record) -> None:
    """Set the noise at the window's scale, bounded by what its own fits leave."""
    window, squares = work.window, work.squares
    noise = window.variance * max(0.5 * window.half_length / window.block, 1.0) ** window.colour
    if window.colour > 0 or not knot.white:
        residual = left_over(work.fits, squares, window.top, window.count)
        credible = max(_LEAST_CREDIBLE * window.mild, _EXCESS_TO_WANDER * (residual - window.mild))
        credible = min(credible, RESIDUAL_TO_WANDER * residual)
        if not knot.white:
            growth = _GROWTH_FACTOR * (residual / window.on_cells) ** _GROWTH_POWER
            credible = min(credible, max(residual, window.on_cells) * max(growth, _GROWTH_LEAST))
        if credible < noise:
            window.variance, noise = window.variance * credible / noise, credible
    least = max(_TRUSTED_SHARE * squares[min(window.top, 1)], 1e-22)
    if rules.known_variance == 0:
        least = max(least, _noise_beside(series, knot.low, knot.sample, knot.high, noise))
    window.noise, window.least_noise = max(noise, least), least


@inner
def _noise_beside(series: Series, low: int, sample: int, high: int, noise: float) -> float:
    """The floor, or the noise right beside the knot if that is louder than the surroundings."""
    local = series.patches[sample // PATCH].floor
    for side in range(2):
        length = high - sample if side else sample - low
        level = min(max(int(math.log2(length / 32)), 0), len(series.level_start) - 2)
        start, stop = series.level_start[level], series.level_start[level + 1]
        here, count = start + (sample >> level), max(length >> level, 24) - SPAN
        first = here + 1 if side else max(here - SPAN - count, start)
        last = min(first + count, stop) if side else min(here - SPAN, stop)
        if last - first >= _LEAST_FREE:
            energy, free = typical_energy(series.energy[first:last], series.covered[first:last])
            if free >= _LEAST_FREE and energy > _LOUDER_RATIO * noise:
                local = max(local, energy)
        first = sample + 1 if side else sample - SPAN - _BURST
        energy = _finest_noise(series, first, first + _BURST)
        if energy > _BURST_RATIO * noise:  # it counts by its share of the shorter side
            local = max(local, energy * min(2 * _BURST / min(high - sample, sample - low), 1.0))
    return local


@inner
def _finest_noise(series: Series, first: int, last: int) -> float:
    """The variance of single samples from `first` to `last`, or 0 if too few are free of knots."""
    first, last = max(first, 0), max(min(last, series.level_start[1]), 0)
    energy, free = typical_energy(series.energy[first:last], series.covered[first:last])
    return energy if free >= _LEAST_FREE else 0.0
