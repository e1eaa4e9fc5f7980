import json

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-15 10:00:00")


def notes(recording):
    return "\n".join(json.loads(recording.attrs["cnflow_notes"]))


def stamps(count, step="1s", start=START):
    return pd.date_range(start, periods=count, freq=step, unit="ns")


def table(header, *columns, delimiter=","):
    rows = [delimiter.join(map(str, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def units(recording):
    return {name: each.attrs["units"] for name, each in recording.data_vars.items()}


def same(actual, expected):
    np.testing.assert_array_equal(np.asarray(actual), np.asarray(expected))


def seconds(channel):
    """The elapsed times of a channel's samples."""
    axis = channel[channel.dims[0]]
    return axis.values * {"s": 1, "ms": 1e-3}[axis.attrs["units"]]
