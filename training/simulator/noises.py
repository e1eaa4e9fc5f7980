"""Noise of about unit size, and what spoils it."""

import numpy as np
from numpy.random import Generator

from training.simulator.basics import lagged, pick, resonant, spread, standardised


def white(rng: Generator, samples: int) -> np.ndarray:
    return rng.standard_normal(samples)


def heavy_tailed(rng: Generator, samples: int) -> np.ndarray:
    return rng.standard_t(rng.uniform(2.3, 6), samples) / 1.3


def skewed(rng: Generator, samples: int) -> np.ndarray:
    """A count, or the size of a vibration."""
    return standardised(rng.gamma(spread(rng, 0.7, 5), size=samples))


def filtered(rng: Generator, samples: int) -> np.ndarray:
    source = white if rng.random() < 0.85 else heavy_tailed
    y = lagged(source(rng, samples + 60), spread(rng, 0.5, 15))
    y = lagged(y, spread(rng, 0.4, 4)) if rng.random() < 0.25 else y
    return standardised(y[60:]) + (rng.random() < 0.4) * rng.random() * white(rng, samples)


def humming(rng: Generator, samples: int) -> np.ndarray:
    y = resonant(white(rng, samples + 60), spread(rng, 3, 50), spread(rng, 0.03, 0.8))
    return standardised(y[60:]) + spread(rng, 0.02, 0.7) * white(rng, samples)


def changing(rng: Generator, noise: np.ndarray) -> np.ndarray:
    """Louder and quieter by turns."""
    turns = np.cumsum(rng.random(len(noise)) < 1 / spread(rng, 40, max(len(noise), 80)))
    return noise * np.where(turns % 2, 1, spread(rng, 0.03, 0.6))


def spiky(rng: Generator, noise: np.ndarray) -> np.ndarray:
    y, size, one_way = noise.copy(), spread(rng, 4, 100), rng.random() < 0.5
    longest = rng.choice([1, 1, 2, 4])
    for start in rng.integers(0, len(y), 1 + int(len(y) * spread(rng, 3e-4, 1e-2))):
        part = y[start : start + rng.integers(longest) + 1]
        part += size * (rng.uniform(0.4, 1, len(part)) if one_way else rng.normal(size=len(part)))
    return y


def glitchy(rng: Generator, noise: np.ndarray) -> np.ndarray:
    """A few ragged dips, as from a loose contact or a bubble."""
    y, size = noise.copy(), spread(rng, 5, 30)
    for start in rng.integers(0, len(y), 1 + int(len(y) * spread(rng, 2e-4, 2e-3))):
        part = y[start : start + int(spread(rng, 3, 22))]
        dip = np.sin(np.linspace(0, np.pi, len(part) + 2)[1:-1]) ** rng.uniform(0.7, 2)
        part -= size * rng.uniform(0.4, 1) * dip * rng.normal(1, 0.15, len(part))
    return y


def noise(rng: Generator, samples: int) -> np.ndarray:
    kinds = {white: 52, heavy_tailed: 9, skewed: 3, filtered: 26, humming: 10}
    y = pick(rng, kinds)(rng, samples)
    for spoil, share in [(changing, 0.12), (spiky, 0.12), (glitchy, 0.06)]:
        y = spoil(rng, y) if rng.random() < share else y
    return y
