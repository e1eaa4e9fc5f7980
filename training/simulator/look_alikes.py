"""Scenes that are easily taken for their opposites."""

import numpy as np
from numpy.random import Generator

from training.simulator import axes, events, noises, scenes, sensors, stores
from training.simulator.backgrounds import background, wander
from training.simulator.basics import pick, spread, spreads, standardised
from training.simulator.scenes import NO_KNOTS, ORDER, Scene


def _ripple(rng: Generator, y: np.ndarray, longest: float) -> np.ndarray:
    """Of a commutator, a gear or a pump: rich in harmonics, and its speed may follow the signal."""
    speed = np.exp(rng.integers(2) * rng.uniform(-0.4, 0.4) * standardised(y).clip(-2, 2))
    angle = 2 * np.pi * np.cumsum(speed) / spread(rng, 3, max(longest, 4))
    if rng.random() < 0.3:  # a gear's or an encoder's error depends on the position alone
        pace = np.quantile(np.abs(np.diff(y)), 0.7) + 1e-4 * np.ptp(y) + 1e-300
        angle = 2 * np.pi * y / (pace * spread(rng, 6, max(longest, 7)))
    sizes = rng.random(rng.integers(1, 7)) + 0.1
    waves = (s / k * np.sin(k * angle + rng.uniform(0, 7)) for k, s in enumerate(sizes, 1))
    return standardised(sum(waves, 0 * y))


def rippling(rng: Generator, samples: int) -> Scene:
    """A slow machine that is sampled fast and precisely, so that its ripple and hum show."""
    samples = int(min(samples * spread(rng, 1, 6), 40_000))
    spacing = spread(rng, max(samples / 40, 20), max(samples / 4, 21))
    given = events.command(rng, samples, spacing)
    if rng.random() < 0.3:  # some moves are far gentler than others
        given = given._replace(levels=given.levels * spreads(rng, 0.15, 1, len(given.levels)))
    slow = {events.two_lags: 5, events.one_lag: 2, events.acceleration: 2, events.ramp: 2}
    answer = pick(rng, slow | {events.loop: 1})(rng, given)
    if rng.random() < 0.5:
        answer = events.softened(rng, answer, given.spacing)
    y, knots = answer.y, scenes.labelled(given, answer)
    if rng.random() < 0.2:
        y, knots = background(rng, samples, spacing / 3), NO_KNOTS
    size = spread(rng, 2e-4, 0.015)
    y = y + size * _ripple(rng, y, given.spacing / 6)
    return Scene(y + size * spread(rng, 0.01, 1) * noises.noise(rng, samples), knots)


def positioning(rng: Generator, samples: int) -> Scene:
    """An axis as its encoder shows it. Moves that follow one another at once look like a wave."""
    samples = int(min(samples * spread(rng, 1, 20), 50_000))
    spacing = spread(rng, max(samples / 70, 14), samples / 6)
    y, knots, *_ = axes.travel(rng, samples, spacing)
    size = spread(rng, 1e-5, 5e-3)
    y = y + (rng.random() < 0.75) * size * _ripple(rng, y, spacing / 4)
    if rng.random() < 0.3:  # the other axes shake it
        y += size * background(rng, samples, spacing * spread(rng, 0.03, 0.5))
    y += (rng.random() < 0.6) * size * spread(rng, 0.01, 1) * noises.noise(rng, samples)
    if rng.random() < 0.6:
        y = sensors.quantised(rng, y, spread(rng, 1e-6, 2e-3))
    return Scene(y, knots)


def dipping(rng: Generator, samples: int) -> Scene:
    """Lasting changes among ragged dips, which are none."""
    given = events.command(rng, samples, spread(rng, max(samples / 15, 30), max(samples / 3, 31)))
    answer = pick(rng, {events.switch: 3, events.slewing: 1, events.ramp: 1})(rng, given)
    noise = noises.noise(rng, samples)
    for _ in range(rng.integers(1, 4)):
        noise = noises.glitchy(rng, noise)
    return Scene(answer.y + spread(rng, 0.01, 0.2) * noise, scenes.labelled(given, answer))


