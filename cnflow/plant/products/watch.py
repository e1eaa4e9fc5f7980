"""Look for drift in a machine's windows or cycles, as its configuration and its people ask."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.condition.drift import drift_of
from cnflow.condition.features import features_of
from cnflow.condition.limits import Limit, checked_limits
from cnflow.errors import OptionError
from cnflow.plant.products.work import Work
from cnflow.results.features import GIVEN
from cnflow.results.findings import accepted
from cnflow.results.kinds import kind_of
from cnflow.results.layout import Tick, ticks
from cnflow.results.packed import encoded


class Asking(NamedTuple):
    limits: Mapping[str, Any]
    given: tuple[str, ...] | None
    since: dict[str, Tick]  # by channel: its state was accepted then
    overhauls: list[Tick]
    sides: dict[str, str]  # of the limits that were given with none

    @property
    def subject(self) -> list[Any]:
        """What changes the answer. A side is stored only after an answer has had it."""
        return [self.limits, self.given, self.since, self.overhauls]


class Seen(NamedTuple):
    table: bytes  # of drift
    failures: list[str]


def asking(work: Work, limits: Mapping[str, Any], given: tuple[str, ...] | None) -> Asking:
    sides = work.store.condition().sides
    return Asking(limits, given, accepted(work.store.folder), work.overhauls, sides)


def limit_key(feature: str, value: float) -> str:
    return f"{feature} = {float(value)!r}"


def watch(table: xr.Dataset, asking: Asking) -> Seen:
    """A mistyped name fails the machine, but hides no drift that can be judged without it."""
    rows, failures, limits = kind_of(table).removesuffix("s"), [], dict[str, Limit]()
    starts = ticks(table["start"])
    if rows == "window":  # a life's cycles begin with it anyway
        begun = [each for each in asking.overhauls if each <= max(starts[-1:], default=-np.inf)]
        table = table.isel(window=starts >= max(begun, default=-np.inf))
        starts = ticks(table["start"])
    table = table.copy(deep=True)
    for channel, since in asking.since.items():
        table["value"].values[np.ix_(starts <= since, table["feature_channel"] == channel)] = np.nan
        for name in {"samples", "changes"} & set(table.variables):
            table[name].values[np.ix_(starts <= since, table["channel_id"] == channel)] = 0
    for pattern, limit in asking.limits.items():
        try:
            limits |= checked_limits({pattern: limit}, table["feature"].values.tolist())
        except OptionError as error:
            failures.append(f"limits: {error}")
    for name, (value, side) in limits.items():
        limits[name] = Limit(value, side or asking.sides.get(limit_key(name, value), ""))
    try:
        features = features_of(table, asking.given)
    except OptionError as error:  # with no correction, the load would pass for wear
        failures.append(f"given: {error}")
        features = features_of(table := table.isel({rows: slice(0)}), None)
    found = drift_of(table, features, limits).assign_attrs({GIVEN: json.dumps(asking.given)})
    return Seen(encoded(found), failures)
