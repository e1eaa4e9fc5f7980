"""``knots.cn.events``: knots that coincide across the channels of a machine."""

import json
from bisect import bisect_left, bisect_right
from contextlib import suppress
from datetime import timedelta
from math import hypot
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.analysis.delays import Delays, usual_delays
from cnflow.channels.quantities import quantity_in, scale_between
from cnflow.channels.samples import elapsed
from cnflow.errors import OptionError
from cnflow.options import checked_number
from cnflow.phrases import listed
from cnflow.results.events import PARTED_BY, kept_knots
from cnflow.results.given import checked_table
from cnflow.results.labels import as_text, label_name, label_names
from cnflow.results.table import ZONE

# Two knots coincide unless they are this many standard deviations apart; 3 wrongly parts one
# pair in 370. A lead is certain from 2, which is the usual 95 %.
_COINCIDE_SD = 3
_CERTAIN_SD = 2
_SPREADS = 2  # an answer may come this many times further from its usual delay than most do

_LONG_NAMES = {
    "time": "time of the event's first knot",
    "duration": "from the event's first knot to its last",
    "channel_count": "number of channels with a knot in the event",
    "channels": "those channels, earliest first",
    "first_channel": "the channel that moved first",
    "lead": "by how much it led the next",
    "lead_sd": "standard deviation of the lead",
    "lead_is_certain": "whether the lead exceeds two standard deviations",
    "event": "number of the event",
    "event_index": "the event of each knot",
    "delay": "usual delay of the knot's channel after the earliest that it answers",
    "severity": "largest severity of the event's knots",
}


def events(knots: Any, tolerance: Any = None, by: Any = None) -> xr.Dataset:
    knots = checked_table(knots)
    times, names = knots["time"].values, knots["channel_name"].values.astype(str)
    units, labels = knots["time_sd"].attrs.get("units", ""), label_names(knots)
    tolerance, by = _checked_tolerance(tolerance, times.dtype, units), _checked_by(by, labels)
    x = elapsed(times, times.min()) if len(times) else np.empty(0)
    sd = np.nan_to_num(knots["time_sd"].values)
    machines = _numbered(len(x), [knots[name].values for name in by])
    channels = _numbered(len(x), [names, *(knots[name].values for name in labels)])
    founder, delay = np.empty(len(x), int), np.empty(len(x))
    for rows in pd.Series(machines).groupby(machines).indices.values():
        delays = _delays(x[rows], sd[rows], channels[rows])
        founder[rows] = rows[_founders(x[rows], sd[rows], channels[rows], delays, tolerance)]
        delay[rows] = delays.delay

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
    members = [", ".join(names[ranked[i : i + n]]) for i, n in zip(starts, count, strict=True)]
    columns = {
        "event": np.arange(len(first)),
        "time": times[first],
        "duration": x[ranked[starts + count - 1]] - x[first],
        "channel_count": count,
        "channels": np.array(members, str),
        "first_channel": names[first],
        "lead": lead,
        "lead_sd": lead_sd,
        "lead_is_certain": lead > _CERTAIN_SD * lead_sd,
        "severity": np.fmax.reduceat(knots["severity"].values[ranked], starts),
    }
    per_knot = {"event_index": event_index, "delay": delay}
    result = xr.Dataset(
        {
            name: (dim, values, {"long_name": _LONG_NAMES[name]})
            for dim, own in (("event", columns), ("knot", per_knot))
            for name, values in own.items()
        }
    )
    for name in ("duration", "lead", "lead_sd", "delay") if units else ():
        result[name].attrs["units"] = units
    # A label that is the same throughout each machine, such as its site, describes its events.
    for name in labels:
        if np.array_equal(_numbered(len(x), [machines, knots[name].values]), machines):
            result.coords[name] = "event", knots[name].values[first], knots[name].attrs
    known = {n: sorted(set(as_text(knots.get(f"channel_{n}", knots[n])).tolist())) for n in by}
    result.attrs = {PARTED_BY: json.dumps(known)}
    result.attrs |= {ZONE: knots.attrs[ZONE]} if ZONE in knots.attrs else {}
    return result.set_coords(["time", *per_knot]).assign_coords(kept_knots(knots))


