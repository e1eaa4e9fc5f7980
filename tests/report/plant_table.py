"""A plant's knot table of any size, for the report's tests and benchmark."""

import numpy as np

from tests.analysis.signals import stamps, table_of

MONTH = 30 * 86400


def plant_table(machines, channels_each, count):
    rng = np.random.default_rng(0)
    size = machines * channels_each
    index = np.sort(rng.integers(0, size, count))
    seconds = rng.uniform(0, MONTH, count)
    jump = rng.standard_normal(count)
    knots = table_of(
        stamps(seconds[np.lexsort((seconds, index))]),
        rng.integers(0, 3, count),
        channels=[""] * size,
        channel="",
        channel_index=index,
        channel_name=np.char.add("sensor-", (index % channels_each).astype(str)),
        channel_id=[f"sensor-{i % channels_each}" for i in range(size)],
        channel_units="bar",
        time_sd=rng.lognormal(1, 1, count),
        jump=jump,
        jump_sd=abs(jump) / 20,
        before=0,
        after=jump,
        severity=rng.lognormal(-2, 0.5, count),
        samples_used=MONTH,
    )
    of_channel = np.array([f"press-{i // channels_each}" for i in range(size)])
    return knots.assign(
        machine=("knot", of_channel[index]), channel_machine=("channel", of_channel)
    )
