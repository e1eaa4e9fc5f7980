"""What a machine's drift tables show now, as findings that have no identity yet."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.channels.samples import elapsed
from cnflow.condition.changes import RUN_IN
from cnflow.condition.limits import EXPECTED, REACHED
from cnflow.display.drift_words import Row, drift_sentence, limit_sentence, rows_of
from cnflow.plant.products.watch import limit_key
from cnflow.results.drift import DRIFT, OUTAGE_SEVERITY
from cnflow.results.findings import Finding
from cnflow.results.layout import Tick, ticks
from cnflow.results.packed import Copy
from cnflow.results.table import ZONE

LIMIT = "limit"
_RECIPE_CYCLES = 10  # it takes about so many to learn that a change is a new recipe


class LimitSeen(NamedTuple):
    key: str
    side: str
    status: str
    finding: Finding | None  # if it is in sight or reached

    @property
    def is_known(self) -> bool:
        return not self.status.startswith("too few")


@dataclass
class Sightings:
    findings: list[Finding] = field(default_factory=list)  # active and past
    run_ins: list[Finding] = field(default_factory=list)
    limits: list[LimitSeen] = field(default_factory=list)
    levels: dict[str, float] = field(default_factory=dict)  # of each feature, at present
    remarks: list[str] = field(default_factory=list)
    judged: bool = False
    last: Tick = 0
    zone: str = ""


def sighted(tables: list[Copy]) -> Sightings:
    seen, lasts = Sightings(), []
    drifts = [each.table("drift") for each in tables]
    # A change of recipe moves a channel's windows. Its cycles are judged recipe by recipe.
    by_recipe = [each for each in drifts if each.attrs.get("cnflow_recipes", 1) > 1]
    better_known = {name for each in by_recipe for name in each["watched_channel"].values}
    for table in drifts:
        watched = list(rows_of(table, "watched"))
        channels = {str(row["watched_feature"]): str(row["watched_channel"]) for row in watched}
        seen.levels |= {str(row["watched_feature"]): float(row["watched_value"]) for row in watched}
        for row in rows_of(table, "drift"):
            if _may_be_a_recipe(row, table, better_known):
                continue
            features = [row["feature_name"], *filter(None, row["along_with"].split("; "))]
            finding = Finding(
                **_plain(row, "kind", "state", "channel_name", "feature_name", "along_with"),
                **_plain(row, "onset", "end", "before", "change", "change_units", "severity"),
                sentence=drift_sentence(row, table),
                channels=sorted({channels[each] for each in features if each in channels}),
            )
            (seen.run_ins if row["course"] == RUN_IN else seen.findings).append(finding)
        for row in rows_of(table, "limit"):
            name, status, limit = str(row["limit_feature"]), str(row["limit_status"]), None
            if status in (EXPECTED, REACHED):
                own = _plain(
                    row, *(f"limit_{n}" for n in ("value", "status", "time", "earliest", "latest"))
                )
                limit = Finding(
                    LIMIT,
                    own["limit_time"],
                    OUTAGE_SEVERITY,
                    limit_sentence(row, table),
                    channel_name=channels.get(name, ""),
                    feature_name=name,
                    change_units=str(row["limit_units"]),
                    channels=[channels.get(name, "")],
                    **own,
                )
            key = limit_key(name, row["limit_value"])
            seen.limits.append(LimitSeen(key, str(row["limit_side"]), status, limit))
        if not table.attrs["cnflow_judged"]:
            seen.remarks.append(table.attrs["status"])
        seen.judged |= bool(table.attrs["cnflow_judged"])
        seen.zone = table.attrs.get(ZONE, seen.zone)
        lasts.append(_value(table["last_start"].values[()]))
    seen.last = max((each for each in lasts if each is not None), default=0)
    return seen


def _may_be_a_recipe(row: Row, table: xr.Dataset, better_known: set[str]) -> bool:
    if table.attrs["cnflow_rows"] == "window":
        return bool(row["kind"] == DRIFT and row["channel_name"] in better_known)
    since = elapsed(table["last_start"].values[None], row["onset"])[0]
    return bool(
        row["course"] == "sudden" and since < _RECIPE_CYCLES * table.attrs.get("cnflow_pace", 0)
    )


def _plain(row: Row, *names: str) -> dict[str, Any]:
    return {name: _value(row[name]) for name in names}


def _value(value: Any) -> Any:
    if value.dtype.kind in "fM" and not np.isfinite(value):
        return None
    return ticks(value).item() if value.dtype.kind == "M" else value.item()
