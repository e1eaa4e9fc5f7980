"""How a machine answers its commands. The knot is the switching; the answer holds no other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import uniform_filter1d

from training.simulator.basics import lagged, pick, resonant, spread, spreads, standardised
from training.simulator.commands import instants, settings

_INSTANT = 1.2  # samples; a shorter time constant does not show


class Command(NamedTuple):
    times: np.ndarray
    levels: np.ndarray  # one more than `times`
    phase: np.ndarray  # for each sample, how many of `times` have passed
    spacing: float  # a short one among the pauses

    @property
    def values(self) -> np.ndarray:
        return self.levels[self.phase]

    @property
    def age(self) -> np.ndarray:
        """Samples since the last change."""
        return np.arange(len(self.phase)) - np.append(0, self.times)[self.phase]

    def integral(self, order: int, balanced: bool = False) -> np.ndarray:
        """Exact between samples too. If `balanced`, the first integral returns to its start."""
        lengths = np.diff([0, *self.times, len(self.phase)])
        terms = [self.levels - balanced * np.average(self.levels, weights=lengths)]
        for _ in range(order):  # the coefficients of the age's powers in each phase, lowest last
            terms = [each / (len(terms) - k) for k, each in enumerate(terms)]
            gains = np.polyval([*terms, 0 * lengths], lengths)
            terms.append(np.cumsum(gains) - gains)
        y, age = np.zeros(len(self.phase)), self.age
        for each in terms:
            y = y * age + each[self.phase]
        return y / self.spacing**order


class Answer(NamedTuple):
    y: np.ndarray
    order: Any  # this and the rest: one number, or one for each change of the command
    delay: Any = 0.0  # from the command to the knot
    before: Any = 0.0  # samples that belong to the transition, on each side of the knot
    after: Any = 0.0


def command(rng: Generator, samples: int, spacing: float) -> Command:
    times = instants(rng, samples, spacing)
    if rng.random() < 0.4:  # the controller and the logger share a clock
        times = np.floor(times) + 1e-9
    levels = settings(rng, len(times) + 1)
    if rng.random() < 0.2 and len(times) > 2:  # it moves in the short phases, and else it rests
        lengths = np.diff([0, *times, samples])
        moves = rng.choice([-1, 1], len(levels)) * (lengths < lengths.mean())
        changes = np.diff(moves) != 0
        moves = moves * spreads(rng, rng.choice([0.3, 0.8]), 0.8, len(levels))
        if changes.any():
            times, levels = times[changes], moves[np.append(True, changes)]
    pauses = np.sort(np.append(np.diff(times), spacing))
    phase = np.searchsorted(times, np.arange(samples))
    return Command(times, levels, phase, pauses[len(pauses) // 4])


def switch(rng: Generator, given: Command) -> Answer:
    return Answer(given.values, 0)


def ramp(rng: Generator, given: Command) -> Answer:
    return Answer(given.integral(1, rng.random() < 0.35), 1)


def acceleration(rng: Generator, given: Command) -> Answer:
    y = given.integral(2, rng.random() < 0.6)
    if rng.random() < 0.7:  # it ends about where it began
        y -= np.linspace(0, y[-1], len(y)) * rng.uniform(0.8, 1.2)
    return Answer(3 * y, 2)


def jerk(rng: Generator, given: Command) -> Answer:
    y, u = given.integral(3, rng.random() < 0.6), np.linspace(-1, 1, len(given.phase))
    return Answer(10 * (y - rng.integers(2) * np.polyval(np.polyfit(u, y, 2), u)), 3)


def one_lag(rng: Generator, given: Command) -> Answer:
    """A heater or a tank, whose surroundings may follow more slowly."""
    tau = given.spacing * spread(rng, 0.07, 5)
    y = lagged(given.values, tau) * max(1, tau / given.spacing)
    if rng.random() < 0.3:  # it fills faster than it drains
        rise = np.append(0, np.cumsum(np.maximum(np.diff(given.values), 0)))
        other = tau * spread(rng, 0.5, 4)
        y = lagged(rise, tau) + lagged(given.values - rise, other)
        y *= max(1, min(tau, other) / given.spacing)
    y += (rng.random() < 0.4) * rng.random() * lagged(given.values, tau * spread(rng, 3, 30))
    return Answer(y, 1, -0.5) if tau > 2 * _INSTANT else Answer(y, 0, 0, 0, 3 * tau)


def two_lags(rng: Generator, given: Command) -> Answer:
    tau = given.spacing * spread(rng, 0.08, 4)
    second = min(tau, 0.7 * given.spacing) * spread(rng, 0.1, 1)
    y = lagged(given.values, tau)
    if rng.random() < 0.3:  # as a motor's torque, the drive depends on the state
        y = lagged(given.values * np.exp(rng.uniform(-0.5, 0.5) * standardised(y)), tau)
    y = lagged(y, second) * max(1, tau / given.spacing)
    if rng.random() < 0.25:  # and a third, which is brief
        y = lagged(y, second * spread(rng, 0.03, 0.4))
    if tau < 2 * _INSTANT:
        return Answer(y, 0, 0.5 * tau, tau, 3 * tau)
    return Answer(y, 2, -1) if second > 2 * _INSTANT else Answer(y, 1, second - 1, second, second)


def loop(rng: Generator, given: Command) -> Answer:
    """A controlled value overshoots its setpoint, and rings."""
    period, damping = max(given.spacing * spread(rng, 0.02, 1), 3), rng.uniform(0.1, 0.9)
    y, settling = resonant(given.values, period, damping), period * 0.45 / damping
    if rng.random() < 0.25:  # the controller's own output answers at once
        return Answer(given.values + spread(rng, 0.2, 2) * (given.values - y), 0, 0, 0, settling)
    rise = max(0.17 * period - 1, 0)
    return Answer(y, 0, rise, rise + 1, settling)


def one_way(rng: Generator, given: Command) -> Answer:
    """Driven up at once, and left to sink: a heater with no cooler, or a brake."""
    period, tau = given.spacing * spread(rng, 0.005, 0.25), given.spacing * spread(rng, 0.1, 2)
    rises = np.append(0, np.cumsum(np.maximum(np.diff(given.values), 0)))
    y = resonant(rises, period, rng.uniform(0.3, 1.2)) + lagged(given.values - rises, tau + 3)
    up, rise = np.diff(given.levels) > 0, max(0.17 * period - 1, 0)
    return Answer(y, 1 - up, up * rise, up * (rise + 1), up * period)


def relaxation(rng: Generator, given: Command) -> Answer:
    """A battery's voltage, or creep: a part at once, and the rest on several scales of time."""
    y, tau = given.values, given.spacing * spread(rng, 0.005, 0.2)
    for _ in range(rng.integers(1, 4)):
        y = y + spread(rng, 0.1, 2.5) * lagged(given.values, tau)
        tau *= spread(rng, 3, 20)
    if rng.random() < 0.3:
        y = y + spread(rng, 0.03, 1) * given.integral(1)
    return Answer(y / 2, 0)


