"""One period's result file, and the account it carries of how it was made."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.options import DetectOptions
from cnflow.plant.config import Machine
from cnflow.plant.inputs import Input, from_plain, to_plain
from cnflow.plant.seams import Cuts
from cnflow.report.words import by_severity, describe
from cnflow.results import layout, write_knots
from cnflow.results.columns import Columns, machines_table, stored_arrays
from cnflow.results.layout import ANY_CHANNEL, Tick

Worst = tuple[float, str]  # the greatest severity, and that knot in words
NO_KNOT: Worst = (-1.0, "")


@dataclass(frozen=True)
class Result:
    """All that a run needs to know of a result without reading its table."""

    path: Path
    recipe: str  # a digest of everything the knots depend on
    inputs: list[Input]
    lacking: list[str]  # the versions of the inputs that could not be read at the time
    cuts: Cuts  # where its knots end and the next period's begin
    sample_counts: dict[str, int]
    valid_samples: int
    knots: int
    worst: Worst

    @property
    def stop(self) -> Tick:
        return self.cuts[ANY_CHANNEL]

    @property
    def end(self) -> Tick:
        """How far the record had been analysed."""
        return min(self.stop, max(each.end for each in self.inputs))


def read_result(path: Path) -> Result:
    with layout.opened(path) as file:
        account = layout.json_attribute(file, "cnflow_period")
        counts = layout.json_attribute(file, "cnflow_samples")
        return Result(
            path,
            account["recipe"],
            from_plain(account["inputs"]),
            account["lacking"],
            {name: np.inf if cut is None else cut for name, cut in account["cuts"].items()},
            counts,
            account["valid_samples"],
            account["knots"],
            tuple(account["worst"]),
        )


def read_columns(path: Path) -> Columns:
    with layout.opened(path) as file:
        return Columns.from_arrays(*stored_arrays(file))


def period_table(
    machine: Machine, columns: Columns, inputs: list[Input], date_order: str | None
) -> xr.Dataset:
    keys = ("name", "fingerprint", "start", "end", "shift")
    listed = [{key: getattr(each, key) for key in keys} for each in inputs]
    read = ({"date_order": date_order} if date_order else {}) | machine.read
    options = DetectOptions.checked(**machine.detect).to_json()
    return machines_table({machine.name: columns}, options, json.dumps(listed)).assign_attrs(
        cnflow_read_options=json.dumps(read),
        cnflow_channel_options=json.dumps(machine.channels),
    )


def summarised(
    table: xr.Dataset, path: Path, recipe: str, inputs: list[Input], lacking: list[str], cuts: Cuts
) -> Result:
    used = table["samples_used"].values
    totals = (used + table["samples_missing"].values).tolist()
    counts = dict(zip(table["channel_id"].values.tolist(), totals, strict=True))
    counts = {name: n for name, n in counts.items() if n != max(totals)} | {
        ANY_CHANNEL: max(totals)
    }
    knots, worst = table.sizes["knot"], worst_knot(table)
    return Result(path, recipe, inputs, lacking, cuts, counts, int(used.sum()), knots, worst)


def write_result(result: Result, table: xr.Dataset) -> None:
    account: dict[str, Any] = {
        "recipe": result.recipe,
        "inputs": to_plain(result.inputs),
        "lacking": result.lacking,
        "cuts": {name: None if cut == np.inf else cut for name, cut in result.cuts.items()},
        "valid_samples": result.valid_samples,
        "knots": result.knots,
        "worst": result.worst,
    }
    attrs = {"cnflow_samples": result.sample_counts, "cnflow_period": account}
    write_knots(table.assign_attrs({k: json.dumps(v) for k, v in attrs.items()}), result.path)


def worst_knot(table: xr.Dataset) -> Worst:
    rows = by_severity(table)[:1]
    if not len(rows):
        return NO_KNOT
    words = "{channel}: {kind} of {jump} at {time}".format_map(describe(table, rows)[0])
    return float(np.nan_to_num(table["severity"].values[rows[0]])), words
