"""Open one knot table, or join the periods and machines of a results folder into one."""

import json
import os
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import InputError, MissingInputError
from cnflow.paths import user_path
from cnflow.patterns import Patterns, matching
from cnflow.results import layout
from cnflow.results.columns import Columns, machines_table, stored_arrays
from cnflow.results.layout import ANY_CHANNEL, Tick, json_attribute, text_attribute
from cnflow.results.netcdf import NewerFormatError, read_table
from cnflow.results.selection import select, tick_range
from cnflow.results.table import ANALYSED, CONSTANT, EMPTY, TOO_SHORT

_BEST_STATUS_FIRST = [ANALYSED, CONSTANT, TOO_SHORT, EMPTY]


class _Period(NamedTuple):
    columns: dict[str, np.ndarray]
    axis_units: str
    options: str
    inputs: list[dict[str, Any]]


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
    path = user_path(path)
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
            options.add(period.options)
            inputs |= {(name, each["name"]): each | {"machine": name} for each in period.inputs}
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


def _read_periods(folder: Path, low: Tick, high: Tick) -> Iterator[_Period]:
    """The periods that can hold knots in the range, with ``sample`` counted through them all."""
    files = layout.period_files(folder)
    starts = [*(start for start, _ in files), np.inf]
    # A knot on a border is kept by the earlier period, even if it lies a little beyond it.
    first = max(bisect_right(starts, low) - 2, 0)
    last = max(bisect_left(starts, high), 1)
    listed = {}
    with suppress(OSError, ValueError):
        listed = json.loads((folder / layout.SAMPLE_COUNTS).read_text())
    before = {ANY_CHANNEL: 0}
    for i, (start, path) in enumerate(files[:last]):
        counts = listed.get(path.name)
        if i >= first or counts is None:
            with layout.opened(path) as file:
                counts = json_attribute(file, "cnflow_samples")
                period = _read_period(file) if i >= first else None
            if period:
                columns = period.columns
                offsets = [_count(before, name) for name in columns["channel_name"]]
                columns["sample"] += np.array(offsets, np.int64)
                if start >= high or starts[i + 1] <= low:
                    columns["samples_used"][:] = columns["samples_missing"][:] = 0
                    columns["channel_start"][:] = columns["channel_end"][:] = None
                yield period
        before = {key: _count(before, key) + _count(counts, key) for key in before | counts}


def _count(counts: dict[str, int], channel: str) -> int:
    return counts.get(channel, counts[ANY_CHANNEL])


def _read_period(file: h5py.File) -> _Period:
    read = {"read": json_attribute(file, "cnflow_read_options")}
    inputs = [each | read for each in json_attribute(file, "cnflow_inputs")]
    return _Period(*stored_arrays(file), text_attribute(file, "cnflow_options"), inputs)


def _join_periods(periods: list[_Period]) -> Columns:
    names = periods[0].columns
    arrays = {name: np.concatenate([each.columns[name] for each in periods]) for name in names}
    knots, rows, axis_units = Columns.from_arrays(arrays, periods[-1].axis_units)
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
    return Columns(knots, channels, axis_units)
