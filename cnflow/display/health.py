"""What is known of each machine's health: its findings, and the tables that show them."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.condition.drift import drift
from cnflow.condition.limits import REACHED
from cnflow.display.drift_words import Row, drift_sentence, limit_sentence, rows_of
from cnflow.errors import InputError
from cnflow.results import layout
from cnflow.results.cycles import checked_cycles
from cnflow.results.drift import ACTIVE, OUTAGE_SEVERITY, checked_drift
from cnflow.results.findings import CONDITION, FINDINGS, Condition, Finding
from cnflow.results.kinds import kind_of
from cnflow.results.methods import Method, stored_methods
from cnflow.results.netcdf import read_table
from cnflow.results.stored_cycles import DRIFT, between, lives, watched_cycles
from cnflow.results.table import ZONE


@dataclass
class Health:
    name: str
    condition: Condition
    drifts: list[xr.Dataset] = field(default_factory=list)  # which hold the findings' courses
    cycles: xr.Dataset | None = None  # those that were judged
    chosen_cycles: xr.Dataset | None = None  # those within the selected times
    method: Method | None = None  # by which a plant has found its newest knots


def stored_health(name: str, folder: Path, start: Any = None, end: Any = None) -> Health:
    """Of a plant's machine, as its last run left it. No selection changes a finding."""
    cycles = watched_cycles(name, folder, None, None)
    health = Health(name, Condition.shown(folder), cycles=cycles)
    if cycles is not None and not (folder / FINDINGS).exists():
        health = judged(cycles)
    elif health.condition.open:
        homes = [folder / CONDITION, *(life for _, life in reversed(lives(folder)))]
        paths = [home / DRIFT for home in homes if (home / DRIFT).exists()]
        try:
            health.drifts = [read_table(path, ("drift",)) for path in paths[:2]]
        except InputError as error:  # the sentences are worth showing without their pictures
            health.condition.remarks.append(str(error))
    is_whole = start is None and end is None
    health.chosen_cycles = cycles if is_whole else watched_cycles(name, folder, start, end)
    for _, path in layout.period_files(folder)[-1:]:
        with layout.opened(path) as file:
            health.method = stored_methods(file)[-1]
    return health


def judged(table: xr.Dataset, start: Any = None, end: Any = None) -> Health:
    """Of a table of cycles, windows or drift."""
    cycles = None if kind_of(table) in ("drift", "windows") else checked_cycles(table)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # its status says it
        found = checked_drift(table) if kind_of(table) == "drift" else drift(table, None)
    condition = Condition(zone=found.attrs.get(ZONE, ""), judged=bool(found.attrs["cnflow_judged"]))
    condition.remarks += [] if condition.judged else [found.attrs["status"]]
    limits = {str(row["limit_feature"]): row for row in rows_of(found, "limit")}
    for row in rows_of(found, "drift"):
        features = [row["feature_name"], *row["along_with"].split("; ")]
        own = [limits.pop(name) for name in features if name in limits and row["state"] == ACTIVE]
        condition.findings.append(_drift_finding(row, own, found))
    channels = {row["watched_feature"]: row["watched_channel"] for row in rows_of(found, "watched")}
    for name, row in limits.items():
        if row["limit_status"] == REACHED:
            condition.findings.append(_limit_finding(row, str(channels.get(name, "")), found))
        else:
            condition.remarks.append(limit_sentence(row, found))
    chosen = None if cycles is None else between(cycles, start, end)
    return Health(str(table.attrs.get("machine", "")), condition, [found], cycles, chosen)


def _drift_finding(row: Row, limits: list[Row], table: xr.Dataset) -> Finding:
    sentences = [drift_sentence(row, table), *(limit_sentence(each, table) for each in limits)]
    plain = ("kind", "state", "severity", "feature_name", "channel_name")
    return Finding(
        **{name: np.asarray(row[name]).item() for name in plain},
        onset=layout.ticks(row["onset"]).item(),
        end=None if row["state"] == ACTIVE else layout.ticks(row["end"]).item(),
        sentence=" ".join(sentences),
        limit_status=REACHED * any(each["limit_status"] == REACHED for each in limits),
    )


def _limit_finding(row: Row, channel: str, table: xr.Dataset) -> Finding:
    """Of a feature that lies beyond its limit, though it shows no drift."""
    return Finding(
        "limit",
        layout.ticks(row["limit_time"]).item(),
        OUTAGE_SEVERITY,
        limit_sentence(row, table),
        channel_name=channel,
        feature_name=str(row["limit_feature"]),
        limit_status=REACHED,
    )
