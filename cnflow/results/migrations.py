"""All that knows of format 1, which releases 1.0.0 and 1.1.0 wrote.

Its files are converted as they are read, and stay on disk as they are until a run replaces them.
"""

import json
from collections.abc import Iterable
from pathlib import Path, PurePath
from typing import Any

import h5py
import numpy as np
import xarray as xr

from cnflow.results import spans, tallies
from cnflow.results.columns import first_ids, stored_arrays, stored_column
from cnflow.results.cycles import CYCLE_VARIABLES
from cnflow.results.drift import ACTIVE, DRIFT, DRIFT_VARIABLES
from cnflow.results.features import feature_variables
from cnflow.results.kinds import TIME
from cnflow.results.layout import Tick, digest, json_attribute, text_attribute, ticks
from cnflow.results.spans import Span

_TAIL_ROWS = 64
_BLOCK_ROWS, _MOST_BLOCKS, _TOUCHING_STEPS = 128, 512, 0.75
_TRIGGER = ("width", "on_rise", "low", "high", "bounces", "falling")
_PATTERN = ("width", "shape", "reach")
_CUTTER = ("marker", "offset", "length", "fold")
_ROLE = ("name", "time", "size", "order")
_NORM = ("usual", "spread", "if_missing", "centre", "directions", "distance")


def period_attribute(file: h5py.File, name: str) -> Any:
    """The value that format 2 has for one of a period's JSON attributes."""
    if np.ravel(file.attrs["cnflow_format_version"])[0] == 1:
        if name == "cnflow_period":
            return _account(file)
        if name not in file.attrs:
            make = {"cnflow_methods": _methods, "cnflow_seen": _seen, "cnflow_folder": _folder}
            return make[name](file)
    return json_attribute(file, name)


def period_arrays(file: h5py.File) -> tuple[dict[str, np.ndarray], str]:
    """Release 1.0.0 stored no ids; the next run to replace the file keeps these."""
    arrays, axis_units = stored_arrays(file)
    if "knot_id" in file:
        return arrays | {"knot_id": stored_column(file, "knot_id")}, axis_units
    return arrays | {"knot_id": first_ids(stored_column(file, "machine"), arrays)}, axis_units


def table(raw: xr.Dataset) -> xr.Dataset:
    """A table as it lies in its file, with the variables that format 2 has added."""
    if "oddness" in raw and "recipe" not in raw:
        dim, dtype, title = CYCLE_VARIABLES["recipe"]
        raw = raw.assign(recipe=(dim, np.ones(raw.sizes[dim], dtype), {"long_name": title}))
    if "feature" in raw.dims and "feature_channel" not in raw and "feature_name" in raw:
        names = raw["feature_name"].values.tolist()
        channels, rests = (
            [n.rpartition(": ")[0] for n in names],
            [n.rpartition(": ")[2] for n in names],
        )
        parts, measures = ([each.rpartition(", ")[i] for each in rests] for i in (0, 2))
        added = {"feature_channel": channels, "feature_part": parts, "feature_measure": measures}
        about = feature_variables("cycle")
        return raw.assign(
            {n: ("feature", np.array(v, str), {"long_name": about[n][2]}) for n, v in added.items()}
        )
    if "drift" in raw.dims and "state" not in raw and "onset" in raw:
        return _drift(raw)
    return raw


def _drift(raw: xr.Dataset) -> xr.Dataset:
    """Format 1 knew only of drifts that stood, in cycles, and kept no pictures."""
    onset, names = raw["onset"].variable, raw["feature_name"].values.tolist()
    unknown = onset.attrs.get("_FillValue", np.nan)
    added = {
        "channel_name": [name.rpartition(": ")[0] for name in names],
        "kind": [DRIFT] * len(names),
        "state": [ACTIVE] * len(names),
        "end": [unknown] * len(names),
        "last_start": unknown,
        "limit_side": [""] * raw.sizes["limit"],
    }
    for name in DRIFT_VARIABLES.keys() - raw.variables.keys():
        dims, dtype, long_name = DRIFT_VARIABLES[name]
        values = added.get(name, np.zeros((len(names), 0) if name.startswith("picture") else 0))
        attrs = (onset.attrs if dtype is TIME else {}) | {"long_name": long_name}
        raw[name] = dims, np.array(values, onset.dtype if dtype is TIME else dtype), attrs
    return raw.assign_attrs(cnflow_rows="cycle", cnflow_judged=1)


def recent_samples(about: dict[str, Any]) -> dict[str, Any]:
    """Release 1.0.0 kept one layer, and noted the reading options with each input only."""
    if "layers" in about:
        return about
    reading = about["inputs"]["files"][-1]["reading"]
    return about | {"layers": [about["variables"]], "reading": reading}


def matching_tail(
    data: xr.Dataset, dims: Iterable[str], samples: int, tail: str
) -> xr.Dataset | None:
    """The last of the first `samples` rows, if release 1.0.0 made the digest `tail` of them."""
    rows = data.isel(dict.fromkeys(dims, slice(max(samples - _TAIL_ROWS, 0), samples))).compute()
    return rows if digest([e.values.tolist() for e in rows.variables.values()]) == tail else None


