"""From the results of a detection's tiles to its knot table."""

import json
import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.channels.groups import CLOCK_STEPS, ChannelGroup, zone_of
from cnflow.channels.settings import options_by_channel
from cnflow.detector import network
from cnflow.detector.channel import samples_needed
from cnflow.errors import InputError
from cnflow.options import MAX_ORDER, DetectOptions
from cnflow.results import table
from cnflow.tiling import grid
from cnflow.tiling.tile import KNOT_TYPE, TileResult, Treatment

_FINEST_MICROSECOND_STEP = 1e-4  # s; sampled faster than this, times keep their nanoseconds
_FURTHEST_SECONDS = 9.22e9  # from zero; further off, nanoseconds overflow 64 bits
_CLOCK_STEP_SAMPLES = 3  # a knot this close to where a clock was set back is an artefact of that


class _Clock(NamedTuple):
    units: str
    steps: list[list[float]]


class Labels(NamedTuple):
    """What the table needs to know of the channels, without their data."""

    names: list[str]
    units: list[str]
    dims: list[str]
    clocks: dict[str, _Clock]
    time_type: np.dtype
    inputs: str
    zone: dict[str, str]

    @classmethod
    def of(cls, groups: list[ChannelGroup], inputs: str) -> "Labels":
        by_dim = {group.dim: group for group in groups}
        return cls(
            [name for group in groups for name in group.names],
            [group.units for group in groups for _ in group.names],
            [group.dim for group in groups for _ in group.names],
            {dim: _clock(group) for dim, group in by_dim.items()},
            _time_type([group.axis for group in by_dim.values()]),
            inputs,
            zone_of(groups),
        )


def treatments_of(
    groups: list[ChannelGroup], options: DetectOptions, min_jump: Any, noise_sd: Any
) -> list[Treatment]:
    """One for each channel. They differ in no options but these two."""
    turns = [turn for group in groups for turn in [group.turn] * len(group.names)]
    return list(map(Treatment, options_by_channel(groups, options, min_jump, noise_sd), turns))


def described(options: DetectOptions, treatments: list[Treatment]) -> str:
    """The options as JSON."""
    distinct = [asdict(each) for each in {each.options for each in treatments} or [options]]
    return json.dumps(
        {
            name: value if all(each[name] == value for each in distinct) else "per channel"
            for name, value in distinct[0].items()
        }
    )


def _clock(group: ChannelGroup) -> _Clock:
    steps = "[]" if group.axis is None else group.axis.attrs.get(CLOCK_STEPS, "[]")
    return _Clock(group.axis_units, json.loads(steps))


def _time_type(axes: list[xr.Variable | None]) -> np.dtype:
    kinds = {"f" if a is None or a.dtype.kind not in "mM" else a.dtype.kind for a in axes}
    if len(kinds) > 1:
        raise InputError(
            "some channels have datetimes, durations or numbers as time and others do not; "
            "detect them separately, or choose one dimension with dim="
        )
    return np.dtype({"f": "f8", "m": "m8[ns]", "M": "M8[ns]"}[kinds.pop()])


def tabulate(
    labels: Labels,
    options: DetectOptions,
    treatments: list[Treatment],
    rows_of_results: list[np.ndarray],
    results: list[TileResult],
) -> xr.Dataset:
    """The knot table, from results in order of time, and the channel indices of each."""
    batches: dict[int, tuple[np.ndarray, list[TileResult]]] = {}
    for rows, result in zip(rows_of_results, results, strict=True):
        batches.setdefault(rows[0], (rows, []))[1].append(result)
    time_type, channels = labels.time_type, channel_columns(labels)
    parts, times = [np.zeros(0, KNOT_TYPE)], [np.zeros(0, time_type)]
    for rows, tiles in batches.values():
        step = summarise(tiles, channels, rows, time_type, options)
        knots = grid.stitch(tiles)
        least = np.array([treatments[row].options.min_jump for row in rows])
        large = np.abs(knots["jump"]) >= least[knots["row"], knots["order"]]
        knots = knots[np.isin(knots["order"], options.order) & large]
        found_in = np.searchsorted([each.tile.core_start for each in tiles], knots["tile"])
        origins, step = np.array([each.origin for each in tiles])[found_in], step[knots["row"]]
        time = times_of(origins, knots["place"], step, time_type)
        real = ~at_clock_step(time, step, labels.clocks[labels.dims[rows[0]]].steps)
        knots["row"] = rows[knots["row"]]
        parts.append(knots[real])
        times.append(time[real])
    knots, time = np.concatenate(parts), np.concatenate(times)
    ranking = np.lexsort((knots["sample"], time, knots["row"]))
    about = described(options, treatments)
    return assembled(labels, about, knots[ranking], time[ranking], channels, "detect")


