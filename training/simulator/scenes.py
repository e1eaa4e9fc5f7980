"""Whole recordings, and what in them counts as a knot.

Sparse events are knots however small they are; a crowd of small ones is texture.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from training.simulator import events, noises, sensors
from training.simulator.backgrounds import background, wander
from training.simulator.basics import pick, spread, spreads

PLACE, ORDER, BEFORE, AFTER = range(4)
NO_KNOTS = np.zeros((0, 4))
_LENGTHS = {
    48: 2, 128: 6, 256: 15, 512: 27, 1024: 24, 2048: 14, 4096: 7.5, 8192: 2.8, 16384: 1,
    32768: 0.45, 131072: 0.15,
}  # fmt: skip
# Heavy noise hides the fine structure of an answer, so the plain ones are commoner there.
_DROWNED_ANSWERS = events.ANSWERS | {
    events.switch: 40, events.ramp: 50, events.acceleration: 45, events.jerk: 10,
}  # fmt: skip


class Scene(NamedTuple):
    y: np.ndarray
    knots: np.ndarray  # a row for each: place, order, and the samples of its transition
    white_sd: float | None = None  # if that is all the noise, so that a user could state it
    x: np.ndarray | None = None  # on an uneven clock


def labelled(given: events.Command, answer: events.Answer) -> np.ndarray:
    columns = (given.times + answer.delay, answer.order, answer.before, answer.after)
    return np.column_stack(np.broadcast_arrays(*columns))


def _spacing(rng: Generator, samples: int) -> float:
    crowded = samples < 20_000 and rng.random() < 0.25
    return spread(rng, max(samples / (150 if crowded else 25), 9), samples / 2)


def machine(
    rng: Generator, samples: int, spacing: float, answers: Mapping[Any, float] = events.ANSWERS
) -> tuple[Scene, events.Command]:
    given = events.command(rng, samples, spacing)
    answer = pick(rng, answers)(rng, given)
    if rng.random() < (0.2 if np.any(answer.after) else 0.42):
        answer = events.softened(rng, answer, given.spacing)
    y = sensors.bowed(rng, answer.y) if rng.random() < 0.15 else answer.y
    return Scene(y, labelled(given, answer)), given


def _hiding_noise(scene: Scene, given: events.Command) -> float:
    """In this much white noise, a knot of the usual size only just stands out."""
    return [0.06, 0.018, 0.01, 0.001][int(scene.knots[0, ORDER])] * np.sqrt(given.spacing)


def working(rng: Generator, samples: int) -> Scene:
    """A machine at work, with all that can disturb the view of it."""
    spacing = _spacing(rng, samples)
    clean, given = machine(rng, samples, spacing)
    y, knots, visible = clean.y, clean.knots, _hiding_noise(clean, given)
    sd = spread(rng, 1e-6, 3e-3) if rng.random() < 0.25 else spread(rng, 1e-3, visible)
    least = 1.0
    if rng.random() < 0.2:  # a second cause, which may be far smaller
        other = machine(rng, samples, spacing * spread(rng, 1, 5))[0]
        least = spread(rng, 0.4, 2) if rng.random() < 0.65 else spread(rng, 1e-4, 0.4)
        y, knots, sd = y + least * other.y, np.vstack([knots, other.knots]), sd * min(least, 1)
    if rng.random() < 0.3:
        y = y + spread(rng, 0.05, 3) * background(rng, samples, spacing * spread(rng, 1, 10))
    if least > 0.4:
        y = y + _disturbances(rng, samples, given.spacing, int(knots[:, ORDER].max()))
    noise = noises.noise(rng, samples)
    if rng.random() < 0.12:  # it is louder while it runs
        noise *= spread(rng, 0.003, 0.5) + np.minimum(np.abs(given.values), 1)
    y = y + sd * noise
    if rng.random() < 0.3:
        y = sensors.quantised(rng, y, min(sd * spread(rng, 0.4, 15), 0.05 * min(least, 1)))
    if rng.random() < 0.08 and given.spacing > 30:
        every = spread(rng, 2, given.spacing / 10)
        y, knots = sensors.stored(rng, y, every), knots + np.array([0.25, 0, 0.7, 0.7]) * every
    return Scene(y, knots)


def _disturbances(rng: Generator, samples: int, spacing: float, order: int) -> np.ndarray:
    y, size = np.zeros(samples), [1, 0.6, 0.3][order]
    if rng.random() < 0.2 and spacing > 40:
        crowd = machine(rng, samples, max(spacing * spread(rng, 0.02, 0.25), 6))[0].y
        y += size * spread(rng, 1e-4, 0.012) * crowd / max(crowd.std(), 0.5)
    if rng.random() < 0.25:
        y += size * spread(rng, 5e-4, 0.08) * wander(rng, samples, spacing * spread(rng, 0.03, 3))
    if rng.random() < 0.15:
        wiggle = max(spacing * spread(rng, 0.01, 0.3), 1)
        y += size * spread(rng, 2e-4, 0.02) * background(rng, samples, wiggle)
    if rng.random() < 0.15:  # a vibration
        angle = 2 * np.pi * np.arange(samples) / spread(rng, 2.3, max(spacing / 5, 4))
        y += size**3 * spread(rng, 0.003, 0.35) * np.sin(angle)
    return y


def drowned(rng: Generator, samples: int) -> Scene:
    """Any machine behind a poor sensor, whose noise hides all disturbances and nearly the knots."""
    spacing = spread(rng, max(samples / 16, 16), max(samples / 2.2, 17))
    y, knots = np.zeros(samples), NO_KNOTS
    causes, clarity = rng.choice([1, 1, 1, 1, 2, 3]), spread(rng, 0.65, 6)
    for _ in range(causes):  # each answers in its own way
        cause, given = machine(rng, samples, spacing * causes, _DROWNED_ANSWERS)
        y += cause.y / _hiding_noise(cause, given) * spread(rng, 1, causes**2)
        knots = np.vstack([knots, cause.knots])
    if rng.random() < 0.25:
        return Scene(2 * clarity * y + noises.noise(rng, samples), knots)
    return Scene(clarity * y + noises.white(rng, samples), knots, 1.0)


def programmed(rng: Generator, samples: int) -> Scene:
    """A setpoint, a reference or a counter, with next to no noise."""
    given = events.command(rng, samples, _spacing(rng, samples))
    kinds = {events.switch: 4, events.ramp: 5, events.acceleration: 2, events.sawtooth: 0.5}
    if rng.random() < 0.3:  # some phases are far gentler than others
        given = given._replace(levels=given.levels * spreads(rng, 0.02, 1, len(given.levels)))
    answer = pick(rng, kinds | {events.jerk: 0.4})(rng, given)
    y, sd = answer.y, (np.ptp(answer.y) + 1e-6) * spread(rng, 1e-11, 1e-4)
    finish = pick(rng, {"exact": 4, "noisy": 4, "rounded": 1.5})
    if finish == "rounded":
        return Scene(sensors.quantised(rng, y, spread(rng, 1e-7, 3e-3)), labelled(given, answer))
    noise = sd * noises.white(rng, samples) * (finish == "noisy")
    return Scene(y + noise, labelled(given, answer), sd)


def states(rng: Generator, samples: int) -> Scene:
    """A step number or a flag."""
    given = events.command(rng, samples, _spacing(rng, samples))
    times = given.times
    if rng.random() < 0.5:
        times = np.cumsum(spreads(rng, spread(rng, 4, 20), max(samples / 3, 30), samples // 4))
        times = times[times < samples - 3]
    count = rng.choice([2, 2, *range(3, 16)])
    moves = rng.integers(1, min(rng.choice([2, 3, 16]), count), len(times) + 1)
    y = (np.cumsum(moves) % count)[np.searchsorted(times, np.arange(samples))].astype(float)
    return Scene(y, np.column_stack([times, np.zeros((len(times), 3))]), spread(rng, 1e-9, 1e-3))


def at_peace(rng: Generator, samples: int) -> Scene:
    """A curve or a wandering value, in which nothing happens."""
    least = 1.5 if rng.random() < 0.5 else max(samples / 40, 1.5)
    y = background(rng, samples, spread(rng, least, samples / 3))
    sd = spread(rng, 1e-4, 0.003 * np.sqrt(samples)) if rng.random() < 0.85 else 0.0
    if rng.random() < 0.3:  # a precise sensor, or a poor one
        poor = np.sqrt(samples) * spread(rng, 1e-3, 0.02)
        sd = spread(rng, 1e-9, 1e-4) if rng.random() < 0.3 else poor
    if rng.random() < 0.35:
        y += spread(rng, 0.005, 1) * wander(rng, samples, spread(rng, 3, 3 * samples))
    elif rng.random() < 0.3:  # wiggles on a precise curve
        wiggles = background(rng, samples, max(samples * spread(rng, 0.002, 0.06), 1))
        y, sd = y + spread(rng, 1e-4, 0.03) * wiggles, spread(rng, 1e-6, 1e-3)
    y += sd * noises.noise(rng, samples)
    if rng.random() < 0.35:
        digit = sd * spread(rng, 0.4, 12) if sd > 1e-4 else spread(rng, 1e-5, 0.1)
        y = sensors.quantised(rng, y, min(digit, 0.25))
    if rng.random() < 0.07:
        y = sensors.stored(rng, y, spread(rng, 2, max(samples / 40, 3)))
    return Scene(y, NO_KNOTS)


def idle(rng: Generator, samples: int) -> Scene:
    """Noise, or a random walk."""
    if rng.random() < 0.1:
        return Scene(noises.white(rng, samples), NO_KNOTS, 1.0)
    y = noises.noise(rng, samples)
    if rng.random() < 0.6:
        walk = wander(rng, samples, spread(rng, 5, 5 * samples))
        y += walk * spread(rng, 0.2, 1000)
    elif rng.random() < 0.2:
        y = sensors.frozen(rng, y)
    if rng.random() < 0.15:
        y = sensors.stored(rng, y, spread(rng, 2, max(samples / 30, 3)))
    if rng.random() < 0.25:
        y = sensors.quantised(rng, y, y.std() * spread(rng, 0.01, 1))
    return Scene(y, NO_KNOTS)


def last_digit(rng: Generator, samples: int) -> Scene:
    """A value that drifts by less than a coarse sensor shows, or through digit after digit."""
    scale = spread(rng, min(20, samples / 2), samples)
    if rng.random() < 0.6:
        drift = spread(rng, 0.05, 1.5) * wander(rng, samples, scale)
    else:
        drift = spread(rng, 0.3, 20) * background(rng, samples, max(scale, samples / 10))
    noise = spread(rng, 0.03, 0.5) * noises.white(rng, samples)
    return Scene(sensors.quantised(rng, drift + noise, 1.0), NO_KNOTS)


_SCENES = {
    working: 46, drowned: 22, programmed: 7, states: 5, at_peace: 19, idle: 7, last_digit: 3,
}  # fmt: skip


def length(rng: Generator) -> int:
    return int(pick(rng, _LENGTHS) * spread(rng, 0.7, 1.4))


def draw(rng: Generator) -> Scene:
    """A random recording. The places of its knots count the samples that were logged."""
    samples, uneven = length(rng), rng.random() < 0.2
    scene = pick(rng, _SCENES)
    if scene in (states, programmed) and samples < 5000 and rng.random() < 0.6:  # they cost little
        samples = int(samples * spread(rng, 1, 10))
    y, knots, white_sd, x = _cropped(rng, scene(rng, samples * (1 + uneven)))
    samples = len(y)
    if not len(knots) or white_sd is None or rng.random() < 0.5:
        y = y + np.ptp(y) * rng.normal() * spread(rng, 0.1, 100)
    if white_sd is None and rng.random() < 0.05:
        y = sensors.printed(rng, y)
    if uneven and len(kept := sensors.logged(rng, samples, np.sort(knots[:, PLACE]))) >= 24:
        x, y, knots = kept.astype(float), y[kept], as_logged(knots, kept)
        if rng.random() < 0.2:  # stamps that are too coarse, so that some repeat
            x = np.floor(x / spread(rng, 1, 3))
    elif rng.random() < 0.06:  # stamps that are less even than the samples
        x = np.arange(samples) + spread(rng, 0.002, 0.3) * rng.uniform(-1, 1, samples)
    inside = (knots[:, PLACE] > 2) & (knots[:, PLACE] < len(y) - 3)
    return Scene(y * rng.choice([-1, 1]), knots[inside], white_sd, x)


def _cropped(rng: Generator, scene: Scene) -> Scene:
    """A record begins and ends anywhere: in the midst of an answer, or close to a knot."""
    places, start, stop = scene.knots[:, PLACE], 0, len(scene.y)
    if len(places) < 2:
        return scene
    if rng.random() < 0.4:
        close = places.min() - spread(rng, 4, 300)
        start = int(max(close, 0) if rng.random() < 0.5 else rng.uniform(0, 0.2) * stop)
    if rng.random() < 0.2:
        stop = min(int(places.max() + spread(rng, 5, 300)), stop)
    if stop - start < 32:
        return scene
    return scene._replace(y=scene.y[start:stop], knots=scene.knots - [start, 0, 0, 0])


def as_logged(knots: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Knots in the numbering of the `kept` samples. Whatever happens in a gap shows as a step."""
    start, place, end = (
        np.interp(knots[:, PLACE] + shift, kept, np.arange(len(kept)))
        for shift in (-knots[:, BEFORE], 0, knots[:, AFTER])
    )
    pauses, at = np.diff(kept), np.minimum(place.astype(int), len(kept) - 2)
    beside = np.maximum(pauses[np.maximum(at - 1, 0)], pauses[np.minimum(at + 1, len(pauses) - 1)])
    order = np.where(pauses[at] > 10 * beside, 0, knots[:, ORDER])
    return np.column_stack([place, order, place - start, end - place])
