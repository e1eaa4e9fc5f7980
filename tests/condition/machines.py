"""Simulated plain channels of healthy and sick machines, of random length and noise."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import cnflow  # noqa: F401

START = pd.Timestamp("2025-03-03")


def dataset(clock, **channels):
    return xr.Dataset({name: ("time", y) for name, y in channels.items()}, {"time": clock})


def lagged(y, rows):
    keep = np.exp(-1 / rows)
    return y[0] + lfilter([1 - keep], [1, -keep], y - y[0])


def wander(rng, count, rows):
    y = lagged(np.append(0, rng.normal(size=count + int(3 * rows))), rows)[-count:]
    return y * np.sqrt(2 * rows)


def record(rng, least_days=1.0, most_days=120.0):
    """A clock, the days on it, and unit noise, which may have memory or heavy tails."""
    days = least_days * (most_days / least_days) ** rng.random()
    step = next(s for s in rng.permutation([10, 60, 300, 900]) if 300 < days * 86400 / s < 60_000)
    seconds = np.arange(0, days * 86400, step) + step * rng.integers(7 * 86400 // step)
    count = len(seconds)
    noise = [rng.normal(size=count), rng.standard_t(4, count) / 1.4, wander(rng, count, 3)]
    return START + pd.to_timedelta(seconds, "s"), seconds / 86400, noise[rng.integers(3)]


def grown(rng, count, earliest=0.2, latest=0.8):
    onset = rng.uniform(earliest, latest)
    return (np.maximum(np.linspace(0, 1, count) - onset, 0) / (1 - onset)) ** rng.uniform(1, 3)


def with_the_day(rng):
    clock, days, noise = record(rng, 2)
    swing = np.sin(2 * np.pi * days) + 0.3 * np.sin(4 * np.pi * days + 1)
    return dataset(clock, water=17 + 2.5 * swing + rng.choice([0.05, 0.5]) * noise)


def with_the_weather(rng):
    clock, days, noise = record(rng, 10)
    day = len(days) / np.ptp(days)
    weather = lagged(wander(rng, len(days), 2 * day), day / 3)
    return dataset(clock, hall=20 + 2 * weather + np.sin(2 * np.pi * days) + 0.1 * noise)


def swinging(rng):
    """With a period of its own, as under a slow controller."""
    clock, _, noise = record(rng)
    angle = np.linspace(0, 2 * np.pi * rng.uniform(2.5, 12), len(noise)) + rng.uniform(0, 7)
    return dataset(clock, level=50 + 10 * np.sin(angle) + rng.choice([0.2, 2]) * noise)


def walking(rng):
    clock, _, noise = record(rng)
    return dataset(clock, level=500 + np.cumsum(rng.normal(size=len(noise))) + noise)


def warming_up(rng):
    clock, _, noise = record(rng)
    rows = len(noise) * rng.uniform(0.01, 0.12)
    heat = lagged(
        lagged(np.append(0, np.ones(len(noise) - 1)), rows), rows * rng.uniform(0.02, 0.5)
    )
    return dataset(clock, bearing=20 + 45 * heat + rng.choice([0.2, 1]) * noise)


def stopping_at_will(rng):
    clock, _, noise = record(rng, 3)
    switches = np.sort(rng.uniform(0, len(noise), rng.integers(5, 40)))
    on = 1.0 * (np.searchsorted(switches, np.arange(len(noise))) % 2 == 0)
    heat = 20 + 40 * lagged(on, len(noise) / 600) + 0.5 * rng.normal(size=len(noise))
    return dataset(clock, current=on * (30 + noise), motor=heat)


def changing_product(rng):
    clock, _, noise = record(rng, 5)
    batch = np.searchsorted(np.sort(rng.uniform(0, len(noise), 30)), np.arange(len(noise)))
    speed = rng.choice([600.0, 900.0, 1200.0], 31)[batch]
    return dataset(clock, speed=speed, current=speed / 30 + noise)


def counting(rng):
    clock, _, noise = record(rng)
    power = 40 + noise
    return dataset(clock, power=power, energy=np.cumsum(power), hours=np.arange(len(noise)) // 60)


def clogging(rng):
    clock, _, noise = record(rng)
    growth = np.exp(0.5 * wander(rng, len(noise), len(noise) / 50)) * grown(rng, len(noise), 0, 0.3)
    return dataset(clock, x=20 + 400 * np.cumsum(growth) / growth.sum() + 2 * noise)


def wearing(rng):
    clock, _, noise = record(rng)
    return dataset(
        clock, x=40 + rng.choice([-1, 1]) * rng.uniform(4, 20) * grown(rng, len(noise)) + noise
    )


def breaking(rng):
    clock, _, noise = record(rng)
    broken = np.linspace(0, 1, len(noise)) > rng.uniform(0.3, 0.95)
    return dataset(clock, x=40 + rng.uniform(4, 20) * broken + noise)


def wearing_with_the_day(rng):
    data = with_the_day(rng).rename(water="x")
    return data + 5 * grown(rng, data.sizes["time"])


def wearing_after_warming_up(rng):
    data = warming_up(rng).rename(bearing="x")
    return data + 15 * grown(rng, data.sizes["time"], 0.5)


def wearing_between_stops(rng):
    data = stopping_at_will(rng).rename(current="x")
    running = np.cumsum(data["x"].values > 0) - 1
    return data.assign(x=data["x"] * (1 + 0.3 * grown(rng, running[-1] + 1)[running]))


def wearing_again(rng):
    """A filter that has been changed before."""
    clock, _, noise = record(rng)
    age = np.linspace(0, rng.integers(1, 4) + rng.uniform(0.75, 0.99), len(noise)) % 1
    return dataset(clock, x=40 + 30 * np.maximum(age - 0.3, 0) + noise)


HEALTHY = [
    *(with_the_day, with_the_weather, swinging, walking, warming_up, stopping_at_will),
    *(changing_product, counting),
]
SICK = [
    *(clogging, wearing, breaking, wearing_with_the_day, wearing_after_warming_up),
    *(wearing_between_stops, wearing_again),
]


def active(drift):
    """The channels of the findings that stand."""
    return drift["channel_name"].values[drift["state"].values == "active"].tolist()
