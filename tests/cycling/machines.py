"""Simulated machines that repeat themselves, with their true starts; and signals that do not."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import cnflow  # noqa: F401  # adds .cn


class Run(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray

    def array(self, name="force", units="kN"):
        return xr.DataArray(self.y, {"time": self.x}, "time", name, {"units": units})


def drawn(rng, lengths, levels, noise, count=None):
    """Straight lines to `levels` over `lengths`, a row for each cycle. The last is its pause."""
    lengths, levels = np.broadcast_arrays(lengths, levels)
    corners = 30.3 + np.append(0, np.cumsum(lengths))
    x = np.arange(corners[-1])
    y = np.interp(x, corners, np.append(levels[0, -1], levels))
    return Run(x, y + rng.normal(0, noise, len(x)), corners[: -1 : lengths.shape[1]])


def about(rng, count, *means, share=0.01):
    return np.array(means) * rng.normal(1, share, (count, len(means)))


def stamping(rng, count=200, slower=0.0, noise=0.02):
    """Closes, holds, opens and pauses. `slower` is added to the closing time of each cycle."""
    lengths = np.c_[about(rng, count, 30, 60, 20), rng.uniform(30, 150, count)]
    lengths[:, 0] += slower
    return drawn(rng, lengths, [2, 2, 0, 0], noise)


def noisy(rng):
    return stamping(rng, noise=0.6)


def few(rng):
    return stamping(rng, 8)


def inverted(rng):
    run = stamping(rng)
    return run._replace(y=230 - run.y)


def on_a_tide(rng):
    run = stamping(rng, 300)
    return run._replace(y=run.y + 6 * np.sin(run.x / 3000))


def humming(rng):
    run = stamping(rng, 100)
    x = np.arange(0, run.x[-1], 0.1)
    return Run(x, np.interp(x, run.x, run.y) + 0.3 * np.sin(x * 4.1), run.starts)


def aborting(rng):
    lengths = np.c_[about(rng, 300, 30, 60, 20), rng.uniform(30, 150, 300)]
    levels = np.tile([2.0, 2, 0, 0], (300, 1))
    aborted = rng.random(300) < 0.06
    lengths[aborted, :3], levels[aborted, :2] = [16, 1, 10], 1.1
    return drawn(rng, lengths, levels, 0.02)


def in_shifts(rng):
    lengths = np.c_[about(rng, 400, 30, 60, 20), rng.uniform(30, 50, 400)]
    lengths[49::50, -1] = 15_000
    return drawn(rng, lengths, [2, 2, 0, 0], 0.02)


def seldom(rng):
    """A points motor: a few seconds of work in an hour."""
    lengths = np.c_[about(rng, 40, 2, 6, 50, 3), rng.exponential(8000, 40) + 100]
    return drawn(rng, lengths, [9, 3, 3, 0, 0], 0.03)


def compressor(rng):
    """It runs and rests for as long as demand has it."""
    on, off = rng.lognormal(4.5, 0.5, 200), rng.lognormal(5, 0.7, 200)
    return drawn(rng, np.c_[np.ones(200), on, np.ones(200), off], [6, 6.5, 0, 0], 0.1)


def tank(rng):
    return drawn(rng, rng.lognormal([4, 5], [0.1, 0.5], (150, 2)), [10, 8], 0.02)


def three_moves(rng):
    move = [5, 15, 5]
    lengths = np.c_[about(rng, 150, *move, 12, *move, 20, *move), rng.uniform(40, 120, 150)]
    return drawn(rng, lengths, [1, 1, 0, 0] * 3, 0.03)


def forth_and_back(rng):
    lengths = np.c_[about(rng, 150, 10, 30, 10, 25, 10, 30, 10), rng.uniform(30, 200, 150)]
    return drawn(rng, lengths, [1, 1, 0, 0, -1, -1, 0, 0], 0.03)


def robot(rng):
    """A dozen moves with no pause."""
    return drawn(rng, about(rng, 200, *rng.uniform(4, 20, 12)), rng.normal(0, 1, 12), 0.1)


def pausing_robot(rng):
    lengths = np.c_[about(rng, 200, *rng.uniform(4, 20, 12)), rng.uniform(5, 100, 200)]
    return drawn(rng, lengths, [*rng.normal(0, 1, 11), 0, 0], 0.05)


def fading(rng):
    """A battery, whose cycles shrink by two fifths. Each starts as it leaves its rest, charged."""
    lengths = about(rng, 150, 5, 200, 80, 20, 3, 180, 15, 30) * np.linspace(1, 0.6, 150)[:, None]
    run = drawn(rng, lengths, [3.7, 4.2, 4.2, 4.15, 3.9, 3.4, 2.7, 3.3], 0.003)
    return run._replace(starts=run.starts + lengths[:, :4].sum(1))


def blunting(rng):
    """A tool, whose load grows threefold."""
    lengths = np.c_[about(rng, 150, 20, 200, 10), rng.uniform(20, 60, 150)]
    return drawn(rng, lengths, np.outer(np.linspace(1, 3, 150), [1, 1, 0, 0]) + 0.5, 0.08)


def faulty_sensor(rng):
    run = stamping(rng)
    run.y[rng.integers(len(run.y), size=15)] = 500
    run.y[9000:9100] = -9999
    return run


def on_a_slope(rng):
    run = stamping(rng, 100)
    return run._replace(y=run.y + run.x / 40)


def four_times(rng):
    return drawn(rng, about(rng, 5, 30, 60, 20, 80), [2, 2, 0, 0], 0.02)


def vibrating(rng):
    run = stamping(rng, 60)
    x = np.arange(0, run.x[-1], 0.1)
    return Run(x, (0.1 + np.interp(x, run.x, run.y)) * rng.normal(size=len(x)), run.starts)


def either_way(rng):
    lengths = np.c_[about(rng, 150, 10, 40, 10), rng.uniform(30, 150, 150)]
    return drawn(rng, lengths, np.outer(rng.choice([-1, 1], 150), [1, 1, 0, 0]), 0.03)


def logged_on_change(rng):
    run = compressor(rng)
    steps = np.round(run.y / np.ptp(run.y) * 5)
    kept = np.diff(steps, prepend=np.nan) != 0
    return Run(run.x[kept], run.y[kept], run.starts)


REPEATING = [
    stamping, noisy, few, inverted, on_a_tide, humming, aborting, in_shifts, seldom, compressor,
    tank, three_moves, forth_and_back, robot, pausing_robot, fading, blunting, faulty_sensor,
    on_a_slope, four_times, vibrating, either_way, logged_on_change,
]  # fmt: skip


def plain(y):
    return Run(np.arange(float(len(y))), y, np.zeros(0))


def length(rng):
    return int(10 ** rng.uniform(2.7, 4.7))


def white(rng):
    return plain(rng.normal(size=length(rng)))


def coloured(rng):
    return plain(lfilter([1], [1, -rng.uniform(0.7, 0.99)], rng.normal(size=length(rng))))


def walk(rng):
    return plain(rng.normal(size=length(rng)).cumsum())


def weather(rng):
    y = rng.normal(size=length(rng) + 300)
    for _ in range(3):
        y = lfilter([1], [1, -0.95], y)
    return plain(y[300:])


def setpoints(rng):
    count = int(10 ** rng.uniform(1, 2.5))
    y = np.repeat(rng.normal(0, 1, count), rng.integers(20, 300, count))
    return plain(y + rng.normal(0, 0.05, len(y)))


def ramps(rng):
    count = int(10 ** rng.uniform(1, 2.5))
    return drawn(rng, rng.uniform(20, 300, (1, count)), rng.normal(0, 1, count), 0.05)


def spikes(rng):
    count = length(rng)
    return plain(rng.normal(size=count) + (rng.random(count) < 0.003) * rng.normal(0, 30, count))


def last_digit(rng):
    y = walk(rng).y
    return plain(np.round(y / y.std() * 0.7 + rng.normal(0, 0.2, len(y))))


NOT_REPEATING = [white, coloured, walk, weather, setpoints, ramps, spikes, last_digit]
