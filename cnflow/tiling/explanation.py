"""``cn.explain``: the knots near given times, on the tiles on which `detect` would find them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels.angles import unwrapped
from cnflow.channels.groups import ChannelGroup, Data, channel_groups
from cnflow.detector.channel import samples_needed
from cnflow.detector.explanation import Explanation, explain
from cnflow.errors import OptionError
from cnflow.missing import OVERFLOW
from cnflow.options import DetectOptions
from cnflow.results.labels import with_labels
from cnflow.results.selection import tick
from cnflow.tiling import grid, tabulation
from cnflow.tiling.tile import (
    KNOT_TYPE,
    Tile,
    TileResult,
    Treatment,
    checked_clock,
    detect_tile,
    elapsed_in,
    wrap_levels,
)

_PIECE = 2**22  # times that are read at once
_ABOUT = {"coverage_content_type": "auxiliaryInformation"}
_SET_BACK = Explanation(None, False, "The recorder's clock was set back here, which is no knot.")
_OUTSIDE = Explanation(None, False, "The time lies outside this channel's record.")


def explanations(
    data: Data, times: Any, dim: str | None, options: DetectOptions, min_jump: Any, noise_sd: Any
) -> xr.Dataset:
    """A knot table with a row for each channel and each of `times`."""
    groups = channel_groups(data, dim)
    labels = tabulation.Labels.of(groups, data.attrs.get("cnflow_inputs", "[]"))
    asked, channels = _checked_times(times, labels.time_type), tabulation.channel_columns(labels)
    places = {dim: _samples(group, asked) for dim, group in {g.dim: g for g in groups}.items()}
    if (outside := np.all([each < 0 for each in places.values()], 0)).any():
        raise OptionError(f"the time {asked[outside][0]} lies outside the record")
    treatments = tabulation.treatments_of(groups, options, min_jump, noise_sd)
    knots, found_at, verdicts = [], [], []
    for row, (group, index) in enumerate((g, i) for g in groups for i in range(len(g.names))):
        results, own = _of_channel(group, index, places[group.dim], treatments[row])
        step = tabulation.summarise(results, channels, np.array([row]), labels.time_type, options)
        knots.append(np.concatenate([result.knots for result in results]))
        knots[-1]["row"] = row
        origins = np.array([result.origin for result in results for _ in result.knots])
        found_at.append(tabulation.times_of(origins, knots[-1]["place"], step, labels.time_type))
        set_back = tabulation.at_clock_step(found_at[-1], step, labels.clocks[group.dim].steps)
        verdicts += [_SET_BACK if back else each for each, back in zip(own, set_back, strict=True)]
    asked, time = np.tile(asked, len(labels.names)), np.concatenate(found_at)
    time = np.where(pd.isna(time), asked, time)
    _, reported, reasons = zip(*verdicts, strict=True)
    about = tabulation.described(options, treatments)
    table = tabulation.assembled(labels, about, np.concatenate(knots), time, channels, "explain")
    return with_labels(table, [group.layout for group in groups]).assign(
        asked=("knot", asked, _ABOUT | {"long_name": "time that was asked about"}),
        reported=("knot", np.array(reported), _ABOUT | {"long_name": "whether detect reports it"}),
        reason=("knot", np.array(reasons), _ABOUT | {"long_name": "why it is reported or not"}),
    )


def _checked_times(times: Any, time_type: np.dtype) -> np.ndarray:
    """Ascending, and of the axis's kind."""
    given = [
        each.item() if each.dtype.kind in "UO" else each[()]
        for each in map(np.asarray, np.ravel(times))
    ]
    if not given:
        raise OptionError("times is empty; give the times to explain")
    return np.sort(np.array([tick("a time", each, time_type.kind) for each in given], time_type))


def _samples(group: ChannelGroup, asked: np.ndarray) -> np.ndarray:
    """The first sample after each time, or -1 if the time lies outside the record."""
    length = group.variable.sizes[group.dim]
    if group.axis is None:
        return np.where((asked >= 0) & (asked <= length - 1), np.ceil(asked), -1).astype(int)
    samples, begun = np.full(len(asked), -1), np.zeros(len(asked), bool)
    for start in range(0, length, _PIECE):
        times = group.axis[start : start + _PIECE].values
        known = np.flatnonzero(~pd.isna(times))
        after = np.searchsorted(times[known], asked)
        begun |= np.searchsorted(times[known], asked, "right") > 0
        here = (samples < 0) & (after < len(known))
        samples[here] = start + known[after[here]]
    return np.where(begun, samples, -1)


def _of_channel(
    group: ChannelGroup, index: int, samples: np.ndarray, treatment: Treatment
) -> tuple[list[TileResult], list[Explanation]]:
    """The tiles that hold `samples`, each with the knots that explain them."""
    tiles = grid.tiles(group.variable.sizes[group.dim], grid.halo_samples(treatment.options))
    # A time beyond the record goes with the one before it, so that all stay in their order.
    ascending = np.maximum.accumulate(samples.clip(0))
    within = np.searchsorted([tile.core_start for tile in tiles], ascending, "right") - 1
    results, verdicts = [], []
    for t in np.unique(within):
        tile, span = tiles[t], slice(tiles[t].start, tiles[t].stop)
        values = np.asarray(group.channel(index).variable[span].values, np.float64)
        times = None if group.axis is None else group.axis[span].values
        knots, own = _on_tile(values, times, tile, samples[within == t], treatment)
        results.append(detect_tile(values[None], times, tile, [treatment])._replace(knots=knots))
        verdicts += own
    return results, verdicts


def _on_tile(
    values: np.ndarray,
    times: np.ndarray | None,
    tile: Tile,
    samples: np.ndarray,
    treatment: Treatment,
) -> tuple[np.ndarray, list[Explanation]]:
    options, turn = treatment
    x, knots = elapsed_in(times, tile)[1], np.zeros(len(samples), KNOT_TYPE)
    knots["sample"], knots["order"] = samples.clip(0), 1
    for name in ("place", "time_sd", "jump", "jump_sd", "before"):
        knots[name] = np.nan
    source = np.flatnonzero((np.abs(values) < OVERFLOW) & np.isfinite(x))
    if len(source) < (needed := samples_needed(options.min_support)):
        reason = f"The channel has {len(source)} valid samples here, and needs {needed}."
        return knots, [Explanation(None, False, reason)] * len(samples)
    clock, inside = checked_clock(x[source], source, tile, options), np.flatnonzero(samples >= 0)
    verdicts, among = [_OUTSIDE] * len(samples), np.searchsorted(source, samples - tile.start)
    found = explain(clock, unwrapped(values[source], turn), options, among[inside])
    for i, verdict in zip(inside, found, strict=True):
        verdicts[i] = verdict
        if (fit := verdict.fit) is not None:
            for name in fit.dtype.names or ():
                knots[name][i] = fit[name]
            knots["sample"][i] = tile.start + source[fit["sample"]]
    wrap_levels(knots, values[source], turn)
    return knots, verdicts
