"""Simulated machines that repeat themselves untidily. Each draw is another machine of its kind."""

import numpy as np
from scipy.signal import lfilter

from tests.cycling.machines import Run, about, drawn


def agreement(true, found):
    """F1 of the starts, at one time or at one share of each cycle, within a tenth of the median."""
    lengths = np.diff(true)
    usual = np.median(lengths)
    hits = max(
        np.sum(
            np.abs((true + share * length)[:, None] - found).min(1, initial=np.inf) < 0.1 * usual
        )
        for share in np.linspace(-1, 1, 81)
        for length in (usual, np.insert(lengths, 0 if share < 0 else len(lengths), usual))
    )
    return 2 * hits / (len(true) + len(found))


def lagged(y, lag):
    return lfilter([1 / (1 + lag)], [1, -lag / (1 + lag)], y - y[0]) + y[0]


def on_change(run, digit):
    """A row only where the rounded value changes."""
    y = np.round(run.y / digit) * digit
    written = np.diff(y, prepend=np.nan) != 0
    return Run(run.x[written], y[written], run.starts)


def idle_times(rng, count, shortest):
    """Mostly short, and some a hundred times as long."""
    return shortest * (1 + rng.lognormal(rng.uniform(0, 1.5), rng.uniform(0.6, 1.4), count))


def drilling_on_change(rng):
    """An axis drills some like holes in each part."""
    holes, count = rng.integers(2, 5), rng.integers(40, 150)
    hole = [*rng.uniform(3, 7, 1), rng.uniform(8, 25), *rng.uniform(3, 8, 2)]
    lengths = about(rng, count, *np.tile(hole, holes)[:-1])
    levels = [*np.tile([60, 45, 95, 95], holes)[:-2], 100, 100]
    return on_change(drawn(rng, np.c_[lengths, idle_times(rng, count, 20)], levels, 0), 0.1)


def milling_on_change(rng):
    """An axis goes to several places and comes home. Its logger's clock jitters."""
    moves, count = rng.integers(4, 10), rng.integers(30, 120)
    lengths = about(rng, count, *rng.uniform(3, 15, 2 * moves + 1))
    levels = [*np.repeat(rng.uniform(-100, 100, moves), 2), *[rng.uniform(-100, 100)] * 2]
    run = on_change(drawn(rng, np.c_[lengths, idle_times(rng, count, 30)], levels, 0), 0.01)
    return run._replace(x=run.x + rng.uniform(-0.2, 0.2, len(run.x)))


def load_on_change(rng):
    """A spindle's load in whole per cent, which is noisy at work and 0 at rest."""
    cuts, count = rng.integers(1, 4), rng.integers(40, 120)
    lengths = about(rng, count, *np.tile([2, rng.uniform(12, 40), 2, 8], cuts)[:-1])
    levels = [*np.tile([50, 55, 8, 8], cuts)[:-2], 0, 0]
    run = drawn(rng, np.c_[lengths, idle_times(rng, count, 20)], levels, 0)
    return on_change(run._replace(y=run.y + (run.y > 0) * rng.normal(0, 2, len(run.y))), 1)


def valve_on_change(rng):
    """A setpoint that takes three values in turn, so that a cycle has three rows."""
    count = rng.integers(40, 200)
    stays = np.c_[about(rng, count, *rng.uniform(10, 60, 2)), idle_times(rng, count, 30)]
    x = np.round(np.append(0, 40 + np.append(0, np.cumsum(stays)[:-1])))
    return Run(x, np.append(0, np.tile([80.0, 35, 0], count)), x[1::3])


def _loose_times(rng, days, apart):
    """In minutes: at one time each morning, and a few times more while people are up."""
    starts, most = [], rng.integers(3, 7)
    for day in range(days):
        more = np.sort(rng.uniform(400, 1380 - apart * most, rng.integers(1, most)))
        starts += [
            1440 * day
            + np.append(380 + rng.normal(0, 3), more + apart * (1 + np.arange(len(more))))
        ]
    return np.concatenate(starts)


def _burning(rng, starts, lengths, heights, lag):
    x = np.arange(starts[-1] + 500)
    latest = np.searchsorted(starts, x) - 1
    return x, lagged((latest >= 0) * (x - starts[latest] < lengths[latest]) * heights[latest], lag)


