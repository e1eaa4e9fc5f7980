"""The axes of a robot or a machine tool, which go from one position to the next."""

import numpy as np
from numpy.random import Generator

from training.simulator import events
from training.simulator.basics import spread, spreads
from training.simulator.scenes import Scene, labelled


def moves(rng: Generator, samples: int, spacing: float) -> events.Command:
    """The acceleration of an axis: it speeds up, may cruise, brakes to a stop, and may rest.

    A controller lets all axes arrive together, so a short way takes as long as a far one.
    """
    count = int(samples / spacing) + 2
    speeding = spacing * spreads(rng, 1, rng.choice([1.1, 2, 4]), count)
    braking = speeding * spreads(rng, 1, rng.choice([1, 1, 1.8]), count)
    cruises = rng.random(count) < rng.choice([0, 0.5, 1])
    cruising = cruises * speeding * spreads(rng, 0.5, 4, count)
    rests = rng.random(count) < rng.choice([0.1, 0.6, 1])
    resting = rests * spacing * spreads(rng, 0.3, rng.choice([0.6, 2, 12]), count)
    turns = rng.random(count) < rng.choice([0.6, 1])
    speed = np.cumprod(np.where(turns, -1, 1)) * spreads(rng, rng.choice([0.1, 0.3, 0.8]), 1, count)
    lengths = np.column_stack([resting, speeding, cruising, braking]).ravel()
    levels = spacing * np.column_stack([0 * speed, speed / speeding, 0 * speed, -speed / braking])
    times, levels = np.cumsum(lengths)[lengths > 0][:-1], levels.ravel()[lengths > 0]
    phase = np.searchsorted(times, np.arange(samples))
    return events.Command(times[: phase[-1]], levels[: phase[-1] + 1], phase, spacing)


def travel(rng: Generator, samples: int, spacing: float) -> Scene:
    """An axis' position or its speed. The controller may limit the jerk, and the drive lags."""
    given, order = moves(rng, samples, spacing), rng.choice([1, 2, 2])
    answer = events.Answer(given.integral(order), order)
    if rng.random() < 0.7:
        answer = events.smeared(rng, answer, max(spacing * spread(rng, 0.01, 0.12), 0.3))
    if rng.random() < 0.4:
        answer = events.softened(rng, answer, spacing / 2)
    # One move's braking may pass into the next one's start with hardly a change.
    marked = np.abs(np.diff(given.levels)) > 0.25 * np.abs(given.levels[1:])
    return Scene(answer.y, labelled(given, answer)[marked])
