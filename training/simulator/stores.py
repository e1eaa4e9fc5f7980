"""A store that is filled and emptied, such as a cell or a gas holder, as a precise meter shows it.

Its level follows a steep and bent characteristic, beside which a switching may be tiny.
"""

import numpy as np
from numpy.random import Generator

from training.simulator import events, noises, sensors
from training.simulator.backgrounds import plateaus
from training.simulator.basics import lagged, spread, spreads
from training.simulator.scenes import Scene, as_logged, labelled


def _flows(rng: Generator, samples: int, spacing: float, least: float) -> events.Command:
    """Long fillings and emptyings, some of them gentle, with or without short rests between."""
    count = int(4 * samples / spacing) + 4
    flowing = spacing * spreads(rng, rng.choice([0.1, 0.7]), 1.5, count)
    rests = rng.random(count) < rng.choice([0.3, 1])
    resting = rests * spacing * spread(rng, 0.01, 0.6) * spreads(rng, 1, 2, count)
    turns = rng.random(count) < rng.choice([0.2, 0.6, 1])
    flow = np.cumprod(np.where(turns | ~rests, -1, 1)) * spreads(rng, 0.1, 1, count)
    lengths = np.column_stack([resting, flowing]).ravel()
    levels = np.column_stack([0 * flow, flow]).ravel()[lengths > 0]
    times = np.cumsum(np.maximum(lengths[lengths > 0], least))[:-1]
    phase = np.searchsorted(times, np.arange(samples))
    return events.Command(times[: phase[-1]], levels[: phase[-1] + 1], phase, spacing)


def _characteristic(rng: Generator, content: np.ndarray) -> np.ndarray:
    """From 0 to 1, with plateaus, and steep where the store is nearly empty or full."""
    u = (content - content.min()) / (np.ptp(content) + 1e-300)
    grid = np.linspace(0, 1, 20_000)
    curve = plateaus(rng, grid, len(grid) * spread(rng, 0.03, 0.3))
    y = np.interp(u, grid, curve / curve[-1])
    y -= spread(rng, 0.05, 10) * np.exp(-u / spread(rng, 0.01, 0.2))
    y += spread(rng, 0.02, 2) * np.exp((u - 1) / spread(rng, 0.01, 0.2))
    return (y - y.min()) / (np.ptp(y) + 1e-300)


def charging(rng: Generator, samples: int) -> Scene:
    """The flow's resistance shows at once in part, and in part as diffusion lets it."""
    samples = int(min(samples * spread(rng, 1, 10), 12_000))
    every = 1 if rng.random() < 0.4 else int(spread(rng, 3, 30))
    spacing = every * spread(rng, max(samples / 30, 40), max(samples / 3, 41))
    given = _flows(rng, samples * every, spacing, 6 * every)
    level = _characteristic(rng, given.integral(1))
    loss, tau = given.values * spread(rng, 0.1, 1), every * spread(rng, 0.3, 5)
    for _ in range(rng.integers(1, 5)):
        loss = loss + spread(rng, 0.2, 1.5) * lagged(given.values, tau)
        tau *= spread(rng, 3, 8)
    size = spread(rng, 1e-3, 0.1)
    y = level + size * loss * np.exp(rng.uniform(-1.5, 1.5) * level)
    # A step that is less than the change of slope over one row shows as a kink.
    at, gains = given.times.astype(int), np.pad(np.diff(level), 2, "edge")
    kinks = every * np.abs(gains[at + 3] - gains[at + 1])
    knots = labelled(given, events.Answer(y, kinks > size * np.abs(np.diff(given.levels))))
    kept = sensors.on_change(y, every, spread(rng, 1e-3, 0.05), given.phase)
    sd = size * spread(rng, 1e-4, 0.01)
    y = y[kept] + sd * noises.noise(rng, len(kept))
    if rng.random() < 0.5:
        y = sensors.quantised(rng, y, sd * spread(rng, 0.3, 4))
    return Scene(y, as_logged(knots, kept), x=kept.astype(float) if every > 1 else None)