def boiler(rng):
    """The flue of a boiler whose morning burn is its longest, in a room that warms by day."""
    starts = _loose_times(rng, rng.integers(7, 30), 130)
    lengths = np.where(starts % 1440 < 420, 80, rng.uniform(12, 60, len(starts)))
    x, y = _burning(rng, starts, lengths, rng.uniform(80, 160, len(starts)), rng.uniform(3, 20))
    return Run(x, 30 + y + 4 * np.sin(x * 2 * np.pi / 1440) + rng.normal(0, 1, len(x)), starts)


def water_heater(rng):
    """Always the same power, for between three minutes and an hour."""
    starts = _loose_times(rng, rng.integers(7, 30), 90)
    lengths = np.where(starts % 1440 < 420, 60, np.exp(rng.uniform(1.1, 4, len(starts))))
    x, y = _burning(rng, starts, lengths, rng.normal(3000, 30, len(starts)), 0)
    return Run(x, y + rng.normal(0, 3, len(x)), starts)


def stove(rng):
    """Fires of any size, whose flames flicker and whose warmth lasts into the next."""
    starts = _loose_times(rng, rng.integers(8, 25), 150)
    lengths = np.where(starts % 1440 < 420, 70, rng.uniform(20, 80, len(starts)))
    x, y = _burning(rng, starts, lengths, rng.uniform(200, 600, len(starts)), 0)
    y *= 1 + lagged(np.append(0, rng.normal(0, 1, len(x) - 1)), 8)
    return Run(x, 20 + lagged(y, 4) + 0.5 * lagged(y, 70) + rng.normal(0, 3, len(x)), starts)


def _regimes(rng, short, ratio):
    """Some cycles of one length, and then some of a far greater; or the other way round."""
    counts = rng.integers(15, 80), rng.integers(6, 25)
    lengths = np.repeat([short, short * ratio], counts) * rng.lognormal(0, 0.15, sum(counts))
    return lengths[:: rng.choice([1, 1, -1])]


def leaking_receiver(rng):
    """The pressure between a compressor's switching points, with a leak and without."""
    falls = _regimes(rng, rng.uniform(15, 60), rng.uniform(4, 20))
    run = drawn(rng, np.c_[rng.uniform(5, 12) * (1 + 10 / falls), falls], [10, 8], 0)
    return run._replace(y=lagged(run.y, 1) + rng.normal(0, 0.015, len(run.y)))


def sump_pump(rng):
    """It runs for as long each time, but far more often in the rain."""
    rests = _regimes(rng, rng.uniform(15, 50), rng.uniform(5, 30))
    lengths = np.c_[about(rng, len(rests), 1, 2, rng.uniform(10, 30), 1), rests]
    return drawn(rng, lengths, [9, 4, 4, 0, 0], 0.05)


def cell_at_two_rates(rng):
    """The whole cycle takes longer at the lower current."""
    scales = _regimes(rng, 1, rng.uniform(3, 10))
    lengths = np.outer(scales, [2, 30, 10, 4, 1, 25, 4, 6])
    return drawn(rng, lengths, [3.6, 4.2, 4.2, 4.15, 3.9, 3.5, 2.8, 3.2], 0.004)


def thermostat(rng):
    """A cold room's temperature, whose swings are slow once the door stays shut."""
    rises = _regimes(rng, rng.uniform(15, 40), rng.uniform(4, 12))
    falls = rng.uniform(10, 20) * (rises / rises.min()) ** 0.3
    run = drawn(rng, np.c_[falls, rises], [2, 6], 0)
    y = np.round(lagged(run.y, 3) + rng.normal(0, 0.04, len(run.y)), 1)
    return Run(run.x, y, run.starts + falls)


UNTIDY = [
    drilling_on_change, milling_on_change, load_on_change, valve_on_change, boiler, water_heater,
    stove, leaking_receiver, sump_pump, cell_at_two_rates, thermostat,
]  # fmt: skip


def programmes(rng, count):
    """The lengths and levels of some recipes of five moves and a pause, each unlike the last."""
    heights = 1.6 ** rng.permutation(count) * rng.uniform(0.7, 1, (4, count))
    lengths = 1.6 ** rng.permutation(count) * rng.uniform(6, 30, (5, count))
    return lengths.T, np.c_[heights.T, np.zeros((count, 2))]


def following(rng, order, lengths, levels, slower=0.0, noise=0.02):
    """Cycles in this `order` of recipes. `slower` is added to their first moves."""
    own = lengths[order] * rng.normal(1, 0.01, (len(order), lengths.shape[1]))
    own[:, 0] += slower
    return drawn(rng, np.c_[own, rng.uniform(30, 120, len(order))], levels[order], noise)


def in_batches(rng, recipes, batches):
    return np.repeat(np.arange(batches) % recipes, rng.integers(15, 50, batches))
