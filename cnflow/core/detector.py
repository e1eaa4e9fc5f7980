"""The detector on one channel of one tile: prepare, scan, select, settle, refit."""

import math
import threading
from typing import NamedTuple

import numpy as np

from cnflow.core import noise, scan, series, settle
from cnflow.core.knots import KNOT_TYPE, Rules, Work, new_work
from cnflow.core.refit import RESULT_TYPE, refit
from cnflow.core.resolution import find_resolution
from cnflow.core.select import select
from cnflow.core.series import PATCH, PATCH_TYPE, Series
from cnflow.core.spikes import LONGEST_BURST, replace_spikes

AUTOMATIC_SEVERITY = 0.01
_TRIALS_PER_SAMPLE = 0.1  # measured on white noise: false knots = this * exp(-threshold / 2)
_TRIGGER_SHARE = 0.6  # of the threshold: a knot between two levels shows no more on either
_ROUNDS = 3


class Settings(NamedTuple):
    false_alarm_rate: float
    min_support: int
    max_support: int
    noise_sd: float | None
    min_severity: float | None
    cubic: bool


class Axis(NamedTuple):
    """Sample times as x = (time - origin) / step, with what follows from them alone."""

    x: np.ndarray
    origin: float
    step: float
    regular: bool
    sums: np.ndarray
    gaps: np.ndarray
    levels: list[np.ndarray]  # block means; empty on a regular axis


class Detection(NamedTuple):
    knots: np.ndarray  # of RESULT_TYPE, in the units of the times and values given
    noise_sd: float


