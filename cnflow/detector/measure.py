"""Measure knots by the paper's coupled fit: place, Δt, the three errors and their uncertainties."""

from typing import Any

import numpy as np

from cnflow.compiled import inner, kernel
from cnflow.detector import flags, sides
from cnflow.detector.locate import Located, difference, difference_sd, locate, residuals
from cnflow.detector.sides import Frame
from cnflow.paper.coupling import Coupled, couple, errors

# Beside the table's columns: how far the knot moves the signal (`effect`), Δt over its standard
# deviation with any misfit counted as noise (`precision`), and whether the fit holds in white noise
# over much of its room (`plain`), or over nearly all with no spare degree (`exact`). For the proof:
# the `level` just before the knot, the `evidence` against one smooth curve, and of the residuals
# the `largest` and their `memory`, which is 1 / (1 - their correlation).
RESULT_TYPE = np.dtype(
    [(name, "i8") for name in ("sample", "order", "support_left", "support_right", "quality")]
    + [
        (name, "f8")
        for name in (
            "place", "time_sd", "jump", "jump_sd", "before", "significance", "severity",
            "approximation_error", "combined_error", "extrapolation_error", "effect", "precision",
            "level", "evidence", "memory", "largest",
        )
    ]
    + [("plain", "?"), ("exact", "?")],
    align=True,
)  # fmt: skip
# What a fit is given, in samples. The knot lies before `sample`, to about a `block`, and may move
# by `leeway`. From `first` to `stop` is its transition, and from `low` to `high` its room, of which
# a side takes `shortest` to `longest`.
PLAN_TYPE = np.dtype(
    [(name, "i8") for name in ("sample", "order", "block", "leeway")]
    + [(name, "i8") for name in ("first", "stop", "low", "high", "shortest", "longest")]
)

_WITHIN = 3.0  # times the variance of the noise: a fit with less follows the samples
_FACTORIAL = np.array([1.0, 1.0, 2.0, 6.0])
_EXACT_LEEWAYS, _LINE_LEEWAYS = 6, 3  # the better a model holds, the further its fit may go
_COMPOUND_SDS = 4.0


@kernel
def measure(
    x: np.ndarray,
    y: np.ndarray,
    plans: np.ndarray,
    noises: np.ndarray,
    told: bool,
    limit: float,
    fit: Coupled,
    results: np.ndarray,
) -> None:
    """Fill `results`. The significance stays 0 below `limit`, and if a fit leaves its leeway.

    `noises` are `pyramid.variances` at the knots, and `told` says that they were given.
    """
    for i in range(len(plans)):
        plan, white = plans[i], noises[i, 1]
        found = locate(x, y, plan, white, told, fit, results[i])
        if not found.pinned:
            _describe(x, y, plan, found, noises[i, 0], white, told, limit, fit, results[i])


@inner
def _describe(
    x: np.ndarray,
    y: np.ndarray,
    plan: Any,
    found: Located,
    coloured: np.ndarray,
    white: np.ndarray,
    told: bool,
    limit: float,
    fit: Coupled,
    result: Any,
) -> None:
    """All that follows from the fit at its place."""
    frame, low, first, stop, high, tied, left, right, rounded, _ = found
    order = plan.order
    to_derivative = _FACTORIAL[order] / frame.unit**order
    result.jump = -difference(fit, order) * to_derivative
    result.jump_sd = difference_sd(fit, tied, order, left, right) * to_derivative
    result.before = fit.coefficients[0, order] * to_derivative + frame.level * (order == 0)
    higher = abs(difference(fit, order + 1)) / difference_sd(fit, tied, order + 1, left, right)
    result.quality = flags.ROUNDED * rounded + flags.COMPOUND * (higher > _COMPOUND_SDS)
    result.effect = _effect(x, y, plan.low, plan.high - 1, order, higher, fit, frame)
    # A fit of the lowest degree that takes its whole room shows that the signal is a spline.
    fits, taken = max(left, right) < _WITHIN * white[0], (high - low) / (plan.high - plan.low)
    result.plain = fits and taken > 1 / 3
    left_noise = sides.variance(fit, 0, first - low, coloured, True)
    right_noise = sides.variance(fit, 1, high - stop, coloured, True)
    simple = fit.degrees[0] == fit.degrees[1] == order and not rounded
    within = left < _WITHIN * left_noise and right < _WITHIN * right_noise
    result.exact = simple and within and taken > 0.7

    couple(fit, order)  # the paper's own fit, at the place that was found
    result.precision = abs(difference(fit, order)) / difference_sd(fit, order, order, left, right)
    if not plan.leeway:  # a knot that is held in its place is tested against the noise alone
        left, right = left_noise, right_noise
    significance = abs(difference(fit, order)) / difference_sd(fit, order, order, left, right)
    # Lines that fit prove something; parabolas fit any short piece of a curve.
    leeway = _EXACT_LEEWAYS if result.exact else _LINE_LEEWAYS if simple and order < 2 else 1
    astray = abs(result.sample - plan.sample) > leeway * plan.leeway
    if astray or not limit <= significance < np.inf:
        return
    result.significance = significance
    of_means, result.combined_error, extrapolation = errors(fit)
    squares, changes, result.largest = residuals(x, y, low, first, stop, high, fit, frame)
    result.approximation_error, result.memory = squares, 2 * squares / (changes + 1e-300)
    result.level = fit.coefficients[0, 0] + frame.level
    parameters = fit.degrees[0] + fit.degrees[1] + 3 - order
    result.extrapolation_error = max(extrapolation - of_means + result.approximation_error, 0.0)
    if not told and (taken < 0.5 or not (simple and within)):
        _allow_for_a_curve(found, to_derivative, fit, result)

    result.evidence = _evidence(found, parameters, of_means, fit, result)


