"""The inputs of the results in tests/results/format-1, and what came after them. Never change."""

import numpy as np
import pandas as pd

GATE = '[[machine]]\nname = "gate"\nsource = "data/*"\ncycles.overhauls = [2024-03-01T01:40:00]\n'
GATE += 'cycles.limits = { "gate: rise 1, duration" = 60 }\n'
RIG = '[[machine]]\nname = "rig"\nsource = "data/*"\n'
GATE_ROWS, OVERHAUL = 24_000, 6_000  # that release 1.1.0 has seen, and the row of the overhaul


def noise(count, seed):
    """From a generator whose numbers NumPy promises to keep."""
    return np.random.RandomState(seed).normal(size=count)


def gate():
    """A sample a second, and the starts of its cycles. From cycle 70 on, it opens more slowly."""
    number = np.arange(200)
    opening = 30 + 0.15 * np.maximum(number - 70, 0) + 0.3 * noise(200, 1)
    corners = np.cumsum(np.c_[90 + 15 * noise(200, 2), opening, [60] * 200, [20] * 200])
    rows = np.arange(36_000)
    values = np.interp(rows, corners, [0, 800, 800, 0] * 200) + 5 * noise(len(rows), 3)
    times = pd.date_range("2024-03-01", periods=len(rows), freq="s", name="time")
    return pd.DataFrame({"gate": values.round()}, times), corners[::4]


def rig_run(number):
    """Its time starts from zero, and it has two steps."""
    rows = np.arange(1_000)
    speed = (100 + 10 * number) * ((rows >= 200) & (rows < 700)) + noise(len(rows), number)
    return pd.DataFrame({"speed": speed.round(1)}, pd.Index(rows / 10, name="time [s]"))