def pulsing(rng: Generator, samples: int) -> Scene:
    """Rare pulses of a few samples, with a flat top."""
    places = np.unique(rng.integers(0, max(samples // 40 - 1, 1), rng.integers(1, 5))) * 40
    starts = places + rng.uniform(6, 20)
    times = np.sort(np.append(starts, starts + np.rint(spreads(rng, 3, 14, len(starts)))))
    levels = np.resize([0, 1], len(times) + 1) * spreads(rng, 0.5, 1, len(times) + 1)
    if rng.random() < 0.4:  # it does not return to where it was
        levels = np.cumsum(rng.choice([-1, 1], len(levels)) * spreads(rng, 0.5, 1, len(levels)))
    y = levels[np.searchsorted(times, np.arange(samples))]
    knots = np.column_stack([times, np.zeros((len(times), 3))])
    return Scene(y + spread(rng, 0.002, 0.08) * noises.white(rng, samples), knots)


def compressed(rng: Generator, samples: int) -> Scene:
    """A historian stores a point only once the value has moved, and joins or holds its points."""
    if rng.random() < 0.4:
        y, knots, *_ = scenes.machine(rng, samples, samples * spread(rng, 0.2, 0.5))[0]
    else:
        y, knots = background(rng, samples, samples * spread(rng, 0.04, 0.4)), NO_KNOTS
    y = y / (np.ptp(y) + 1e-9) + spread(rng, 1e-3, 0.03) * wander(rng, samples, samples / 20)
    band = np.floor(y / spread(rng, 0.004, 0.05) + rng.random())
    if rng.random() < 0.4:
        return Scene(band, knots[knots[:, ORDER] < 2])
    moved = np.flatnonzero(np.diff(band)) + rng.integers(2)
    kept = np.unique([0, *moved[np.diff(moved, prepend=-9) > spread(rng, 1, 8)], samples - 1])
    y = np.interp(np.arange(samples), kept, y[kept])
    if rng.random() < 0.4:  # and its export rounds them
        y = sensors.quantised(rng, y, spread(rng, 1e-6, 2e-3))
    return Scene(y, knots[knots[:, ORDER] < 2])


def counting(rng: Generator, samples: int) -> Scene:
    """A slow, noise-free drift through a coarse converter: a staircase that nobody programmed."""
    samples = int(min(samples * spread(rng, 2, 30), 40_000))
    drift = np.linspace(0, 1, samples) + spread(rng, 0.01, 0.2) * background(
        rng, samples, samples / 6
    )
    return Scene(sensors.quantised(rng, drift, spread(rng, 0.005, 0.05)), NO_KNOTS)


def unwatched(rng: Generator, samples: int) -> Scene:
    """A value wanders on while its logger is off, for up to as long as it is on."""
    length = 2 * min(samples, 8000)
    y = wander(rng, length, spread(rng, length / 30, 5 * length))
    y += spread(rng, 0.001, 0.3) * noises.white(rng, length)
    on = np.ones(length, bool)
    for start in rng.integers(length // 8, length // 2, rng.integers(1, 3)):
        on[start : start + int(length * spread(rng, 0.03, 0.4))] = False
    return Scene(y[on], NO_KNOTS, x=np.flatnonzero(on).astype(float))


def powered(rng: Generator, samples: int) -> Scene:
    """A load whose meter shows exactly nothing while it is off, and all its unrest while on."""
    spacing = spread(rng, 20, 5000)
    samples = int(min(spacing * spread(rng, 3, 20), 40_000))
    if spacing > 300 and rng.random() < 0.25:  # it is logged for weeks, and fills all levels
        samples = int(min(spacing * spread(rng, 20, 400), 300_000))
    given = events.command(rng, samples, spacing)
    on = (given.phase + rng.integers(2)) % 2
    y = spreads(rng, rng.choice([0.3, 0.95]), 1, len(given.levels))[given.phase]
    for _ in range(rng.integers(3)):  # it surges, or warms up
        age = given.age / (given.spacing * spread(rng, 0.002, 0.5))
        y = y + rng.uniform(-0.4, 1) * rng.random() * age ** rng.integers(2) * np.exp(-age)
    if rng.random() < 0.4:
        y += spread(rng, 0.003, 0.12) * wander(rng, samples, spacing * spread(rng, 0.01, 2))
    sd = spread(rng, 5e-4, 0.1)
    y = on * (y + sd * noises.noise(rng, samples))
    if rng.random() < 0.3:  # a lamp or a relay, for a moment
        y += spread(rng, 1e-4, 0.01) * noises.spiky(rng, 0 * y)
    answer = events.Answer(y, 0)
    if rng.random() < 0.5:  # the meter averages
        answer = events.sluggish(rng, answer, spread(rng, 0.2, max(spacing / 300, 1)))
    y = answer.y
    if rng.random() < 0.6:
        y = sensors.quantised(rng, y, min(sd * spread(rng, 0.05, 6), 0.04))
    return Scene(y, scenes.labelled(given, answer))


def sprawling(rng: Generator, samples: int) -> Scene:
    """An ordinary scene, sampled so fast that its ends are out of sight."""
    odds = {scenes.working: 6, scenes.drowned: 1.5, scenes.programmed: 2, scenes.at_peace: 1.5}
    return pick(rng, odds | {scenes.idle: 1})(rng, int(spread(rng, 6000, 40_000)))


def sticking(rng: Generator, samples: int) -> Scene:
    return Scene(sensors.frozen(rng, noises.noise(rng, samples)), NO_KNOTS)


_SCENES = {
    rippling: 8, dipping: 3, pulsing: 2.5, compressed: 2.5, counting: 1.5, unwatched: 2,
    sticking: 2, powered: 6, sprawling: 3, positioning: 4, stores.charging: 3,
}  # fmt: skip


def draw(rng: Generator) -> Scene:
    y, knots, white_sd, x = pick(rng, _SCENES)(rng, max(scenes.length(rng), 100))
    inside = (knots[:, scenes.PLACE] > 2) & (knots[:, scenes.PLACE] < len(y) - 3)
    return Scene(y * rng.choice([-1, 1]), knots[inside], white_sd, x)
