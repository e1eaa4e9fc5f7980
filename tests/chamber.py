"""The truth of the thermal chamber's recording, which both commands must find."""

import numpy as np

# The setpoint's corners. The air follows 8 to 16 rows later, and its corners are rounded.
ROWS = np.array([462, 1695, 2156, 3390, 4313, 5546, 6008])
FIRST, LAST = np.datetime64("2024-10-20T04:06:09"), np.datetime64("2024-10-21T13:37:59")


def assert_chamber_corners(knots):
    assert knots["order"].values.tolist() == [1] * len(ROWS)
    np.testing.assert_allclose(knots["sample"], ROWS + 12, atol=15)
    minutes_late = (knots["time"].values[[0, -1]] - [FIRST, LAST]) / np.timedelta64(1, "m")
    np.testing.assert_allclose(minutes_late, 5, atol=7)