@inner
def _evidence(found: Located, parameters: int, misfit: float, fit: Coupled, result: Any) -> float:
    """Twice the log likelihood ratio of the knot to one polynomial, with Akaike's price.

    The polynomial has two parameters more than the plainest spline. `misfit` is that of the parts.
    """
    left, right, terms = (
        found.first - found.low,
        found.high - found.stop,
        sides.terms_for(result.order),
    )
    fit.degrees[0] = fit.degrees[1] = terms - 1
    couple(fit, terms)
    freedom = max(min(left, sides.PARTS) + min(right, sides.PARTS) - parameters, 1)
    noise = max(misfit / freedom, result.approximation_error / (left + right))
    ratio = 1 + (errors(fit)[0] - misfit) / (freedom * (noise + (1e-9 * result.effect) ** 2))
    evidence = freedom * np.log(max(ratio, 1e-9)) + 2 * (terms - parameters)
    # A polynomial cannot follow a short side beside a long one. On equal sides it would leave this.
    most = result.significance**2 / (16 if result.order else 8)
    return min(evidence, most) if np.isfinite(evidence) else 0.0


@inner
def _allow_for_a_curve(found: Located, to_derivative: float, fit: Coupled, result: Any) -> None:
    """On a curve or a walk, a term too small to see biases the fit.

    One more degree on each side shows how much it may: by what it changes, and since that can be
    nothing by chance, by the variance that it brings.
    """
    order, unit = result.order, found.frame.unit
    fit.degrees[0] += found.first - found.low > fit.degrees[0] + 2
    fit.degrees[1] += found.high - found.stop > fit.degrees[1] + 2
    couple(fit, found.tied)
    bias = result.jump + difference(fit, order) * to_derivative
    if np.isfinite(bias):
        unseen = difference_sd(fit, found.tied, order, found.left, found.right) * to_derivative
        result.jump_sd = np.sqrt(result.jump_sd**2 + bias**2 + unseen**2)
        if found.tied < order:
            unseen = difference_sd(fit, found.tied, found.tied, found.left, found.right)
            gap = np.sqrt(difference(fit, found.tied) ** 2 + unseen**2)
            shift = gap * to_derivative * unit / order / abs(result.jump)
            result.time_sd = np.sqrt(result.time_sd**2 + min(shift, unit / 4) ** 2)


@inner
def _effect(
    x: np.ndarray,
    y: np.ndarray,
    first: int,
    last: int,
    order: int,
    higher_sds: float,
    fit: Coupled,
    frame: Frame,
) -> float:
    """What the jumps add up to within the room, but at most twice the range about its chord."""
    before, after = frame.origin - x[first], x[last] - frame.origin
    reach, jump = 2 * before * after / (before + after) / frame.unit, abs(difference(fit, order))
    higher = abs(difference(fit, order + 1)) * reach * (higher_sds > _COMPOUND_SDS)
    slope, low, high = (y[last] - y[first]) / (x[last] - x[first]), 0.0, 0.0
    for i in range(first, last, 1 + (last - first) // 64):
        away = y[i] - y[first] - slope * (x[i] - x[first])
        low, high = min(low, away), max(high, away)
    effect = min((jump + higher) * reach**order, 2 * (high - low))
    return effect / order if order else max(effect, jump)  # the smoother, the less is seen of it
