"""Synthetic signals whose knots are known, and how well a detection recovers them.

Each recipe is a function of a random generator. Noise has a standard deviation of 1 and samples
are 1 apart unless a recipe says otherwise, so sizes read as signal-to-noise ratios.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.signal import lfilter

SAMPLES, KNOTS = 6000, 10
QUIET_SAMPLES = 100_000
BUMP_NOISE_SD = 0.05
# The range of |Δt| for each order: from barely visible between knots 300 apart, to plain.
_DELTA_T_RANGE = {0: (1.5, 4.0), 1: (0.015, 0.05), 2: (4e-4, 9e-4)}


@dataclass(frozen=True)
class Case:
    """A signal and the truth about it."""

    time: np.ndarray
    values: np.ndarray
    places: np.ndarray  # of the knots, ascending, in the units of `time`
    orders: np.ndarray
    delta_t: np.ndarray  # left minus right, as in the knot table
    tolerance: float  # how far from a knot a detection may lie and still count
    noise_sd: float = 1.0

    @property
    def array(self) -> xr.DataArray:
        return xr.DataArray(self.values, {"time": self.time}, "time", name="signal")

    def plus(self, extra: np.ndarray) -> "Case":
        return replace(self, values=self.values + extra)


def draws(recipe: Callable[[Generator], Case], count: int, seed: int = 0) -> Iterator[Case]:
    """Independent cases; the first ones are the same whatever `count` is."""
    for child in np.random.SeedSequence(seed).spawn(count):
        yield recipe(np.random.default_rng(child))


def pairs(case: Case, found: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Indices into `case.places` and into `found` of knots that match one to one, closest first."""
    distance = np.abs(np.subtract.outer(case.places, np.asarray(found, float)))
    candidates = np.argwhere(distance <= case.tolerance)
    partner: dict[int, int] = {}
    for true, hit in candidates[np.argsort(distance[tuple(candidates.T)], kind="stable")]:
        if true not in partner and hit not in partner.values():
            partner[true] = hit
    matched = sorted(partner)
    return np.array(matched, int), np.array([partner[each] for each in matched], int)


def f1(case: Case, found: ArrayLike) -> float:
    """The harmonic mean of precision and recall; 1 where there is no knot and none is found."""
    total = case.places.size + np.size(found)
    return 2 * pairs(case, found)[0].size / total if total else 1.0


def curve(
    time: ArrayLike, places: ArrayLike, orders: ArrayLike, delta_t: ArrayLike, tolerance: float
) -> Case:
    """The noise-free curve that is 0 up to its first knot and has exactly these knots."""
    time, places = np.asarray(time, float), np.asarray(places, float)
    orders, delta_t = np.broadcast_to(orders, places.shape), np.broadcast_to(delta_t, places.shape)
    values = np.zeros_like(time)
    for place, order, size in zip(places, orders, delta_t, strict=True):
        later = time > place
        values[later] -= size * (time[later] - place) ** order
    return Case(time, values, places, np.array(orders, int), np.array(delta_t, float), tolerance)


def autoregressive(rng: Generator, samples: int, correlation: float) -> np.ndarray:
    """AR(1) noise of variance 1 from its first sample on."""
    shocks = rng.standard_normal(samples)
    shocks[1:] *= math.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], shocks)


def _random_curve(
    rng: Generator,
    choices: tuple[int, ...],
    *,
    strength: float = 1,
    apart: int = 300,
    tolerance: float = 40,
    time: np.ndarray | None = None,
) -> Case:
    """Knots at least `apart` from each other and from the ends."""
    spare = SAMPLES - (KNOTS + 1) * apart
    places = np.cumsum(apart + spare * rng.dirichlet(np.ones(KNOTS + 1)))[:-1]
    orders = rng.choice(choices, KNOTS)
    delta_t = strength * rng.uniform(*np.transpose([_DELTA_T_RANGE[n] for n in orders]))
    for k, place in enumerate(places):
        # A bend opposes the way the curve is heading, or its values would run away.
        ahead = curve([place, place + 300], places[:k], orders[:k], delta_t[:k], 0).values
        rise = ahead[1] - ahead[0]
        delta_t[k] *= np.sign(rise) if orders[k] and abs(rise) > 1e-6 else rng.choice([-1, 1])
    return curve(np.arange(SAMPLES) if time is None else time, places, orders, delta_t, tolerance)


def _noisy(rng: Generator, case: Case) -> Case:
    return case.plus(rng.standard_normal(case.time.size))


def steps(rng: Generator) -> Case:
    return _noisy(rng, _random_curve(rng, (0,), apart=60, tolerance=8))


def kinks(rng: Generator) -> Case:
    return _noisy(rng, _random_curve(rng, (1,)))


def curvature(rng: Generator) -> Case:
    return _noisy(rng, _random_curve(rng, (2,), tolerance=60))


def mixed(rng: Generator) -> Case:
    return _noisy(rng, _random_curve(rng, (0, 1, 2), strength=3))


def kinks_coloured(rng: Generator) -> Case:
    return _random_curve(rng, (1,), strength=3).plus(autoregressive(rng, SAMPLES, 0.8))


def kinks_on_walk(rng: Generator) -> Case:
    return _random_curve(rng, (1,), strength=8).plus(rng.normal(0, 0.1, SAMPLES).cumsum())


def kinks_spiky(rng: Generator) -> Case:
    """Three samples in a thousand are off by about 30."""
    return kinks(rng).plus(30 * rng.standard_normal(SAMPLES) * rng.binomial(1, 0.003, SAMPLES))


