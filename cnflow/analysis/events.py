"""``knots.cn.events``: knots that coincide across the channels of a machine."""

from bisect import bisect_left, bisect_right
from contextlib import suppress
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels.samples import elapsed
from cnflow.errors import OptionError
from cnflow.options import checked_number
from cnflow.results.given import checked_table

# Two knots coincide unless they are this many standard deviations apart; 3 wrongly parts one
# pair in 370. A lead is certain from 2, which is the usual 95 %.
_COINCIDE_SD = 3
_CERTAIN_SD = 2

_LONG_NAMES = {
    "time": "time of the event's first knot",
    "machine": "name of the machine",
    "duration": "from the event's first knot to its last",
    "channel_count": "number of channels with a knot in the event",
    "channels": "those channels, earliest first",
    "first_channel": "the channel that moved first",
    "lead": "by how much it led the next",
    "lead_sd": "standard deviation of the lead",
    "lead_is_certain": "whether the lead exceeds two standard deviations",
    "severity": "largest severity of the event's knots",
}


def events(knots: Any, tolerance: Any) -> xr.Dataset:
    knots = checked_table(knots)
    times, names = knots["time"].values, knots["channel_name"].values.astype(str)
    tolerance = _checked_tolerance(tolerance, times.dtype)
    x = elapsed(times, times.min()) if len(times) else np.empty(0)
    sd = np.nan_to_num(knots["time_sd"].values)
    machines = knots["machine"].values.astype(str) if "machine" in knots else np.full(len(x), "")
    founder = np.empty(len(x), int)
    for rows in pd.Series(machines).groupby(machines).indices.values():
        founder[rows] = rows[_founders(x[rows], sd[rows], names[rows].tolist(), tolerance)]

    # Number the events by machine and then time, and list each one's knots by time.
    earliest = np.full(len(x), np.inf)
    np.minimum.at(earliest, founder, x)
    ranked = np.lexsort((x, founder, earliest[founder], machines))
    opens = np.diff(founder[ranked], prepend=-1) != 0
    event_index = np.empty(len(x), np.int64)
    event_index[ranked] = np.cumsum(opens) - 1
    starts = np.flatnonzero(opens)
    count = np.diff(starts, append=len(x))
    first, second = ranked[starts], ranked[starts + (count > 1)]
    lead = np.where(count > 1, x[second] - x[first], np.nan)
    lead_sd = np.where(count > 1, np.hypot(sd[first], sd[second]), np.nan)
    listed = [", ".join(names[ranked[i : i + n]]) for i, n in zip(starts, count, strict=True)]
    columns = {
        "time": times[first],
        "machine": machines[first],
        "duration": x[ranked[starts + count - 1]] - x[first],
        "channel_count": count,
        "channels": np.array(listed, str),
        "first_channel": names[first],
        "lead": lead,
        "lead_sd": lead_sd,
        "lead_is_certain": lead > _CERTAIN_SD * lead_sd,
        "severity": np.fmax.reduceat(knots["severity"].values[ranked], starts),
    }
    result = xr.Dataset(
        {k: ("event", v, {"long_name": _LONG_NAMES[k]}) for k, v in columns.items()}
    )
    if units := knots["time_sd"].attrs.get("units"):
        for name in ("duration", "lead", "lead_sd"):
            result[name].attrs["units"] = units
    result["event_index"] = ("knot", event_index, {"long_name": "the event of each knot"})
    return result.set_coords("time").drop_vars([] if "machine" in knots else "machine")


def _founders(
    x: np.ndarray, sd: np.ndarray, names: list[str], tolerance: float | None
) -> np.ndarray:
    """For each knot, the knot that founded its event.

    A knot joins the nearest event that it coincides with and that lacks its channel. It is
    compared with the founder alone, so that no chain of knots links two distinct events. The
    founder is the sharpest knot, or with a tolerance the earliest.
    """
    founder = np.empty(len(x), int)
    times: list[float] = []  # of the founders, sorted
    rows: list[int] = []
    taken: set[tuple[int, str]] = set()
    at, spread = x.tolist(), sd.tolist()
    for row in np.lexsort((x, sd) if tolerance is None else (sd, x)).tolist():
        reach = _COINCIDE_SD * 2**0.5 * spread[row] if tolerance is None else tolerance
        near = rows[bisect_left(times, at[row] - reach) : bisect_right(times, at[row] + reach)]
        choices = [
            (abs(at[other] - at[row]), other)
            for other in near
            if (other, names[row]) not in taken
            and (
                tolerance is not None
                or (at[other] - at[row]) ** 2
                <= _COINCIDE_SD**2 * (spread[other] ** 2 + spread[row] ** 2)
            )
        ]
        founder[row] = chosen = min(choices)[1] if choices else row
        taken.add((chosen, names[row]))
        if not choices:
            position = bisect_right(times, at[row])
            times.insert(position, at[row])
            rows.insert(position, row)
    return founder


def _checked_tolerance(tolerance: Any, axis: np.dtype) -> float | None:
    if tolerance is None:
        return None
    if not isinstance(tolerance, str | timedelta | np.timedelta64):
        return checked_number("tolerance", tolerance)
    if axis.kind not in "mM":
        raise OptionError(f"tolerance is {tolerance!r}, but time is a number; give a number too")
    if not (isinstance(tolerance, str) and tolerance[-1:].isdigit()):  # pandas would take it as ns
        with suppress(ValueError):
            return checked_number("tolerance", pd.Timedelta(tolerance) / pd.Timedelta(seconds=1))
    raise OptionError(f"tolerance is {tolerance!r}; give seconds, or a duration such as '5min'")
