"""Open one knot table, or join the periods and machines of a results folder into one."""

import json
import warnings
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
from cnflow.patterns import Patterns, matching, meant_by
from cnflow.results import layout
from cnflow.results.columns import Columns, joined_channels, machines_table
from cnflow.results.copies import local_copy
from cnflow.results.excerpt import thinned
from cnflow.results.layout import ANY_CHANNEL, Tick, json_attribute
from cnflow.results.methods import (
    Method,
    differences,
    distinct,
    mixture,
    stored_methods,
    with_methods,
)
from cnflow.results.migrations import period_arrays, period_attribute
from cnflow.results.netcdf import read_table
from cnflow.results.refusals import NewerFormatError
from cnflow.results.selection import select, tick_range
from cnflow.results.table import CHANNEL_VARIABLES
from cnflow.storage.paths import Given, user_place

_READINGS = 3  # of a machine's folder, while a run keeps changing it


class _Period(NamedTuple):
    columns: dict[str, np.ndarray]
    axis_units: str
    methods: list[Method]
    inputs: list[dict[str, Any]]
    span: tuple[Tick, Tick]
    contributes: bool = True  # to the range that was asked for


def open_knots(
    path: Given,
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
        A file, a plant's results folder or one machine's folder in it, or its URL. A plant's table
        also has ``machine`` and ``knot_id`` for each knot, and ``channel_machine``.
    machine, channel
        Keep only these: a name, a glob, or a list of them.
    start, end
        Keep the knots with ``start <= time < end``. Dates without a zone are UTC. In a local
        folder, the files of other machines and times are not opened.

    Raises
    ------
    InputError
        A file is missing, damaged or of a newer format version; the message names it.
    OptionError
        A name matches nothing, or a time does not suit the time axis.

    Warns
    -----
    UserWarning
        A machine's periods were analysed with different options or detectors. The message, which
        is also in ``attrs["cnflow_notes"]``, gives the backfill that makes them alike.
    """
    with local_copy(user_place(path)) as path:
        return chosen_knots(path, machine, channel, start, end)


def chosen_knots(
    path: Path,
    machine: Patterns = None,
    channel: Patterns = None,
    start: Any = None,
    end: Any = None,
    most_knots: int | None = None,
) -> xr.Dataset:
    """`open_knots` of a local path. `most_knots` is for `joined_results`."""
    if path.is_dir():
        channel = channel if channel is None or isinstance(channel, str) else list(channel)
        table, mixtures = joined_results(path, machine, start, end, most_knots, channel)
        for note in mixtures:
            warnings.warn(note, stacklevel=3)
        return select(table, None, channel, start, end)
    table = read_table(path)
    whole = all(choice is None for choice in (machine, channel, start, end))
    return table if whole else select(table, machine, channel, start, end)


def machine_folders(output: Path) -> dict[str, Path]:
    """The folders that hold results, by machine."""
    folders = [output.resolve(), *sorted(each for each in output.iterdir() if each.is_dir())]
    return {unquote(folder.name): folder for folder in folders if layout.period_files(folder)}


def joined_results(
    output: Path,
    chosen: Patterns,
    start: Any,
    end: Any,
    most_knots: int | None = None,
    channel: Patterns = None,
) -> tuple[xr.Dataset, list[str]]:
    """The periods that meet a range as one table, and a note on each machine's that differ.

    With `most_knots`, the table is an `excerpt` of the range, and memory does not grow with it.
    The knots of channels other than `channel` may be left out.
    """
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
    machines, methods, newest, mixtures = {}, [], [], []
    inputs: dict[tuple[str, str], Any] = {}
    for name in names:
        _refuse_newer_strays(folders[name])
        budget = most_knots and most_knots // len(names)
        machines[name], periods = _at_one_moment(folders[name], *bounds, budget, channel)
        for period in periods:
            inputs |= {(name, each["name"]): each | {"machine": name} for each in period.inputs}
        # The period before the range is read only for the knots on its border.
        periods = [each for each in periods if each.contributes] or periods[-1:]
        methods += [method for each in periods for method in each.methods]
        newest.append(methods[-1]._replace(options={}, channel_options=[], read_options={}))
        mixtures.append(mixture(name, [(*each.span, each.methods) for each in periods]))
    methods, warned = distinct(methods), list(filter(None, mixtures))
    notes = list(warned)
    if what := differences(newest):
        notes.append(
            f"the machines were analysed with different {what}; where the inputs still exist, "
            "this makes them alike: cnflow backfill plant.toml"
        )
    alike = all(each.options == methods[0].options for each in methods)
    options = json.dumps(methods[0].options if alike else {})
    table = machines_table(machines, options, json.dumps(list(inputs.values())))
    table.attrs = with_methods(table.attrs, methods)
    return table.assign_attrs({"cnflow_notes": json.dumps(notes)} if notes else {}), warned


def _at_one_moment(
    folder: Path, low: Tick, high: Tick, budget: int | None, channel: Patterns
) -> tuple[Columns, list[_Period]]:
    """A run may move knots from one file to another meanwhile; then they are read again."""
    for _ in range(_READINGS - 1):
        changed = folder.stat().st_mtime_ns
        with suppress(InputError):
            found = _join_periods(folder, low, high, budget, channel)
            if folder.stat().st_mtime_ns == changed:
                return found
    return _join_periods(folder, low, high, budget, channel)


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
                period = _read_period(file, (start, starts[i + 1])) if i >= first else None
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


def _read_period(file: h5py.File, span: tuple[Tick, Tick]) -> _Period:
    read = {"read": json_attribute(file, "cnflow_read_options")}
    former, folder = period_attribute(file, "cnflow_folder"), Path(file.filename).parent
    inputs = [
        read | each | {"name": layout.relocated(each["name"], former, folder)}
        for each in json_attribute(file, "cnflow_inputs")
    ]
    return _Period(*period_arrays(file), stored_methods(file), inputs, span)


def _join_periods(
    folder: Path, low: Tick, high: Tick, budget: int | None, channel: Patterns
) -> tuple[Columns, list[_Period]]:
    """Their knots in the range, and the periods with only their channels' columns."""
    periods, excerpt = list[_Period](), list[pd.DataFrame]()
    unjoined, count = list[dict[str, np.ndarray]](), 0
    for period in _read_periods(folder, low, high):
        times, (start, stop) = layout.ticks(period.columns["time"]), period.span
        inside = (low <= times) & (times < high)
        channels = {name: period.columns.pop(name) for name in CHANNEL_VARIABLES}
        contributes = (start < high and stop > low) or bool(inside.any())
        periods.append(period._replace(columns=channels, contributes=contributes))
        if channel is not None:
            names = meant_by(channel, channels["channel_id"].tolist())
            inside &= np.isin(period.columns["channel_name"], list(names))
        if budget and count > budget:
            excerpt = [thinned(pd.concat([*excerpt, _frame(unjoined)]), budget)]
            unjoined, count = [], 0
        unjoined.append({name: values[inside] for name, values in period.columns.items()})
        count += inside.sum()
    knots = pd.concat([*excerpt, _frame(unjoined)])
    rows = joined_channels(_frame([each.columns for each in periods]))
    return Columns(
        thinned(knots, budget) if budget else knots, rows, periods[-1].axis_units
    ), periods


def _frame(parts: list[dict[str, np.ndarray]]) -> pd.DataFrame:
    return pd.DataFrame({name: np.concatenate([each[name] for each in parts]) for name in parts[0]})
