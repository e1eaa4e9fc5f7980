"""When a machine is told to change, and to what."""

import numpy as np
from numpy.random import Generator

from training.simulator.basics import pick, spread, spreads

_CLOSEST, _USUAL = 4.0, 10.0  # samples: the shortest pause, and what most exceed


def about_even(rng: Generator, count: int) -> np.ndarray:
    return 1 + rng.uniform(0.1, 0.6) * rng.uniform(-1, 1, count)


def haphazard(rng: Generator, count: int) -> np.ndarray:
    return spreads(rng, 1, spread(rng, 4, 100), count)


def cyclic(rng: Generator, count: int) -> np.ndarray:
    cycle = spreads(rng, 1, spread(rng, 1.5, 30), rng.choice([1, 1, 2, 2, 3, 4, 4, 6]))
    return np.resize(cycle, count) * np.exp(rng.normal(0, spread(rng, 0.002, 0.25), count))


def clocked(rng: Generator, count: int) -> np.ndarray:
    """A test sequence that may switch at each tick."""
    return rng.geometric(rng.uniform(0.35, 0.8), count).astype(float)


def in_bursts(rng: Generator, count: int) -> np.ndarray:
    """A few changes in quick succession, and then a long rest."""
    burst = np.append(spreads(rng, 1, 3, int(rng.integers(1, 8))), spread(rng, 6, 100))
    pauses = np.resize(np.roll(burst, rng.integers(8)), count)
    return pauses * np.exp(rng.normal(0, spread(rng, 0.002, 0.4), count))


def instants(rng: Generator, samples: int, spacing: float) -> np.ndarray:
    """At least one instant inside the record, and `spacing` or more apart on average."""
    rhythm = pick(rng, {about_even: 4, haphazard: 2, cyclic: 2.5, clocked: 1, in_bursts: 1.2})
    pauses = rhythm(rng, int(3 * samples / spacing) + 8)
    pauses *= max(spacing / pauses.mean(), min(spacing, _USUAL) / np.quantile(pauses, 0.25))
    times = np.cumsum(np.maximum(pauses, _CLOSEST))
    times -= rng.uniform(0, times[1])
    times = times[(times > 3) & (times < samples - 4)]
    if rng.random() < 0.15 and spacing > 40:  # some changes are followed at once by another
        first = times[rng.random(len(times)) < rng.uniform(0.1, 0.4)]
        times = np.sort(np.append(times, first + spreads(rng, 5, spacing / 5, len(first))))
        times = times[(np.diff(times, prepend=-9) > _CLOSEST) & (times < samples - 4)]
    if rng.random() < 0.15:  # the machine is idle at first, or at last
        edge = rng.uniform(0.1, 0.9) * samples
        times = times[times > edge] if rng.random() < 0.5 else times[times < edge]
    return times if len(times) else rng.uniform(0.1, 0.9, 1) * samples


def on_and_off(rng: Generator, sizes: np.ndarray) -> np.ndarray:
    return sizes * ((np.arange(len(sizes)) + rng.integers(2)) % 2)


def forth_and_back(rng: Generator, sizes: np.ndarray) -> np.ndarray:
    return sizes * np.resize(np.roll([0, 1, 0, -1], rng.integers(4)), len(sizes))


def alternating(rng: Generator, sizes: np.ndarray) -> np.ndarray:
    return sizes * np.resize([0.5, -0.5], len(sizes))


def staircase(rng: Generator, sizes: np.ndarray) -> np.ndarray:
    flight = rng.integers(2, 12)
    heights = np.cumsum(sizes * np.where(np.arange(len(sizes)) // flight % 2, -1, 1))
    return heights - heights.mean()


def roaming(rng: Generator, sizes: np.ndarray) -> np.ndarray:
    values, freedom = [0.0], spread(rng, 0.2, 4)
    for size, whim in zip(sizes[1:], rng.normal(0, freedom, len(sizes)), strict=False):
        values.append(values[-1] + (size if whim > values[-1] else -size))
    return np.array(values)


def settings(rng: Generator, count: int) -> np.ndarray:
    """`count` levels, each visibly other than the one before."""
    sizes = spreads(rng, rng.choice([0.12, 0.3, 0.55, 1]), 1, count)
    odds = {on_and_off: 2.5, forth_and_back: 2.2, alternating: 1, staircase: 0.6, roaming: 4}
    return pick(rng, odds)(rng, sizes)
