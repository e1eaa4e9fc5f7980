"""Look for drift in a life's cycles, and for signs that its machine is no longer being watched."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from cnflow.condition.courses import FEWEST_CYCLES
from cnflow.condition.drift import EXPECTED, REACHED, drift
from cnflow.phrases import listed
from cnflow.plant.products.life import Learned
from cnflow.report.cycle_words import findings
from cnflow.results.layout import Tick, ticks
from cnflow.results.packed import Copy, encoded
from cnflow.results.stored_cycles import joined

_ALIKE = 2  # cycles whose length or height differs by less are of one machine at work


class Finding(NamedTuple):
    sentence: str
    subjects: list[str]  # its features, or a limit in its state; none if it is no news
    onset: Tick


class Watch(NamedTuple):
    last: Tick  # the start of the last cycle
    table: bytes | None  # of drift
    findings: list[Finding]
    notes: list[str]


def watch(files: list[Copy], limits: Mapping[str, float], end: Tick) -> Watch:
    cycles = joined([each.table("cycles") for each in files], 0)
    cycles = cycles.isel(cycle=ticks(cycles["start"]) < end)
    last = max(ticks(cycles["start"]).tolist(), default=-np.inf)
    if cycles.sizes["cycle"] < FEWEST_CYCLES:
        return Watch(last, None, [], [])
    table = drift(cycles, limits)
    groups = zip(table["feature_name"].values.tolist(), table["along_with"].values, strict=True)
    keys = [
        ([name, *filter(None, str(others).split("; "))], onset)
        for (name, others), onset in zip(groups, ticks(table["onset"]).tolist(), strict=True)
    ]
    # A limit is told when it comes in sight, and again when it is reached.
    states = zip(*(table[f"limit_{n}"].values for n in ("feature", "value", "status")), strict=True)
    keys += [
        ([f"{name} = {value}: {status}"] * (status in (EXPECTED, REACHED)), -np.inf)
        for name, value, status in states
    ]
    found = [Finding(text, *key) for text, key in zip(findings(table), keys, strict=True)]
    return Watch(last, encoded(table), found, _unwatched(cycles))


def is_news(finding: Finding, announced: Mapping[str, Tick]) -> bool:
    """A drift that had begun when one of its features was last told of is the same drift."""
    told = (announced[each] for each in finding.subjects if each in announced)
    return bool(finding.subjects) and all(time < finding.onset for time in told)


def is_same_work(typical: Learned, other: Learned) -> bool:
    """Whether other cycles are the machine's own, and not some ripple while it stands."""
    name, shapes = typical.model.channel, (typical.model.typicals, other.model.typicals)
    as_long = 1 / _ALIKE < other.length / typical.length < _ALIKE
    extents = [each[name].extent for each in shapes if name in each]
    if len(extents) < 2:
        return as_long and name not in other.model.typicals
    return extents[1] > extents[0] / _ALIKE or (as_long and other.model.channel == name)


def _unwatched(cycles: xr.Dataset) -> list[str]:
    lately = cycles["value"].isel(cycle=slice(-FEWEST_CYCLES, None)).notnull().any("cycle")
    measured = cycles["feature"].values[lately.values].tolist()
    names = cycles["channel_id"].values.tolist()
    silent = [name for name in names if sum(e.startswith(f"{name}: ") for e in measured) <= 1]
    note = (
        f"the last {FEWEST_CYCLES} cycles have no samples of {listed(silent)}, so no drift can "
        "show there; if a channel has a new name, enter that day in cycles.overhauls"
    )
    return [note] if silent else []
