"""Knots found, knots invented and intervals that hold, beside other detectors on the same draws."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import cnflow  # noqa: F401
from benchmarks import peers, signals
from benchmarks.figures import Figure
from benchmarks.signals import Case, draws, f1, pairs

DRAWS, COVERAGE_DRAWS = 30, 100
QUIET_SAMPLES = 10**6
# skchange's search for kinks costs about the square of the length: a second for 6,000 samples.
COMPARED_DRAWS, COMPARED_QUIET_SAMPLES = 10, 10_000


def measure() -> Iterator[Figure]:
    yield from known_knots()
    yield from beside_others()
    yield from false_knots()
    yield from coverage()
    yield from limits()


def _found(case: Case, **options: Any) -> np.ndarray:
    return case.array.cn.detect(**options)["time"].values


def _peers_for(orders: tuple[int, ...]) -> dict[str, peers.Peer]:
    """None looks for jumps in curvature; a detector of kinks comes closest."""
    return (peers.FOR_STEPS if 0 in orders else {}) | (peers.FOR_KINKS if max(orders) else {})


def _mean_f1(cases: Iterable[Case], detector: Callable[[Case], np.ndarray]) -> float:
    return float(np.mean([f1(case, detector(case)) for case in cases]))


def known_knots() -> Iterator[Figure]:
    for recipe, orders in signals.WITH_KNOTS.items():
        cases, title = list(draws(recipe, DRAWS)), f"{recipe.__name__}: F1 of {DRAWS} draws"
        told = _mean_f1(cases, partial(_found, order=orders))
        yield Figure(f"{title}, order given", told, at_least=0.95)
        yield Figure(f"{title}, no arguments", _mean_f1(cases, _found), at_least=0.93)


def beside_others() -> Iterator[Figure]:
    """All are told the order."""
    for recipe, orders in signals.WITH_KNOTS.items():
        detectors = {"cnflow": partial(_found, order=orders)}
        detectors |= {name: partial(peers.places, p) for name, p in _peers_for(orders).items()}
        for name, detector in detectors.items():
            score = _mean_f1(draws(recipe, COMPARED_DRAWS), detector)
            yield Figure(f"{recipe.__name__}: F1 of {COMPARED_DRAWS} draws, {name}", score)


def false_knots() -> Iterator[Figure]:
    for recipe in signals.KNOT_FREE:
        (long,) = draws(partial(recipe, samples=QUIET_SAMPLES), 1)
        title, allowed = f"{recipe.__name__}: false knots in", 1 if recipe is signals.white else 5
        yield Figure(f"{title} {QUIET_SAMPLES:,}, cnflow", _found(long).size, at_most=allowed)
        (short,) = draws(partial(recipe, samples=COMPARED_QUIET_SAMPLES), 1)
        yield Figure(f"{title} {COMPARED_QUIET_SAMPLES:,}, cnflow", _found(short).size)
        for name, peer in _peers_for((0, 1)).items():
            count = peers.places(peer, short).size
            yield Figure(f"{title} {COMPARED_QUIET_SAMPLES:,}, {name}", count)


def coverage() -> Iterator[Figure]:
    """The other detectors give no intervals."""
    for recipe in (
        signals.steps,
        signals.kinks,
        signals.curvature,
        signals.kinks_coloured,
        signals.kinks_irregular,
        signals.kinks_on_swell,
        signals.kinks_on_walk,
    ):
        orders = signals.WITH_KNOTS.get(recipe, (1,))
        held: dict[str, list[bool]] = {"time": [], "delta_t": []}
        for case in draws(recipe, COVERAGE_DRAWS):
            knots = case.array.cn.detect(order=orders)
            true, hit = pairs(case, knots["time"].values)
            for name, truth in [("time", case.places), ("delta_t", case.delta_t)]:
                error = knots[name].values[hit] - truth[true]
                held[name].extend(np.abs(error) <= 1.96 * knots[f"{name}_sd"].values[hit])
        # No sample tells where between two samples a step lies, so its interval may be wide.
        targets = (0.9, 1 if orders == (0,) else 0.985)
        for name, each in held.items():
            title = f"{recipe.__name__}: 95 % intervals that hold the true {name}"
            yield Figure(title, np.mean(each), *targets)


def limits(count: int = 500) -> Iterator[Figure]:
    """Short records without a knot, some of which look much as if they had one."""
    u, rng = np.linspace(0, 1, 500), np.random.default_rng(0)
    noise = rng.standard_normal((count, u.size))
    walk = rng.standard_normal(noise.shape).cumsum(axis=1)
    records = {
        "white noise": noise,
        "random walk": walk,
        "white noise on a walk with steps a tenth its size": noise + walk / 10,
        "decay": noise + 20 * np.exp(-4 * u),
        "S-curve": noise + 20 / (1 + np.exp(6 - 12 * u)),
        "one period of a cosine": noise + 10 * np.cos(2 * np.pi * u),
        "Gaussian bell": noise + 20 * np.exp(-((u - 0.5) ** 2) / 0.06),
    }
    for name, values in records.items():
        rows = xr.DataArray(values, dims=("record", "time")).cn.detect()["channel_index"]
        yield Figure(f"{name}: share of records with a false knot", np.unique(rows).size / count)
