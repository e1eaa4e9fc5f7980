"""Open one knot table, or join the periods and machines of a results folder into one."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import InputError, MissingInputError
from cnflow.store import layout
from cnflow.store.columns import Columns, machines_table
from cnflow.store.layout import ANY_CHANNEL, Tick, json_attribute, text_attribute
from cnflow.store.netcdf import NewerFormatError, read_table
from cnflow.store.selection import Patterns, matching, select, tick_range
from cnflow.table import ANALYSED, CHANNEL_VARIABLES, CONSTANT, EMPTY, KNOT_VARIABLES, TOO_SHORT

_BEST_STATUS_FIRST = [ANALYSED, CONSTANT, TOO_SHORT, EMPTY]


def open_knots(
    path: str | os.PathLike[str],
    *,
    machine: Patterns = None,
    channel: Patterns = None,
    start: Any = None,
    end: Any = None,
) -> xr.Dataset:
    """Read a knot table into memory.

    Parameters
    ----------
    path
        A file, a plant's results folder, or one machine's folder in it. A plant's table also
        has ``machine`` for each knot and ``channel_machine`` for each channel.
    machine, channel
        Keep only these: a name, a glob, or a list of them.
    start, end
        Keep the knots with ``start <= time < end``. Dates without a zone are UTC. In a folder,
        the files of other machines and times are not opened.

    Raises
    ------
    InputError
        A file is missing, damaged or of a newer format version; the message names it.
    OptionError
        A name matches nothing, or a time does not suit the time axis.
    """
    path = Path(path)
    if path.is_dir():
        return select(_join_machines(path, machine, start, end), None, channel, start, end)
    table = read_table(path)
    whole = all(choice is None for choice in (machine, channel, start, end))
    return table if whole else select(table, machine, channel, start, end)


def machine_folders(output: Path) -> dict[str, Path]:
    """The folders that hold results, by machine."""
    folders = [output.resolve(), *sorted(each for each in output.iterdir() if each.is_dir())]
    return {unquote(folder.name): folder for folder in folders if layout.period_files(folder)}


def _join_machines(output: Path, chosen: Patterns, start: Any, end: Any) -> xr.Dataset:
    folders = machine_folders(output)
    if not folders:
        raise MissingInputError(
            f"{output} holds no results of a plant; give the output folder of `cnflow run`, "
            "or one file"
        )
    names = matching("machine", folders, chosen)
    kinds = {layout.axis_kind(folders[name]): name for name in names}
    if len(kinds) != 1:
        which = " and ".join(f"{name} in {layout.AXIS_NAMES[kind]}" for kind, name in kinds.items())
        raise InputError(f"{output} has times of {which}; choose machines of one kind")
    bounds = tick_range(start, end, next(iter(kinds)))
    machines, options = {}, set()
    inputs: dict[tuple[str, str], Any] = {}
    for name in names:
        _refuse_newer_strays(folders[name])
        periods = list(_read_periods(folders[name], *bounds))
        machines[name] = _join_periods(periods)
        for period in periods:
            options.add(period["options"])
            inputs |= {(name, each["name"]): each | {"machine": name} for each in period["inputs"]}
    shared_options = options.pop() if len(options) == 1 else "{}"
    return machines_table(machines, shared_options, json.dumps(list(inputs.values())))


def _refuse_newer_strays(folder: Path) -> None:
    """A later cnflow may name its files differently; passing over them would lose knots."""
    for path in set(folder.glob("*.nc")) - {path for _, path in layout.period_files(folder)}:
        try:
            with layout.opened(path):
                pass
        except NewerFormatError:
            raise
        except InputError:
            continue


def _read_periods(folder: Path, low: Tick, high: Tick) -> Iterable[dict[str, Any]]:
    """The periods that can hold knots in the range, with ``sample`` counted through them all."""
    files = layout.period_files(folder)
    starts = [start for start, _ in files]
    # A knot on a border is kept by the earlier period, even if it lies a little beyond it.
    first = max(sum(start <= low for start in starts) - 2, 0)
    last = max(sum(start < high for start in starts), 1)
    known_counts = {}
    with suppress(OSError, ValueError):
        known_counts = json.loads((folder / layout.SAMPLE_COUNTS).read_text())
    before = {ANY_CHANNEL: 0}
    for i, (_, path) in enumerate(files[:last]):
        counts = known_counts.get(path.name)
        if i >= first or counts is None:
            with layout.opened(path) as file:
                counts = json_attribute(file, "cnflow_samples")
                period = _read_period(file, before) if i >= first else None
            if period:
                in_range = starts[i] < high and (i + 1 == len(files) or starts[i + 1] > low)
                if not in_range:
                    period["samples_used"][:] = period["samples_missing"][:] = 0
                    period["channel_start"][:] = period["channel_end"][:] = None
                yield period
        before = {key: _count(before, key) + _count(counts, key) for key in before | counts}


def _count(counts: dict[str, int], channel: str) -> int:
    return counts.get(channel, counts[ANY_CHANNEL])


def _read_period(file: h5py.File, samples_before: dict[str, int]) -> dict[str, Any]:
    period: dict[str, Any] = {
        name: _column(file[name]) for name in (*KNOT_VARIABLES, *CHANNEL_VARIABLES)
    }
    offsets = [_count(samples_before, name) for name in period["channel_name"]]
    period["sample"] += np.array(offsets, np.int64)
    read = {"read": json_attribute(file, "cnflow_read_options")}
    time_sd = file["time_sd"]
    return period | {
        "axis_units": text_attribute(time_sd, "units") if "units" in time_sd.attrs else "",
        "options": text_attribute(file, "cnflow_options"),
        "inputs": [each | read for each in json_attribute(file, "cnflow_inputs")],
    }


def _column(variable: h5py.Dataset) -> np.ndarray:
    if variable.dtype.kind == "O":
        return variable.asstr()[:]
    if variable.dtype != np.int64 or "units" not in variable.attrs:
        return variable[:]
    unit, _, since = text_attribute(variable, "units").partition(" since ")
    kind, resolution = "M" if since else "m", {"microseconds": "us", "nanoseconds": "ns"}[unit]
    return variable[:].view(f"{kind}8[{resolution}]").astype(f"{kind}8[ns]")


def _join_periods(periods: list[dict[str, Any]]) -> Columns:
    knots, rows = (
        pd.DataFrame({name: np.concatenate([each[name] for each in periods]) for name in names})
        for names in (KNOT_VARIABLES, CHANNEL_VARIABLES)
    )
    rows["status"] = pd.Categorical(rows["status"], _BEST_STATUS_FIRST, ordered=True)
    rules = {
        "channel_units": "last",
        "channel_start": "min",
        "channel_end": "max",
        "noise_sd": "median",
        "samples_used": "sum",
        "samples_missing": "sum",
        "status": "min",
    }
    channels = rows.groupby("channel_id", sort=False, as_index=False).agg(rules)
    return Columns(knots, channels, periods[-1]["axis_units"])
