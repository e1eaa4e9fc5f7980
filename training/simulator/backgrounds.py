"""What a signal does while nothing happens. Each takes about `scale` samples to change course."""

import numpy as np
from numpy.random import Generator
from scipy import fft

from training.simulator.basics import lagged, pick, spread, spreads, standardised


def waves(rng: Generator, x: np.ndarray, scale: float) -> np.ndarray:
    scales = scale * spreads(rng, 0.5, rng.choice([0.6, 2, 8]), int(rng.integers(1, 5)))
    return sum((rng.uniform(0.2, 1) * np.sin(x / s + rng.uniform(0, 7)) for s in scales), 0 * x)


def rotation(rng: Generator, x: np.ndarray, scale: float) -> np.ndarray:
    """A shaft or a day, with its harmonics, which may be running up."""
    angle = x / scale * (1 + (rng.random() < 0.5) * spread(rng, 0.1, 10) * x / len(x))
    y = np.sin(angle + rng.uniform(0, 7))
    for harmonic in range(2, rng.integers(2, 5)):
        y += rng.random() * np.sin(harmonic * angle + rng.uniform(0, 7)) / harmonic**1.3
    return y[:: rng.choice([-1, 1])]


def weather(rng: Generator, x: np.ndarray, scale: float) -> np.ndarray:
    """Filtered noise, from rough to perfectly smooth."""
    size = fft.next_fast_len(2 * len(x), real=True)
    omega = 2 * np.pi * scale * fft.rfftfreq(size)
    gain = (
        np.exp(-(omega**2) / 2) if rng.random() < 0.55 else (1 + omega**2) ** -spread(rng, 0.7, 3)
    )
    return fft.irfft(gain * (rng.normal(size=(len(omega), 2)) @ [1, 1j]), size)[: len(x)]


def humps(rng: Generator, x: np.ndarray, scale: float) -> np.ndarray:
    """Reactions and phase changes, as their rate or their progress: lopsided, with any tails."""
    y = 0 * x
    for _ in range(rng.choice([1, 1, 2, 3, 5])):
        u = (x - rng.uniform(0, len(x))) / (max(scale, len(x) / 16) * spread(rng, 0.7, 1.6))
        u += rng.uniform(-0.5, 0.5) * rng.random() * np.hypot(u, 1)
        tails = spread(rng, 1, 30)
        rate = (1 + u * u / (2 * tails)) ** -tails
        y += rng.normal() * (rate if rng.random() < 0.5 else 2 * np.cumsum(rate) / rate.sum())
    return y


def settling(rng: Generator, x: np.ndarray, scale: float) -> np.ndarray:
    """The tail of something that happened before the record; reversed, a runaway."""
    y = np.exp(-x / scale) if rng.random() < 0.75 else (1 + x / scale) ** rng.uniform(-1, 0.7)
    y += (rng.random() < 0.4) * rng.normal() * np.exp(-x / (scale * spread(rng, 2, 10)))
    return y[:: rng.choice([-1, 1, 1])]


def trend(rng: Generator, x: np.ndarray, scale: float) -> np.ndarray:
    return np.polyval(rng.normal(size=rng.choice([2, 2, 3, 4, 5])), 2 * x / len(x) - 1)


def plateaus(rng: Generator, x: np.ndarray, scale: float) -> np.ndarray:
    """Always in one direction, now faster and now slower: a discharge, a drying, a wear."""
    return np.cumsum(np.exp(spread(rng, 0.05, 1.2) * background(rng, len(x), scale)))


def background(rng: Generator, samples: int, scale: float) -> np.ndarray:
    odds = {waves: 2, rotation: 2, weather: 3, humps: 2.5, settling: 1.7, trend: 1.2, plateaus: 2}
    return standardised(pick(rng, odds)(rng, np.arange(float(samples)), scale))


def wander(rng: Generator, samples: int, scale: float) -> np.ndarray:
    """A random walk that is pulled back within about `scale` samples."""
    steps = rng.standard_normal(samples + int(min(2 * scale, samples)))
    steps[0] = 0
    return standardised(lagged(steps, scale)[-samples:])
