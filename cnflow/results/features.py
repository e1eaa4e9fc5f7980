"""Features against time, as tables of cycles and of windows have them."""

import numpy as np

from cnflow.results.kinds import Variables

STORED_NAMES = {"feature": "feature_name"}  # CF allows no text in the index of a dimension
# Attributes: as JSON, what `cn.drift` takes by default.
LIMITS, GIVEN = "cnflow_limits", "cnflow_given"


def feature_variables(rows: str) -> Variables:
    return {
        "value": ((rows, "feature"), np.float64, "value of the feature, in feature_units"),
        "feature": ("feature", str, "name of the feature"),
        "feature_channel": ("feature", str, "channel of the feature"),
        "feature_part": ("feature", str, "what is measured: a role, a phase or the whole"),
        "feature_measure": ("feature", str, "what is measured of it, such as its duration"),
        "feature_units": ("feature", str, "units of the feature"),
        "feature_resolution": ("feature", np.float64, "least difference that counts"),
    }


def feature_units(level: str, level_power: int, time: str, time_power: int) -> str:
    """In CF's spelling, such as ``bar s-1``."""
    time = time or "step"
    if time_power and (level_power or time_power < 0) and not time.isalpha():
        time = f"({time})"
    per = "" if not time_power else time if time_power == 1 else f"{time}{time_power}"
    return f"{level * level_power} {per}".strip()