def channel_columns(labels: Labels) -> dict[str, Any]:
    """The channels' columns, for `summarise` to fill in."""
    count = len(labels.names)
    return {
        "channel_id": np.array(labels.names, str),
        "channel_units": labels.units,
        "channel_start": np.zeros(count, labels.time_type),
        "channel_end": np.zeros(count, labels.time_type),
        "noise_sd": np.zeros(count),
        "samples_used": np.zeros(count, np.int64),
        "samples_missing": np.zeros(count, np.int64),
        "status": np.zeros(count, object),
    }


def assembled(
    labels: Labels,
    options: str,
    knots: np.ndarray,
    time: np.ndarray,
    channels: dict[str, Any],
    method: str,
) -> xr.Dataset:
    """The table of these `knots`, of `KNOT_TYPE`, in their order."""
    columns, clocks = _knot_columns(knots, time), [labels.clocks[dim] for dim in labels.dims]
    index = columns["channel_index"]
    columns["channel_name"] = channels["channel_id"][index]
    columns["jump_units"] = _jump_units(labels.units, clocks)[index, columns["order"]]
    axis_units = {clock.units for clock in labels.clocks.values()}
    return table.build_table(
        columns,
        channels,
        axis_units=axis_units.pop() if len(axis_units) == 1 else "",
        method=method,
        options=options,
        inputs=labels.inputs,
    ).assign_attrs(labels.zone, cnflow_detector=network.version())


def _jump_units(units: list[str], clocks: list[_Clock]) -> np.ndarray:
    """By channel and order."""
    pairs = [(own, clock.units) for own, clock in zip(units, clocks, strict=True)]
    spelt = {
        each: [table.jump_units(*each, n) for n in range(MAX_ORDER + 1)] for each in set(pairs)
    }
    return np.array([spelt[each] for each in pairs], str).reshape(-1, MAX_ORDER + 1)


def summarise(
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
    channels["channel_start"][rows] = times_of(
        origins[first], summaries["start"][first, each], step, time_type
    )
    channels["channel_end"][rows] = times_of(
        origins[last], summaries["end"][last, each], step, time_type
    )
    channels["samples_used"][rows] = used
    channels["samples_missing"][rows] = (
        sum(t.tile.core_stop - t.tile.core_start for t in tiles) - used
    )
    channels["noise_sd"][rows] = _median(summaries["noise_sd"])
    varies = np.fmin.reduce(summaries["low"]) < np.fmax.reduce(summaries["high"])
    channels["status"][rows] = np.select(
        [used == 0, used < samples_needed(options.min_support), ~varies],
        [table.EMPTY, table.TOO_SHORT, table.CONSTANT],
        table.ANALYSED,
    )
    return step


def _median(columns: np.ndarray) -> np.ndarray:
    """Of each column's numbers; NaN, and no warning, where it has none."""
    ranked, count = np.sort(columns, 0), np.count_nonzero(~np.isnan(columns), 0)
    return np.take_along_axis(ranked, np.array([(count - 1) // 2, count // 2]), 0).mean(0)


def times_of(
    origins: np.ndarray, elapsed: np.ndarray, step: np.ndarray, time_type: np.dtype
) -> np.ndarray:
    """Times on the input's kind of axis; whole microseconds, which every tool reads, if they do."""
    if time_type.kind == "f":
        return origins + elapsed
    known = np.isfinite(elapsed)
    seconds = origins.astype(f"{time_type.kind}8[s]").view(np.int64) + elapsed
    if (np.abs(seconds[known]) > _FURTHEST_SECONDS).any():
        raise InputError(
            "a knot table holds dates from 1678 to 2261, and durations up to 292 years; "
            "leave out the samples beyond that, or give time as numbers"
        )
    ticks = origins.astype(time_type).view(np.int64) + np.rint(
        np.where(known, elapsed, 0) * 1e9
    ).astype(np.int64)
    coarse = step >= _FINEST_MICROSECOND_STEP * (1 - 1e-6)
    ticks = np.where(coarse, (ticks + 500) // 1000 * 1000, ticks)
    return np.where(known, ticks.view(time_type), np.array("NaT", time_type))


def at_clock_step(time: np.ndarray, step: np.ndarray, clock_steps: list[list[float]]) -> np.ndarray:
    """Which knots lie where the reader found that the recorder's clock was set back."""
    stamped = time.dtype.kind != "f"
    ticks = time.view(np.int64) if stamped else time
    slack = _CLOCK_STEP_SAMPLES * step * (1e9 if stamped else 1)
    near = np.zeros(len(time), bool)
    for before, after in clock_steps:
        near |= (before - ticks <= slack) & (ticks - after <= slack)
    return near


def _knot_columns(knots: np.ndarray, time: np.ndarray) -> dict[str, np.ndarray]:
    columns = {
        name: knots[name] for name in table.KNOT_VARIABLES if name in (KNOT_TYPE.names or ())
    }
    factorial = np.array([math.factorial(n) for n in range(MAX_ORDER + 1)])[knots["order"]]
    return columns | {
        "time": time,
        "channel_index": knots["row"],
        "delta_t": -knots["jump"] / factorial,
        "delta_t_sd": knots["jump_sd"] / factorial,
        "after": knots["before"] + knots["jump"],
    }
