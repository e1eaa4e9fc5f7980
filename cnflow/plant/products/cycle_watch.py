"""Look for drift in a life's cycles, and for signs that its machine is no longer being watched."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cnflow.condition.changes import FEWEST
from cnflow.phrases import listed
from cnflow.plant.products.life import Learned
from cnflow.plant.products.watch import Asking, Seen, watch
from cnflow.results.layout import Tick, ticks
from cnflow.results.packed import Copy
from cnflow.results.stored_cycles import joined

_ALIKE = 2  # cycles whose length or height differs by less are of one machine at work


class Watch(NamedTuple):
    last: Tick  # the start of the last cycle
    seen: Seen | None
    notes: list[str]


def watch_cycles(files: list[Copy], asking: Asking, end: Tick) -> Watch:
    cycles = joined([each.table("cycles") for each in files], 0)
    cycles = cycles.isel(cycle=ticks(cycles["start"]) < end)
    last = max(ticks(cycles["start"]).tolist(), default=-np.inf)
    if cycles.sizes["cycle"] < FEWEST:
        return Watch(last, None, [])
    return Watch(last, watch(cycles.transpose("cycle", ...), asking), _unwatched(cycles))


def is_same_work(typical: Learned, other: Learned) -> bool:
    """Whether other cycles are the machine's own, and not some ripple while it stands."""
    name, shapes = typical.model.channel, (typical.model.typicals, other.model.typicals)
    as_long = 1 / _ALIKE < other.length / typical.length < _ALIKE
    extents = [each[name].extent for each in shapes if name in each]
    if len(extents) < 2:
        return as_long and name not in other.model.typicals
    return extents[1] > extents[0] / _ALIKE or (as_long and other.model.channel == name)


def _unwatched(cycles: xr.Dataset) -> list[str]:
    lately = cycles["value"].isel(cycle=slice(-FEWEST, None)).notnull().any("cycle")
    shared = (cycles["feature_part"] == "cycle") & (cycles["feature_measure"] == "duration")
    channels = cycles["feature_channel"].values
    heard = channels[(lately & ~shared).values]
    silent = [name for name in dict.fromkeys(channels.tolist()) if name not in heard]
    note = (
        f"the last {FEWEST} cycles have no samples of {listed(silent)}, so no drift can "
        "show there; if a channel has a new name, enter that day in cycles.overhauls"
    )
    return [note] if silent else []