class _Memory(threading.local):
    """Arrays that each thread reuses: touching fresh pages would cost as much as the scan."""

    def __init__(self) -> None:
        self.work: Work = new_work()
        self._arrays: dict[str, np.ndarray] = {}
        self._counting = np.arange(0.0)
        self._counting_sums = np.zeros(1)

    def array(self, name: str, size: int, dtype: np.typing.DTypeLike = np.float64) -> np.ndarray:
        if name not in self._arrays or len(self._arrays[name]) < size:
            self._arrays[name] = np.zeros(size, dtype)
        return self._arrays[name][:size]

    def counting(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """0, 1, 2, ... and its running sums."""
        if len(self._counting) < size:
            self._counting = np.arange(float(size))
            self._counting_sums = np.concatenate([[0.0], np.cumsum(self._counting)])
        return self._counting[:size], self._counting_sums[: size + 1]


_memory = _Memory()


def samples_needed(min_support: int) -> int:
    return max(2 * min_support, 2 * scan.SIDE)


def make_axis(times: np.ndarray, slot: str = "shared") -> Axis:
    """Prepare finite, ascending `times`. It is valid until the next call with the same `slot`."""
    n, origin = len(times), float(times[0])
    step = (float(times[-1]) - origin) / (n - 1) or 1.0
    if series.is_regular(times):
        return Axis(
            _memory.counting(n)[0],
            origin,
            step,
            True,
            _memory.counting(n)[1],
            np.empty(0, np.int64),
            [],
        )
    x, sums = _memory.array(f"{slot} x", n), _memory.array(f"{slot} sums", n + 1)
    series.normalise(times, origin, 1 / step, x)
    series.accumulate(x, sums)
    gaps = _memory.array("indices", n, np.int64)
    levels = _block_means(x, _memory.array(f"{slot} levels", n))
    return Axis(x, origin, step, False, sums, gaps[: series.find_gaps(x, gaps)].copy(), levels)


def _block_means(values: np.ndarray, room: np.ndarray) -> list[np.ndarray]:
    levels = [values]
    while (size := len(levels[-1]) // 2) > noise.SPAN:
        means, room = room[:size], room[size:]
        noise.halve(levels[-1], means)
        levels.append(means)
    return levels


def find_knots(
    axis: Axis, values: np.ndarray, low: float, high: float, settings: Settings
) -> Detection:
    """The knots of finite `values`, which range from `low` to `high` > `low`."""
    centre = float(values[len(values) // 2])
    scale = 2.0 ** -math.frexp(high - low)[1]  # a power of two changes no digit
    data, y_levels = _prepare(axis, values, centre, scale, settings)
    automatic = settings.min_severity is None
    rules = Rules(
        threshold=2 * math.log(max(_TRIALS_PER_SAMPLE / settings.false_alarm_rate, 10.0)),
        min_support=settings.min_support,
        max_support=settings.max_support,
        known_variance=(settings.noise_sd * scale) ** 2 if settings.noise_sd else 0.0,
        cubic=settings.cubic,
        min_severity=min(
            AUTOMATIC_SEVERITY, math.inf if settings.min_severity is None else settings.min_severity
        ),
        spare_clean=automatic,
    )
    triggers, variance = _scan(data, axis, y_levels, rules)
    knots = _settle(data, rules, triggers)
    results = np.zeros(len(knots), RESULT_TYPE)
    refit(data, _memory.work, rules, knots, results)
    if settings.min_severity is not None:
        results = results[results["severity"] >= settings.min_severity]
    _restore_units(results, axis.origin, axis.step, centre, scale)
    return Detection(results, math.sqrt(variance) / scale)


def _prepare(
    axis: Axis, values: np.ndarray, centre: float, scale: float, settings: Settings
) -> tuple[Series, list[np.ndarray]]:
    n, scratch = len(values), _memory.work.numbers[0]
    y, sums = _memory.array("y", n), _memory.array("y sums", n + 1)
    energy = _memory.array("energy", 2 * n, np.float32)
    covered = _memory.array("covered", 2 * n, np.int16)
    covered.fill(0)
    patches = _memory.array("patches", -(-n // PATCH), PATCH_TYPE)
    series.normalise(values, centre, scale, y)
    series.reset_patches(patches, centre * scale)
    find_resolution(y, centre * scale, patches, _memory.array("indices", n, np.int64), scratch)
    burst = min(settings.min_support - 1, LONGEST_BURST)
    replace_spikes(axis.x, y, patches, burst, energy[:n], covered, scratch)
    series.accumulate(y, sums)
    series.bound_patches(y, patches)
    levels = _block_means(y, _memory.array("y levels", n))
    starts = np.cumsum([0] + [len(means) - noise.SPAN + 1 for means in levels])
    for level, means in enumerate(levels):
        part = energy[starts[level] : starts[level + 1]]
        if axis.regular:
            noise.regular_energy(means, 2.0**level, part)
        else:
            noise.irregular_energy(axis.levels[level], means, 2.0**level, part)
    return Series(axis.x, y, axis.sums, sums, axis.gaps, patches, energy, covered, starts), levels


def _scan(
    data: Series, axis: Axis, levels: list[np.ndarray], rules: Rules
) -> tuple[np.ndarray, float]:
    """The triggers of all levels in the order of selection, and the variance of the finest."""
    typical = []
    for level in range(len(levels)):
        energy = data.energy[data.level_start[level] : data.level_start[level + 1]]
        typical.append(np.empty(-(-len(energy) // scan.STRETCH)))
        scan.measure_level(energy, data.covered, typical[-1])
    triggers, count = _memory.array("triggers", len(data.y) // 2 + 16, scan.TRIGGER_TYPE), 0
    for level, means in enumerate(levels):
        if len(means) < 2 * scan.SIDE or (level and scan.SIDE << level > 2 * rules.max_support):
            break
        count = scan.scan_level(
            means if axis.regular else axis.levels[level], means, axis.regular, level,
            typical[level], typical[level - 1 if level else 1], data.patches,
            rules.known_variance, _TRIGGER_SHARE * rules.threshold, triggers, count,
            _memory.work.numbers,
        )  # fmt: skip
    found = triggers[:count]
    return found[np.lexsort((-found["strength"], found["level"]))], float(np.median(typical[0]))


def _settle(data: Series, rules: Rules, triggers: np.ndarray) -> np.ndarray:
    work = _memory.work
    capacity = 8 * (len(triggers) + len(data.gaps)) + 64
    knots, waiting = (
        _memory.array("knots", capacity, KNOT_TYPE),
        _memory.array("waiting", capacity, KNOT_TYPE),
    )
    taken, taken_level = _memory.array("taken", 2 * capacity, np.int32).reshape(2, -1)
    count = 0
    for round_ in range(_ROUNDS + 1):
        total = count
        if round_ < 2:
            total = select(data, work, rules, triggers, knots, count, waiting, taken, taken_level)
        if round_ > 0:
            if total > count:
                count = _admit(data, rules, knots, total)
            total = settle.search_between(data, work, rules, knots, count, False)
            if total == count:
                break
        count = _admit(data, rules, knots, total)
    return knots[:count]


def _admit(data: Series, rules: Rules, knots: np.ndarray, count: int) -> int:
    """Sort new candidates in among the knots and settle them all."""
    knots[:count] = knots[np.argsort(knots["sample"][:count], kind="stable")]
    settle.make_room(knots[:count])
    count = settle.prune(data, _memory.work, rules, knots, count)
    while (merged := settle.merge(data, _memory.work, rules, knots, count)) < count:
        count = settle.prune(data, _memory.work, rules, knots, merged)
    return count


def _restore_units(
    results: np.ndarray, origin: float, step: float, centre: float, scale: float
) -> None:
    results["place"] = origin + step * results["place"]
    results["time_sd"] *= step
    per_unit = 1 / (scale * step ** results["order"])
    for name in ("jump", "jump_sd", "before"):
        results[name] *= per_unit
    results["before"] += centre * (results["order"] == 0)
    for name in ("approximation_error", "combined_error", "extrapolation_error"):
        results[name] /= scale**2