def _numbered(count: int, keys: list[np.ndarray]) -> np.ndarray:
    """For each of `count` rows, the rank of its keys among all that occur."""
    rows = pd.Series(np.zeros(count, int))
    return rows.groupby([rows, *keys], dropna=False).ngroup().to_numpy()


def _delays(x: np.ndarray, sd: np.ndarray, channels: np.ndarray) -> Delays:
    """For each knot of one machine, those of its channel."""
    own = np.unique(channels, return_inverse=True)[1]
    rows = np.split(np.lexsort((x, own)), np.cumsum(np.bincount(own))[:-1])
    delays = usual_delays([x[each] for each in rows], [sd[each] for each in rows])
    return Delays(*(each[own] for each in delays))


def _checked_by(by: Any, labels: list[str]) -> list[str]:
    if by is None:
        return ["machine"] if "machine" in labels else []
    names = [n if n in labels else label_name(n) for n in ([by] if isinstance(by, str) else by)]
    if unknown := [name for name in names if name not in labels]:
        raise OptionError(
            f"by names {listed(unknown)}, but the table's labels are {listed(labels) or 'none'}"
        )
    return names


def _founders(
    x: np.ndarray, sd: np.ndarray, channels: np.ndarray, delays: Delays, tolerance: float | None
) -> np.ndarray:
    """For each knot, the knot that founded its event.

    A knot joins the nearest event that it coincides with and that lacks its channel, and prefers
    one of its family. It is compared with the founder alone, so that no chain of knots links two
    distinct events. The founder is the sharpest knot, or with a tolerance the earliest.
    """
    founder = np.empty(len(x), int)
    times: list[float] = []  # of the founders, sorted
    rows: list[int] = []
    taken: set[tuple[int, int]] = set()
    margins = _COINCIDE_SD * sd
    wide_margins = np.hypot(margins, _SPREADS * delays.spread)  # within a family
    if tolerance is None:
        x = x - np.nan_to_num(delays.delay)
    ranked = np.lexsort((x, wide_margins) if tolerance is None else (sd, x)).tolist()
    at, channel, family, narrow, wide = (
        each.tolist() for each in (x, channels, delays.family, margins, wide_margins)
    )
    for row in ranked:
        reach = 2**0.5 * wide[row] if tolerance is None else tolerance
        near = rows[bisect_left(times, at[row] - reach) : bisect_right(times, at[row] + reach)]
        choices = []
        for other in near:
            distance, unrelated = abs(at[other] - at[row]), family[other] != family[row]
            margin = narrow if unrelated else wide
            coincides = tolerance is not None or distance <= hypot(margin[other], margin[row])
            if coincides and (other, channel[row]) not in taken:
                choices.append((unrelated and tolerance is None, distance, other))
        founder[row] = chosen = min(choices)[-1] if choices else row
        taken.add((chosen, channel[row]))
        if not choices:
            position = bisect_right(times, at[row])
            times.insert(position, at[row])
            rows.insert(position, row)
    return founder


def _checked_tolerance(tolerance: Any, axis: np.dtype, units: str) -> float | None:
    if tolerance is None:
        return None
    if (quantity := quantity_in(tolerance)) is not None:
        if (scale := scale_between(quantity.units, units)) is None:
            raise OptionError(f"tolerance is {quantity}, but time is in {units or 'no units'}")
        tolerance = scale * quantity.magnitude
    if not isinstance(tolerance, str | timedelta | np.timedelta64):
        return checked_number("tolerance", tolerance)
    if axis.kind not in "mM":
        raise OptionError(f"tolerance is {tolerance!r}, but time is a number; give a number too")
    if not (isinstance(tolerance, str) and tolerance[-1:].isdigit()):  # pandas would take it as ns
        with suppress(ValueError):
            return checked_number("tolerance", pd.Timedelta(tolerance) / pd.Timedelta(seconds=1))
    raise OptionError(f"tolerance is {tolerance!r}; give seconds, or a duration such as '5min'")
