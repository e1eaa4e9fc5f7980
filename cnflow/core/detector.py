"""The detector on one channel of one tile: prepare, scan, select, settle, refit."""

import math
from typing import NamedTuple

import numpy as np

from cnflow.core import blurred, noise, scan, series, settle
from cnflow.core.faint import add_faint_knots
from cnflow.core.knots import ANY_ORDER, KNOT_TYPE, Rules
from cnflow.core.memory import memory
from cnflow.core.merge import merge
from cnflow.core.refit import RESULT_TYPE, refit, restore_units
from cnflow.core.resolution import find_resolution
from cnflow.core.search import search_between
from cnflow.core.select import select
from cnflow.core.series import Series
from cnflow.core.spikes import LONGEST_BURST, replace_spikes

AUTOMATIC_SEVERITY = 0.012
_TRIALS_PER_SAMPLE = 0.05  # measured on white noise: false knots = this * exp(-threshold / 2)
_SEARCHES = 3
_NO_RESULTS = np.zeros(0, RESULT_TYPE)
_BEYOND_DOUBT = 1000.0  # chi-square that survives whatever noise the dropped candidates hid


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
    means: np.ndarray  # of the blocks of all levels; empty on a regular axis


class Detection(NamedTuple):
    knots: np.ndarray  # of RESULT_TYPE, in the units of the times and values given
    noise_sd: float


def samples_needed(min_support: int) -> int:
    return max(2 * min_support, 2 * scan.SIDE)


def make_axis(times: np.ndarray, slot: str = "shared") -> Axis:
    """Prepare finite, ascending `times`. It is valid until the next call with the same `slot`."""
    n, origin = len(times), float(times[0])
    step = (float(times[-1]) - origin) / (n - 1) or 1.0
    if series.is_regular(times):
        x, sums = memory.counting(n)
        return Axis(x, origin, step, True, sums, np.empty(0, np.int64), np.empty(0))
    x, sums = memory.array(f"{slot} x", n), memory.array(f"{slot} sums", n + 1)
    series.normalise(times, origin, 1 / step, x)
    series.accumulate(x, sums)
    gaps = memory.array("indices", n, np.int64)
    levels = memory.array(f"{slot} means", n)
    noise.block_means(x, levels)
    return Axis(x, origin, step, False, sums, gaps[: series.find_gaps(x, gaps)].copy(), levels)