def inrush(rng: Generator, given: Command) -> Answer:
    """A motor's current or a pressure surge: a peak at the switching, which then decays."""
    tau = max(given.spacing * spread(rng, 0.005, 0.3), 1.0)
    peaks = np.diff(given.levels, prepend=given.levels[0]) * spread(rng, 0.2, 6)
    if tau < 3 or rng.random() < 0.85:
        peaks = np.maximum(peaks, 0) if rng.random() < 0.65 else peaks
        return Answer(given.values + peaks[given.phase] * np.exp(-given.age / tau), 0)
    return Answer(given.values - lagged(given.values, tau), 0)


def bent_ramp(rng: Generator, given: Command) -> Answer:
    """A level or a charge, whose rate changes at once and then creeps."""
    creep = lagged(given.values, given.spacing * spread(rng, 0.1, 3)) * rng.uniform(-1, 1)
    creep = np.cumsum(creep - creep.mean()) / given.spacing
    return Answer(given.integral(1, rng.random() < 0.6) + creep, 1)


def sawtooth(rng: Generator, given: Command) -> Answer:
    """A counter, or a load that builds up and is let go."""
    rates = np.abs(given.levels) + 0.4 if rng.random() < 0.5 else np.ones(len(given.levels))
    return Answer(rates[given.phase] * (given.age / given.spacing) ** rng.choice([1, 1, 2]), 0)


def slewing(rng: Generator, given: Command) -> Answer:
    """An actuator that needs a few samples for its travel."""
    width = min(int(rng.integers(2, 10)), int(max(given.spacing / 4, 2)))
    y = uniform_filter1d(given.values, width, mode="nearest")
    return Answer(y, 0, 0.5 * (1 - width % 2), width / 2, width / 2)


ANSWERS = {
    switch: 14, ramp: 21, acceleration: 11, one_lag: 13, two_lags: 11, loop: 9, relaxation: 9,
    inrush: 6, bent_ramp: 4, sawtooth: 2.5, slewing: 2, one_way: 3,
}  # fmt: skip


def sluggish(rng: Generator, answer: Answer, width: float) -> Answer:
    """Behind a sensor with one time constant. A step still begins at its command."""
    y, delay = lagged(answer.y, width), max(width - 0.5, 0) * (answer.order > 0)
    return Answer(y, answer.order, answer.delay + delay, answer.before + delay, 3 * width)


def smeared(rng: Generator, answer: Answer, width: float) -> Answer:
    """Behind a moving average, or several."""
    passes, y = int(rng.integers(1 + np.any(answer.order == 0), 4)), answer.y
    size = 2 * round(width * np.sqrt(3 / passes)) + 1
    for _ in range(passes):
        y = uniform_filter1d(y, size, mode="nearest")
    reach = (size // 2) * np.sqrt(passes)
    return Answer(y, answer.order, answer.delay, answer.before + reach, reach)


def delayed(rng: Generator, answer: Answer, width: float) -> Answer:
    """Behind a chain of time constants, as heat is."""
    taus, y = width * rng.dirichlet([3] * rng.integers(2, 5)), answer.y
    for tau in taus:
        y = lagged(y, tau)
    delay = float(np.sum(1 / np.expm1(1 / np.maximum(taus, 0.05)))) * 0.85
    return Answer(y, answer.order, answer.delay + delay, answer.before + delay, 2.2 * delay)


def overshooting(rng: Generator, answer: Answer, width: float) -> Answer:
    """Behind a control loop."""
    period, damping = max(9 * width, 3), rng.uniform(0.12, 0.8)
    y, delay = resonant(answer.y, period, damping), max(0.15 * period - 1, 0)
    settling = period * 0.35 / damping
    return Answer(y, answer.order, answer.delay + delay, answer.before + delay + 1, settling)


def softened(rng: Generator, answer: Answer, spacing: float) -> Answer:
    """With rounded corners."""
    soften = pick(rng, {sluggish: 3, smeared: 2, delayed: 2, overshooting: 3})
    soft = soften(rng, answer, max(spacing * spread(rng, 0.003, 0.13), 0.3))
    return soft._replace(after=soft.after + answer.after)
