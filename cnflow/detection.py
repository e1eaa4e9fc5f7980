"""``cn.detect``: from labelled channels to a dask graph, and from its results to the table."""

import json
import math
import uuid
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from cnflow import blocks, table
from cnflow.channels import ChannelGroup, channel_groups
from cnflow.core.detector import Settings, samples_needed
from cnflow.core.tile import KNOT_TYPE, TileResult
from cnflow.errors import InputError
from cnflow.options import DetectOptions

_FILE_CHUNK = 2**20  # samples that one task reads from a lazy array that has no chunks yet
_FINEST_MICROSECOND_STEP = 1e-4  # s; sampled faster than this, times keep their nanoseconds
_CLOCK_STEP_SAMPLES = 3  # a knot this close to where a clock was set back is an artefact of that


class _Labels(NamedTuple):
    """What the table needs to know of one group of channels, without its data."""

    names: list[str]
    units: str
    axis_units: str
    length: int
    clock_steps: list[list[float]]
    batches: list[np.ndarray]


def detect(
    data: xr.DataArray | xr.Dataset,
    dim: str | None,
    options: DetectOptions,
    *,
    compute: bool = True,
) -> Any:
    """The knot table of `data`, or a `Delayed` of it."""
    groups = channel_groups(data, dim)
    time_type = _time_type(groups)
    needed = samples_needed(options.min_support)
    if isinstance(data, xr.DataArray) and data.ndim == 1 and data.size < needed:
        raise InputError(f"the signal has {data.size} samples; detection needs at least {needed}")
    settings = Settings(
        options.false_alarm_rate,
        options.min_support,
        options.max_support,
        options.noise_sd,
        options.min_severity,
        cubic=3 in options.order,
    )
    # Hashing the data for a reproducible name would take longer than detecting its knots.
    token, halo = uuid.uuid4().hex, blocks.halo_samples(options)
    tasks: dict[Any, Any] = {}
    labels, results, lazy, axes = [], [], {}, {}
    for g, group in enumerate(groups):
        if group.dim not in axes:
            axes[group.dim] = None if group.axis is None else _array_of(group.axis)
        values, times = _array_of(group.values.variable), axes[group.dim]
        lazy |= {each.name: each for each in (values, times) if dask.is_dask_collection(each)}
        batches = blocks.add_tasks(
            tasks, f"cnflow-detect-{g}-{token}", values, times, halo, settings
        )
        labels.append(_labels(group, batches))
        results += [List(*map(TaskRef, batch.keys)) for batch in batches]
    key, inputs = f"cnflow-table-{token}", data.attrs.get("cnflow_inputs", "[]")
    tasks[key] = Task(key, _tabulate, List(*results), labels, time_type, options, inputs)
    delayed = Delayed(key, _with_inputs(key, tasks, list(lazy.values())))
    if not compute:
        return delayed
    # One tile of data in memory is done before a thread could be started, or a cluster reached.
    return delayed.compute(scheduler="synchronous" if len(tasks) <= 2 and not lazy else None)


def _time_type(groups: list[ChannelGroup]) -> np.dtype:
    kinds = {
        "f" if g.axis is None or g.axis.dtype.kind not in "mM" else g.axis.dtype.kind
        for g in groups
    }
    if len(kinds) > 1:
        raise InputError(
            "some channels have datetimes, durations or numbers as time and others do not; "
            "detect them separately, or choose one dimension with dim="
        )
    return np.dtype({"f": "f8", "m": "m8[ns]", "M": "M8[ns]"}[kinds.pop()])


def _array_of(variable: xr.Variable) -> Any:
    """A NumPy or dask array, without loading what xarray has left in a file."""
    if variable.chunks is None and not variable._in_memory:
        samples = min(max(variable.shape[-1], 1), _FILE_CHUNK)
        sizes, room = {variable.dims[-1]: samples}, _FILE_CHUNK // samples
        for dim, size in zip(variable.dims[-2::-1], variable.shape[-2::-1], strict=True):
            sizes[dim], room = max(room, 1), room // max(size, 1)
        variable = variable.chunk(sizes)
    return variable.values if variable.chunks is None else variable.data


def _labels(group: ChannelGroup, batches: list[blocks.Batch]) -> _Labels:
    steps = "[]" if group.axis is None else group.axis.attrs.get("cnflow_clock_steps", "[]")
    channels = [batch.channels for batch in batches]
    length = group.values.shape[-1]
    return _Labels(group.names, group.units, group.axis_units, length, json.loads(steps), channels)


def _with_inputs(name: str, tasks: dict[Any, Any], arrays: list[Any]) -> HighLevelGraph:
    """`tasks` and the graphs of `arrays`, optimised as arrays, which a `Delayed` would not be."""
    if arrays:
        merged = HighLevelGraph.merge(*(array.dask for array in arrays))
        keys = [array.__dask_keys__() for array in arrays]
        tasks = dict(arrays[0].__dask_optimize__(merged, keys)) | tasks
    return HighLevelGraph.from_collections(name, tasks)


