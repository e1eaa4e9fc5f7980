"""What ``cnflow detect`` prints about a knot table."""

import json
import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from cnflow.cli.terminal import aligned
from cnflow.display import words
from cnflow.phrases import counted, listed
from cnflow.results.table import ANALYSED

_KNOTS_SHOWN = 10


def summary(knots: xr.Dataset) -> Iterator[str]:
    for note in json.loads(knots.attrs["cnflow_notes"]):
        yield f"Note: {note}"
    status, count = knots["status"].values, knots.sizes["knot"]
    used, missing = (int(knots[name].sum()) for name in ("samples_used", "samples_missing"))
    yield (
        f"Analysed {(status == ANALYSED).sum():,} of {counted(len(status), 'channel')} "
        f"({counted(used, 'sample')}{f', {missing:,} more missing' if missing else ''})."
    )
    for reason in sorted(set(status) - {ANALYSED}):
        yield f"Not analysed, {reason}: {listed(knots['channel_id'].values[status == reason])}"
    if not count:
        yield "Found no knots."
        return
    channels = counted(len(set(knots["channel_index"].values)), "channel")
    yield (
        f"Found {counted(count, 'knot')} in {channels}: "
        f"{words.kinds_counted(knots['order'].values)}."
        + (f" The {_KNOTS_SHOWN} most severe:" if count > _KNOTS_SHOWN else "")
    )
    rows = words.by_severity(knots)[:_KNOTS_SHOWN]
    shown = words.describe(knots, rows[knots["time"].values[rows].argsort()])
    cells = [
        [knot["time"], f"± {knot['time_margin']}", knot["channel"], knot["kind"], knot["jump"]]
        for knot in shown
    ]
    yield from (f"  {line}" for line in aligned(cells, text_columns=len(cells[0])))


def explained(answers: xr.Dataset) -> Iterator[str]:
    """What `cn.explain` says, time by time."""
    units = answers["time_sd"].attrs.get("units", "")
    for time in np.unique(answers["asked"].values):
        yield f"Near {words.moment(time, units=units, zone=words.stored_zone(answers))}:"
        for row in np.flatnonzero(answers["asked"].values == time):
            measured = "no knot"
            if np.isfinite(answers["jump"].values[row]):
                (knot,) = words.describe(answers, np.array([row]))
                measured = "{kind} of {jump} at {time} ± {time_margin}".format(**knot)
            yield f"  {answers['channel_name'].values[row]}: {measured}"
            yield f"    {_as_flags(answers['reason'].values[row])}"


def _as_flags(reason: str) -> str:
    """With the options spelt as the command line takes them."""
    reason = re.sub(
        r"order=\((.*?)\)",
        lambda match: " ".join(f"--order {each}" for each in re.findall(r"\d", match[1])),
        reason,
    )
    return re.sub(
        r"[a-z]+_[a-z_]+=?", lambda m: "--" + m[0].replace("_", "-").replace("=", " "), reason
    )
