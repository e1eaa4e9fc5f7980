"""A logger's CSV files: a sample a minute, and a step at each noon."""

import numpy as np
import pandas as pd

from tests.plant.site import START


def days(first, last, name="p"):
    index = np.arange(round(1440 * first), round(1440 * last))
    noise = np.random.default_rng(0).normal(size=index[-1] + 1)[index]
    values = 20 * ((index + 720) // 1440 % 2) + noise
    return pd.DataFrame({"time": START + index.astype("m8[m]"), name: values.round(2)})


def save(site, name, table):
    table.to_csv(site.data / name, index=False)
    return site.data / name


def stored_days(site, channel="*"):
    """When the stored knots are, in days from the start and to a few minutes."""
    times = site.knots(channel=channel)["time"].values
    return ((times - START) / np.timedelta64(1, "D")).round(2).tolist()


def noons(first, last):
    return [day + 0.5 for day in range(first, last)]
