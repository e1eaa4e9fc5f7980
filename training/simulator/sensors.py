"""What sensors and loggers do to a signal."""

import numpy as np
from numpy.random import Generator

from training.simulator.basics import pick, spread


def bowed(rng: Generator, y: np.ndarray) -> np.ndarray:
    """A characteristic that is not quite linear."""
    return y + rng.uniform(-0.4, 0.4) * (y - y.mean()) ** 2 / (np.ptp(y) + 1e-300)


def quantised(rng: Generator, y: np.ndarray, digit: float) -> np.ndarray:
    return digit * np.floor(y / digit + rng.random())


def printed(rng: Generator, y: np.ndarray) -> np.ndarray:
    """With a few significant digits, or in single precision."""
    if rng.random() < 0.5:
        return y.astype(np.float32).astype(float)
    digit = 10.0 ** (np.floor(np.log10(np.abs(y) + 1e-30)) - rng.integers(4, 8))
    return digit * np.rint(y / digit)


def stored(rng: Generator, y: np.ndarray, every: float) -> np.ndarray:
    """A historian keeps some points, and holds or joins them."""
    pauses = every * (1 + rng.choice([0, 0.3, 0.8]) * rng.uniform(-1, 1, int(len(y) / every) + 20))
    kept = np.unique(np.append(0, np.cumsum(pauses)).astype(int).clip(max=len(y) - 1))
    if rng.random() < 0.5:
        return np.interp(np.arange(len(y)), kept + rng.integers(2) * rng.random(), y[kept])
    return np.repeat(y[kept], np.diff(kept, append=len(y)))


def frozen(rng: Generator, y: np.ndarray) -> np.ndarray:
    """Stuck for a while on an ordinary reading."""
    start = rng.integers(len(y))
    stuck = (np.arange(len(y)) - start) / len(y)
    return np.where((stuck > 0) & (stuck < spread(rng, 0.02, 0.5)), y[start], y)


def lossy(rng: Generator, x: np.ndarray, events: np.ndarray) -> np.ndarray:
    return np.flatnonzero(rng.random(len(x)) > rng.choice([spread(rng, 0.005, 0.3), 0.5, 0.75]))


def jittering(rng: Generator, x: np.ndarray, events: np.ndarray) -> np.ndarray:
    every = rng.integers(2, 5)
    return (x[::every] + rng.integers(every, size=len(x[::every])))[:-1].astype(int)


def interrupted(rng: Generator, x: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The logger is off at times, also while something happens."""
    on = np.ones(len(x), bool)
    for _ in range(rng.integers(1, 5)):
        length = spread(rng, 5, len(x) / 5)
        at = rng.choice(events) if len(events) and rng.random() < 0.4 else rng.choice(x)
        on &= np.abs(x - at - rng.uniform(-0.5, 0.5) * length) > length / 2
    return np.flatnonzero(on)


def changing_rate(rng: Generator, x: np.ndarray, events: np.ndarray) -> np.ndarray:
    """Each phase has its own rate, or the rate changes for no reason."""
    if not len(events) or rng.random() < 0.5:
        events = np.sort(rng.choice(x, rng.integers(1, 6)))
    every = rng.choice([1, 1, rng.choice([2, 3, 5, 10, 20])], len(events) + 1)
    return np.flatnonzero(x % every[np.searchsorted(events, x)] == 0)


def eager(rng: Generator, x: np.ndarray, events: np.ndarray) -> np.ndarray:
    """A row at fixed intervals, and more on each side of a change."""
    phase = np.searchsorted(events, x)
    age, changes = x - np.append(0, events)[phase], np.diff(phase, append=phase[-1]) > 0
    return np.flatnonzero((x % rng.integers(3, 9) == 0) | (age < spread(rng, 1, 30)) | changes)


def on_change(y: np.ndarray, every: int, band: float, phase: np.ndarray) -> np.ndarray:
    """The samples of a logger that writes at intervals, when the value has moved, and at each
    switching."""
    due = np.arange(len(y)) % every == 0
    moved = np.diff(np.floor(y / band), prepend=0) != 0
    switched = np.diff(phase, prepend=0) > 0
    return np.flatnonzero(due | moved | switched | np.roll(switched, -1))


def logged(rng: Generator, samples: int, events: np.ndarray) -> np.ndarray:
    """The samples that an uneven clock keeps."""
    clock = pick(rng, {lossy: 3, jittering: 1.5, interrupted: 3, changing_rate: 3, eager: 1.5})
    return clock(rng, np.arange(samples), events)
