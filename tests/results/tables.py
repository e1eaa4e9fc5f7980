"""Knot tables with every column filled, made without the detector."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from cnflow.results.table import CHANNEL_VARIABLES, KNOT_VARIABLES, build_table

START = np.datetime64("2024-03-01T06:00:00", "ns")
AXES = {
    "datetime": (START + np.array([1_000, 7_000_500_000, 9 * 10**13], "m8[ns]"), "s"),
    "nanoseconds": (START + np.array([1, 7_000_500_003, 9 * 10**13], "m8[ns]"), "s"),
    "timedelta": (np.array([-5_000, 1_500_000_000, 10**17], "m8[ns]"), "s"),
    "fine timedelta": (np.array([-5, 1_500_000_001, 10**17 + 1], "m8[ns]"), "s"),
    "number": (np.array([0.1, 137.4, 1e9 / 3]), ""),
    "minutes": (np.array([0.1, 137.4, 1e9 / 3]), "minutes"),
    "days since": (np.array([0.1, 137.4, 1e4 / 3]), "days since 2000-01-01"),
}


def example_table(axis="datetime", rows=3):
    times, axis_units = AXES[axis]
    nothing = np.array("NaT" if times.dtype.kind in "mM" else np.nan, times.dtype)
    knots = {name: (np.arange(3) + i) / 7 for i, name in enumerate(KNOT_VARIABLES)} | {
        "time": times,
        "sample": [1, 138, 2**40],
        "channel_name": ["Öl <1>", "Öl <1>", "speed"],
        "channel_index": [0, 0, 1],
        "order": [0, 1, 2],
        "jump_units": ["°C", "°C s-1", "s-2"],
        "before": [1.5, np.nan, -2.0],
        "quality": [0, 3, 16],
    }
    channels = {name: np.arange(3) for name in CHANNEL_VARIABLES} | {
        "channel_id": ["Öl <1>", "speed", "spare"],
        "channel_units": ["°C", "", "V"],
        "channel_start": np.array([times[0], times[0], nothing]),
        "channel_end": np.array([times[2], times[2], nothing]),
        "status": ["analysed", "analysed", "empty"],
    }
    knots = {name: np.asarray(column)[:rows] for name, column in knots.items()}
    return build_table(knots, channels, axis_units=axis_units, method="detect", options="{}")


def assert_follows_cf(paths):
    checker = Path(sys.executable).with_name("compliance-checker")
    command = [checker, "-t", "cf:1.11", "-c", "strict", *paths]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("All tests passed") == len(paths)