def _tabulate(
    results: list[list[TileResult]],
    groups: list[_Labels],
    time_type: np.dtype,
    options: DetectOptions,
    inputs: str,
) -> xr.Dataset:
    names = [name for group in groups for name in group.names]
    channels = {
        "channel_id": np.array(names, str),
        "channel_units": [group.units for group in groups for _ in group.names],
        "channel_start": np.zeros(len(names), time_type),
        "channel_end": np.zeros(len(names), time_type),
        "noise_sd": np.zeros(len(names)),
        "samples_used": np.zeros(len(names), np.int64),
        "status": np.zeros(len(names), object),
    }
    parts, times, units = [np.zeros(0, KNOT_TYPE)], [np.zeros(0, time_type)], [np.zeros(0, str)]
    batches, offset = iter(results), 0
    for group in groups:
        per_order = np.array([table.jump_units(group.units, group.axis_units, n) for n in range(4)])
        for rows in group.batches:
            tiles = next(batches)
            step = _summarise(tiles, channels, offset + rows, time_type, options)
            knots = blocks.stitch(tiles)
            origins = np.array([tile.origin for tile in tiles])
            origins = origins[
                np.searchsorted([tile.tile.core_start for tile in tiles], knots["tile"])
            ]
            time = _times(origins, knots["place"], step[knots["row"]], time_type)
            wanted = _is_wanted(knots, options) & ~_at_clock_step(
                time, step[knots["row"]], group.clock_steps
            )
            knots["row"] = offset + rows[knots["row"]]
            parts.append(knots[wanted])
            times.append(time[wanted])
            units.append(per_order[knots["order"][wanted]])
        offset += len(group.names)
    lengths = np.array([group.length for group in groups for _ in group.names], np.int64)
    channels["samples_missing"] = lengths - channels["samples_used"]
    columns = _knot_columns(np.concatenate(parts), np.concatenate(times), np.concatenate(units))
    columns["channel_name"] = np.array(names, str)[columns["channel_index"]]
    axis_units = {group.axis_units for group in groups}
    return table.build_table(
        columns,
        channels,
        axis_units=axis_units.pop() if len(axis_units) == 1 else "",
        method="detect",
        options=options.to_json(),
        inputs=inputs,
    )


def _summarise(
    tiles: list[TileResult],
    channels: dict[str, Any],
    rows: np.ndarray,
    time_type: np.dtype,
    options: DetectOptions,
) -> np.ndarray:
    """Fill in `rows` of the channels' columns, and return their mean sampling steps."""
    summaries = np.stack([tile.summaries for tile in tiles])
    origins, each = np.array([tile.origin for tile in tiles]), np.arange(len(rows))
    filled, used = summaries["used"] > 0, summaries["used"].sum(0)
    first, last = filled.argmax(0), len(tiles) - 1 - filled[::-1].argmax(0)
    spans = np.where(filled, summaries["end"] - summaries["start"], 0)
    step = spans.sum(0) / np.maximum(used - filled.sum(0), 1)
    channels["channel_start"][rows] = _times(
        origins[first], summaries["start"][first, each], step, time_type
    )
    channels["channel_end"][rows] = _times(
        origins[last], summaries["end"][last, each], step, time_type
    )
    channels["samples_used"][rows] = used
    channels["noise_sd"][rows] = np.ma.median(
        np.ma.masked_invalid(summaries["noise_sd"]), 0
    ).filled(np.nan)
    varies = np.fmin.reduce(summaries["low"]) < np.fmax.reduce(summaries["high"])
    channels["status"][rows] = np.select(
        [used == 0, used < samples_needed(options.min_support), ~varies],
        [table.EMPTY, table.TOO_SHORT, table.CONSTANT],
        table.ANALYSED,
    )
    return step


def _times(
    origins: np.ndarray, elapsed: np.ndarray, step: np.ndarray, time_type: np.dtype
) -> np.ndarray:
    """Times on the input's kind of axis; whole microseconds, which every tool reads, if they do."""
    if time_type.kind == "f":
        return origins + elapsed
    known = np.isfinite(elapsed)
    ticks = origins.astype(time_type).view(np.int64) + np.rint(
        np.where(known, elapsed, 0) * 1e9
    ).astype(np.int64)
    coarse = step >= _FINEST_MICROSECOND_STEP * (1 - 1e-6)
    ticks = np.where(coarse, (ticks + 500) // 1000 * 1000, ticks)
    return np.where(known, ticks.view(time_type), np.array("NaT", time_type))


def _is_wanted(knots: np.ndarray, options: DetectOptions) -> np.ndarray:
    large = np.abs(knots["jump"]) >= np.array(options.min_jump)[knots["order"]]
    return np.isin(knots["order"], options.order) & large


def _at_clock_step(
    time: np.ndarray, step: np.ndarray, clock_steps: list[list[float]]
) -> np.ndarray:
    """Which knots lie where the reader found that the recorder's clock was set back."""
    stamped = time.dtype.kind != "f"
    ticks = time.view(np.int64) if stamped else time
    slack = _CLOCK_STEP_SAMPLES * step * (1e9 if stamped else 1)
    near = np.zeros(len(time), bool)
    for before, after in clock_steps:
        near |= (before - ticks <= slack) & (ticks - after <= slack)
    return near


def _knot_columns(knots: np.ndarray, time: np.ndarray, units: np.ndarray) -> dict[str, np.ndarray]:
    ranking = np.lexsort((knots["sample"], time, knots["row"]))
    knots = knots[ranking]
    columns = {
        name: knots[name] for name in table.KNOT_VARIABLES if name in (KNOT_TYPE.names or ())
    }
    factorial = np.array([math.factorial(n) for n in range(4)])[knots["order"]]
    return columns | {
        "time": time[ranking],
        "channel_index": knots["row"],
        "jump_units": units[ranking],
        "delta_t": -knots["jump"] / factorial,
        "delta_t_sd": knots["jump_sd"] / factorial,
        "after": knots["before"] + knots["jump"],
    }