def find_knots(
    axis: Axis, values: np.ndarray, low: float, high: float, settings: Settings
) -> Detection:
    """The knots of finite `values`, which range from `low` to `high` > `low`."""
    centre = float(values[len(values) // 2])
    scale = 2.0 ** -math.frexp(high - low)[1]  # a power of two changes no digit
    data = _prepare(axis, values, centre, scale, settings)
    automatic = settings.min_severity is None
    rules = Rules(
        threshold=2 * math.log(max(_TRIALS_PER_SAMPLE / settings.false_alarm_rate, 10.0)),
        min_support=settings.min_support,
        max_support=settings.max_support,
        known_variance=(settings.noise_sd * scale) ** 2 if settings.noise_sd else 0.0,
        blur=0.0,
        cubic=settings.cubic,
        provisional=True,
        min_severity=min(
            AUTOMATIC_SEVERITY, math.inf if settings.min_severity is None else settings.min_severity
        ),
        spare_clean=automatic,
    )
    triggers, variance = _scan(data, axis, rules)
    noise_sd = math.sqrt(variance) / scale
    knots = _settle(data, rules, triggers)
    for floor, order in blurred.floors(data, rules, variance):
        knots = _look_again(data, axis, rules._replace(blur=floor), order, knots)
    if not len(knots):
        return Detection(_NO_RESULTS, noise_sd)
    results = np.zeros(len(knots), RESULT_TYPE)
    refit(data, memory.work, rules, knots, results)
    if settings.min_severity is not None:
        results = results[results["severity"] >= settings.min_severity]
    restore_units(results, axis.origin, axis.step, centre, scale)
    return Detection(results, noise_sd)


def _prepare(
    axis: Axis, values: np.ndarray, centre: float, scale: float, settings: Settings
) -> Series:
    room = memory.for_length(len(values))
    y, patches, scratch = room.y, room.patches, room.numbers
    room.covered.fill(0)
    series.normalise(values, centre, scale, y)
    series.reset_patches(patches, centre * scale)
    find_resolution(y, centre * scale, patches, room.indices, scratch)
    burst = min(settings.min_support - 1, LONGEST_BURST)
    replace_spikes(axis.x, y, patches, burst, room.energy[: len(y)], room.covered, scratch)
    series.accumulate(y, room.sums)
    series.bound_patches(y, patches)
    return Series(
        axis.x, y, axis.sums, room.sums, axis.gaps, patches, room.energy, room.covered, room.starts
    )


def _scan(data: Series, axis: Axis, rules: Rules) -> tuple[np.ndarray, float]:
    """The triggers of all levels, and the variance of the finest."""
    room = memory.for_length(len(data.y))
    if not rules.blur:
        noise.build_levels(data, axis.means, room.means)
    count = scan.scan(data, memory.work, rules, axis.means, room.means, room.typical, room.triggers)
    finest = np.sort(room.typical[0])
    return room.triggers[:count], float(finest[len(finest) // 2])


def _settle(data: Series, rules: Rules, triggers: np.ndarray) -> np.ndarray:
    """The sharp knots, then the faint ones among them, then what a search between all finds."""
    work = memory.work
    knots, room, taken = _room_for(len(triggers) + len(data.gaps))
    sharp_triggers = scan.narrowest_first(triggers.compress(triggers["order"] == ANY_ORDER))
    count = len(sharp_triggers) and select(data, work, rules, sharp_triggers, knots, 0, *taken)
    count = _admit(data, rules, knots, count)
    searched = search_between(data, work, rules, knots, count, ANY_ORDER)
    count = _admit(data, rules, knots, searched) if searched > count else count
    count = add_faint_knots(data, work, rules, triggers, knots, count, room, taken)
    if count == searched == 0:  # no candidate at all, so a second search would repeat the first
        return knots[:0]
    count = _admit(data, rules, knots, count)
    count = _search(data, rules, knots, count, _SEARCHES)
    count = _merge(data, rules, knots, count)
    found = knots[:count]
    found["stale"] = found["provisional"] | (found["chi_square"] < _BEYOND_DOUBT) | ~found["clean"]
    rules, provisional_count = rules._replace(provisional=False), count
    count = _admit(data, rules, knots, count)
    if count < provisional_count:  # those that were too small may have stood in a larger one's way
        count = _admit(
            data, rules, knots, select(data, work, rules, sharp_triggers, knots, count, *taken)
        )
        count = _search(data, rules, knots, count, 2)
        count = _merge(data, rules, knots, count)
    return knots[:count]


def _look_again(
    data: Series, axis: Axis, rules: Rules, lowest: int, known: np.ndarray
) -> np.ndarray:
    triggers = _scan(data, axis, rules)[0]
    triggers = triggers.compress(triggers["order"] >= lowest)
    if not len(triggers):
        return known
    known = known.copy()  # it lies in the memory that is laid out anew here
    knots, room, taken = _room_for(len(triggers) + len(known))
    knots[: len(known)] = known
    count = blurred.add_blurred_knots(
        data, memory.work, rules, triggers, knots, len(known), room, taken
    )
    return knots[:count]


def _room_for(candidates: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two lists of knots, and two of integers, with room for what searches add."""
    capacity = 8 * candidates + 64
    knots = memory.array("knots", 2 * capacity, KNOT_TYPE)
    taken = memory.array("taken", 2 * capacity, np.int32).reshape(2, -1)
    return knots[:capacity], knots[capacity:], taken


def _merge(data: Series, rules: Rules, knots: np.ndarray, count: int) -> int:
    while count > 1 and (merged := merge(data, memory.work, rules, knots, count)) < count:
        count = _admit(data, rules, knots, merged)
    return count


def _search(data: Series, rules: Rules, knots: np.ndarray, count: int, rounds: int) -> int:
    for _ in range(rounds):
        total = search_between(data, memory.work, rules, knots, count, ANY_ORDER)
        if total == count:
            break
        count = _admit(data, rules, knots, total)
    return count


def _admit(data: Series, rules: Rules, knots: np.ndarray, count: int) -> int:
    """Sort new candidates in among the knots and settle them all."""
    return count and settle.prune(data, memory.work, rules, knots, count, ANY_ORDER)
