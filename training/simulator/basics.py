"""What all parts of the simulator share. Time counts samples, and an event's size is about 1."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

T = TypeVar("T")


def spread(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(low * (high / low) ** rng.random())


def spreads(rng: Generator, low: float, high: float, count: int) -> np.ndarray:
    return low * (high / low) ** rng.random(count)


def pick(rng: Generator, odds: Mapping[T, float]) -> T:
    bounds = np.cumsum(list(odds.values()))
    return list(odds)[np.searchsorted(bounds, rng.random() * bounds[-1])]


def standardised(y: np.ndarray) -> np.ndarray:
    return (y - y.mean()) / (y.std() + 1e-300)


def lagged(y: np.ndarray, tau: float) -> np.ndarray:
    """Through one time constant, starting at rest."""
    keep = np.exp(-1 / max(tau, 0.01))
    return y[0] + lfilter([1 - keep], [1, -keep], y - y[0])


def resonant(y: np.ndarray, period: float, damping: float) -> np.ndarray:
    """Through a damped oscillator, starting at rest."""
    pole = np.exp(2 * np.pi / max(period, 2.5) * (1j - damping))
    feedback = [1, -2 * pole.real, abs(pole) ** 2]
    return y[0] + lfilter([sum(feedback)], feedback, y - y[0])
