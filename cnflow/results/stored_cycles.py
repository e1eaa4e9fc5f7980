"""Open a cycle or drift table, or join a machine's cycles in a plant's results.

There a machine has a folder for each *life*, from one overhaul to the next: ``cycles/first`` and
``cycles/START``. It holds the typical cycle, the cycles in files named like periods, and the drift.
"""

import json
from bisect import bisect_right
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import MissingInputError, OptionError
from cnflow.patterns import Patterns, matching
from cnflow.phrases import counted, listed
from cnflow.results import layout
from cnflow.results.copies import local_copy
from cnflow.results.cycles import with_all_recipes
from cnflow.results.features import GIVEN, LIMITS
from cnflow.results.folder import machine_folders
from cnflow.results.kinds import kind_of
from cnflow.results.layout import Tick, ticks
from cnflow.results.netcdf import read_table
from cnflow.results.selection import tick_range
from cnflow.storage.paths import Given, user_place

CYCLES, FIRST_LIFE, DRIFT = "cycles", "first", "drift.nc"
WITHDRAWN = "withdrawn.txt"  # marks a life whose overhaul was taken back
WATCHED_FILES = 50  # of a life, the newest: so far back a run looks for drift
EXAMPLES = 48


def open_cycles(
    path: Given, *, machine: Patterns = None, start: Any = None, end: Any = None
) -> xr.Dataset:
    """Read a table of cycles, windows or drift into memory.

    Parameters
    ----------
    path
        A file, a plant's results folder, or one machine's folder in it.
    machine
        In a plant, the one machine that is meant, if several have cycles.
    start, end
        Keep the cycles with ``start <= start of the cycle < end``. In a plant, features change
        their meaning with an overhaul; so these are the cycles since the last one before `end`.
    """
    with local_copy(user_place(path)) as copy:
        return _opened(copy, machine, start, end)


def _opened(path: Path, machine: Patterns, start: Any, end: Any) -> xr.Dataset:
    if not path.is_dir():
        table = read_table(path, ("cycles", "drift", "windows"))
        if machine is not None or (kind_of(table) == "drift" and (start, end) != (None, None)):
            raise OptionError(
                f"{path} is one table; leave out what chooses among its machines or cycles"
            )
        return table if kind_of(table) == "drift" else between(table, start, end)
    folders = {name: each for name, each in machine_folders(path).items() if _lived(each)}
    if not folders:
        raise MissingInputError(f"{path} holds no cycles; add cycles = true to a [[machine]]")
    if len(names := matching("machine", folders, machine)) > 1:
        raise OptionError(f"{listed(names)} have cycles; choose one with machine")
    return machine_cycles(names[0], folders[names[0]], start, end)


def watched_cycles(name: str, folder: Path, start: Any, end: Any) -> xr.Dataset | None:
    """For a page: no more of a machine's cycles than a run watches for drift."""
    return machine_cycles(name, folder, start, end, WATCHED_FILES) if _lived(folder) else None


def lives(folder: Path, withdrawn_too: bool = False) -> list[tuple[Tick, Path]]:
    """A machine's, each with its start."""
    found = ((layout.period_start(f"{each.name}.nc"), each) for each in (folder / CYCLES).glob("*"))
    later = sorted(
        (start, each)
        for start, each in found
        if start is not None and (withdrawn_too or not (each / WITHDRAWN).exists())
    )
    return [(-np.inf, folder / CYCLES / FIRST_LIFE), *later]


def cycle_files(life: Path) -> list[tuple[Tick, Path]]:
    return layout.period_files(life, life.parents[1])


def _lived(folder: Path) -> list[tuple[Tick, Path]]:
    return [(start, each) for start, each in lives(folder) if cycle_files(each)]


def machine_cycles(
    name: str, folder: Path, start: Any, end: Any, most_files: int | None = None
) -> xr.Dataset:
    low, high = tick_range(start, end, layout.axis_kind(_lived(folder)[0][1]))
    lived = _lived(folder)
    chosen = max(sum(each < high for each, _ in lived) - 1, 0)
    files = cycle_files(lived[chosen][1])
    # A cycle on a border may lie in the file on its other side.
    first, stop = (bisect_right([each for each, _ in files], at) for at in (low, high))
    files = files[max(first - 2, 0) : stop + 1][-(most_files or 0) :]
    table = joined([read_table(path, ("cycles",)) for _, path in files], EXAMPLES)
    # An overhaul may have been entered after its day.
    overhaul = min((each for each, _ in lives(folder) if each > lived[chosen][0]), default=np.inf)
    table = table.isel(cycle=ticks(table["start"]) < overhaul)
    if chosen + 1 < len(lived):
        later = read_table(cycle_files(lived[chosen + 1][1])[0][1], ("cycles",))
        slack = np.median(np.diff(ticks(table["start"]))) / 2 if table.sizes["cycle"] > 1 else 0
        table = table.isel(cycle=ticks(table["start"]) < ticks(later["start"]).min() - slack)
    with suppress(MissingInputError):
        drift = read_table(lived[chosen][1] / DRIFT, ("drift",))
        limits = zip(
            *(drift[f"limit_{n}"].values.tolist() for n in ("feature", "side", "value")),
            strict=True,
        )
        signs = {"upper": ">", "lower": "<"}
        table.attrs[LIMITS] = json.dumps({n: f"{signs[s]}{v}" if s else v for n, s, v in limits})
        table.attrs[GIVEN] = drift.attrs.get(GIVEN, "null")
    return between(table, start, end).assign_attrs(machine=name)


def joined(tables: Sequence[xr.Dataset], examples: int) -> xr.Dataset:
    """Tables of one life as one, in which each cycle lasts until the next."""
    tables = with_all_recipes(tables)
    rules: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    cycles = xr.concat([each.drop_dims("example") for each in tables], "cycle", **rules)
    cycles = cycles.sortby("start")
    traces = xr.concat([each[["trace", "example_start"]] for each in tables], "example", **rules)
    starts, rows = np.unique(traces["example_start"].values, return_index=True)
    rows = rows[np.isin(starts, cycles["start"].values)]
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(examples, len(rows))).astype(int))]
    steps = np.diff(cycles["start"].values)
    cycles["duration"].values[:-1] = (
        steps if steps.dtype.kind == "f" else steps / np.timedelta64(1, "s")
    )
    status = counted(cycles.sizes["cycle"], "cycle")
    return cycles.assign(traces.isel(example=rows)).assign_attrs(status=status)


def between(table: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
    if start is None and end is None:
        return table
    low, high = tick_range(start, end, table["start"].dtype.kind)
    starts = ticks(table["start"])
    return table.isel({table["start"].dims[0]: (starts >= low) & (starts < high)})