def typical_cycle(stored: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has lists where format 2 has named fields."""
    if "cnflow_format_version" in stored:
        return stored
    model, (starts, channel) = dict(stored["model"]), stored["options"]
    if model["cutter"] is not None:
        cutter = model["cutter"] = _named(_CUTTER, model["cutter"])
        fields = _TRIGGER if len(cutter["marker"]) == len(_TRIGGER) else _PATTERN
        cutter["marker"] = _named(fields, cutter["marker"])
    model["typicals"] = {
        name: each | {"roles": [_named(_ROLE, role) for role in each["roles"]]}
        for name, each in model["typicals"].items()
    }
    model["norms"] = {name: _named(_NORM, each) for name, each in model["norms"].items()}
    kept = {key: stored[key] for key in ("length", "units")}
    return kept | {"model": model, "starts": starts, "channel": channel, "cnflow_format_version": 2}


def life_state(stored: Any, folder: Path, end: Tick) -> dict[str, Any]:
    """Format 1 has a list of what is due, the limits, and what was announced."""
    if isinstance(stored, dict):
        return stored
    due, _, announced = stored
    names = sorted(each.name for each in folder.glob("*.nc"))
    return {"due": due, "announced": list(announced), "end": end, "files": names}


def _named(fields: tuple[str, ...], values: list[Any]) -> dict[str, Any]:
    return dict(zip(fields, values, strict=True))


def _account(file: h5py.File) -> dict[str, Any]:
    account = json_attribute(file, "cnflow_period")
    files = account["inputs"]["files"]
    if "dropped" not in account:
        # Release 1.0.0 stored only its latest reading options, with the date order it had learnt.
        read = json_attribute(file, "cnflow_read_options")
        texts = {digest(e): json.dumps(e, sort_keys=True) for e in ({}, read, _as_given(read))}
        for each in files:
            each["options"] = texts.get(each["reading"], "")
    labels = ("{name} {fingerprint} {reading} {shift}".format_map(each) for each in files)
    lacking = set(account["lacking"])
    numbers = [i for i, label in enumerate(labels) if label in lacking]
    return {"dropped": [], "plant": ""} | account | {"lacking": numbers}


def _as_given(read: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in read.items() if key != "date_order"}


def _folder(file: h5py.File) -> str:
    """Where it lay is not stored. Usually the results lie beside plant.toml."""
    plant = json_attribute(file, "cnflow_period").get("plant")
    return (
        str(PurePath(plant).parent.joinpath(*PurePath(file.filename).parts[-3:-1])) if plant else ""
    )


def _methods(file: h5py.File) -> list[dict[str, Any]]:
    detector = text_attribute(file, "cnflow_detector") if "cnflow_detector" in file.attrs else ""
    patterns = json_attribute(file, "cnflow_channel_options")
    method = {
        "version": text_attribute(file, "cnflow_version"),
        "detector": detector,
        "options": json_attribute(file, "cnflow_options"),
        "channel_options": [list(each) for each in patterns.items()],
        "read_options": _as_given(json_attribute(file, "cnflow_read_options")),
    }
    return [method]


def _seen(file: h5py.File) -> dict[str, str]:
    """Release 1.0.0 kept no checksums, but only its inputs' times and each channel's totals."""
    inputs, seen = json_attribute(file, "cnflow_period")["inputs"], {}
    names = ("channel_id", "channel_start", "channel_end", "samples_used", "samples_missing")
    name_of, starts, ends, *counts = (stored_column(file, name) for name in names)
    for i in np.flatnonzero(counts[0]):
        name, own = name_of[i], (ticks(starts)[i].item(), ticks(ends)[i].item())
        holders = [
            each
            for each in inputs["files"]
            if any(
                name == v or name.startswith(f"{v}[")
                for v in inputs["variables"][each["variables"]]
            )
        ]
        times = spans.common(spans.united(s for e in holders for s in _covered(e)), [own]) or [own]
        seen[name] = tallies.packed(_estimated(times, counts[0][i], counts[1][i]))
    return seen


def _covered(each: dict[str, Any]) -> list[Span]:
    tick = float if each["kind"] == "f" else int
    slack, shift = tick(_TOUCHING_STEPS * each["step"]), each["shift"]
    return [(low + shift - slack, high + shift + slack) for low, high in each["own_stretches"]]


def _estimated(times: list[Span], used: int, missing: int) -> tallies.Blocks:
    """Blocks with no checksum, as if the rows were evenly spaced within these times."""
    rows, tick, ends, counts = used + missing, type(times[0][0]), [], []
    size, whole = max(_BLOCK_ROWS, rows // _MOST_BLOCKS), spans.length(times)
    for low, high in times:
        own = max(round(rows * ((high - low) / whole if whole else 1)), 1)
        step = (high - low) / max(own - 1, 1)
        for first in range(0, own, size):
            counts.append(count := min(size, own - first))
            ends.append((low + tick(first * step), low + tick((first + count - 1) * step)))
    dtype = tallies.block_type("f" if tick is float else "M")
    blocks = np.array([(*each, 0, 0, 0, False) for each in ends], dtype)
    for name, total in (("used", used), ("missing", missing)):
        blocks[name] = np.diff(np.rint(total * np.cumsum(counts) / sum(counts)), prepend=0)
    return blocks