def kinks_irregular(rng: Generator) -> Case:
    """Samples at random times, one in twenty of them missing."""
    time = np.sort(SAMPLES * rng.random(SAMPLES))
    case = _noisy(rng, _random_curve(rng, (1,), strength=1.5, time=time))
    return case.plus(rng.choice([0, np.nan], SAMPLES, p=[0.95, 0.05]))


def kinks_on_swell(rng: Generator) -> Case:
    return _noisy(rng, _random_curve(rng, (1,), strength=8)).plus(_sine(rng, SAMPLES, 60, 400))


# The next three are test signals of narrowest-over-threshold detection, by Baranowski, Chen and
# Fryzlewicz, under their names.
def teeth(rng: Generator) -> Case:
    """A square wave between 1 and -1."""
    k = np.arange(1, 8)
    square = curve(np.arange(512) + 1, 64 * k + 0.5, 0, -2 * (-1) ** k, 8)
    return square.plus(rng.normal(1, 1, 512))


def wave1(rng: Generator) -> Case:
    """Faint kinks that grow as they draw closer."""
    k, places = np.arange(1, 8), 64 * np.array([4, 8, 12, 16, 18, 20, 21])
    return _noisy(rng, curve(np.arange(1408) + 1, places, 1, -k * (-1) ** k / 64, 40))


def wave2(rng: Generator) -> Case:
    """Faint, evenly spaced kinks of alternating sign."""
    k = np.arange(1, 10)
    return _noisy(rng, curve(np.arange(1500) + 1, 150 * k, 1, -((-1) ** k) / 32, 40))


def paper_bump(rng: Generator, samples: int = 500) -> Case:
    """The paper's experiment: a bell of three parabolas, of height 1, in 5 % noise."""
    time = np.linspace(0, 1, samples)
    bell = curve(time, [0.3, 0.7], 2, [50 / 3, -50 / 3], 0.1).plus(time**2 / 0.15)
    return replace(bell, noise_sd=BUMP_NOISE_SD).plus(BUMP_NOISE_SD * rng.standard_normal(samples))


def zigzag(rng: Generator, samples: int, spacing: int) -> Case:
    """A record of any length, with plain kinks half to one and a half `spacing` apart."""
    legs = spacing * (0.5 + rng.random(2 * samples // spacing + 2))
    corners = np.concatenate([[0], legs.cumsum()])
    heights = 0.03 * spacing * (np.arange(corners.size) % 2)
    time = np.arange(samples, dtype=float)
    count = np.searchsorted(corners, time[-1]) - 1
    delta_t = -np.diff(np.diff(heights) / legs)[:count]
    values = np.interp(time, corners, heights)
    values += rng.standard_normal(samples)
    return Case(time, values, corners[1 : count + 1], np.ones(count, int), delta_t, spacing / 10)


def _sine(rng: Generator, samples: int, amplitude: float, samples_per_radian: float) -> np.ndarray:
    return amplitude * np.sin(np.arange(samples) / samples_per_radian + math.tau * rng.random())


def _knot_free(values: np.ndarray, noise_sd: float = 1) -> Case:
    return replace(curve(np.arange(values.size), [], 0, 0, 0), values=values, noise_sd=noise_sd)


def white(rng: Generator, samples: int = QUIET_SAMPLES) -> Case:
    return _knot_free(rng.standard_normal(samples))


def coloured(rng: Generator, samples: int = QUIET_SAMPLES) -> Case:
    return _knot_free(autoregressive(rng, samples, 0.9))


def heavy_tailed(rng: Generator, samples: int = QUIET_SAMPLES) -> Case:
    """Student's t with three degrees of freedom."""
    return _knot_free(rng.standard_t(3, samples), math.sqrt(3))


def quantised_drift(rng: Generator, samples: int = QUIET_SAMPLES) -> Case:
    """A slow ramp through a converter whose step is about three times the noise."""
    return _knot_free(
        np.rint(rng.normal(np.arange(samples) / 700, 0.3)), math.sqrt(0.3**2 + 1 / 12)
    )


def changing_noise(rng: Generator, samples: int = QUIET_SAMPLES) -> Case:
    """Every 2,500 samples the noise is drawn anew to be 1 or 5."""
    loud = rng.random(samples // 2500 + 1) < 0.5
    values = rng.normal(0, np.where(loud, 5, 1)[np.arange(samples) // 2500])
    return _knot_free(values, float(values.std()))


def smooth(rng: Generator, samples: int = QUIET_SAMPLES) -> Case:
    """Three slow sines far above the noise."""
    return white(rng, samples).plus(sum(_sine(rng, samples, 30, each) for each in (170, 410, 1300)))


def random_walk(rng: Generator, samples: int = QUIET_SAMPLES) -> Case:
    return _knot_free(rng.standard_normal(samples).cumsum())


# Each recipe with the orders of its knots.
WITH_KNOTS: dict[Callable[[Generator], Case], tuple[int, ...]] = {
    steps: (0,),
    teeth: (0,),
    kinks: (1,),
    wave1: (1,),
    wave2: (1,),
    kinks_coloured: (1,),
    kinks_spiky: (1,),
    kinks_irregular: (1,),
    kinks_on_swell: (1,),
    curvature: (2,),
    mixed: (0, 1, 2),
}
KNOT_FREE = [white, coloured, heavy_tailed, quantised_drift, changing_noise, smooth, random_walk]
