"""``cn.cycles``: cut a recording into cycles, and describe each against the typical one."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.analysis.curves import batches, held
from cnflow.analysis.cycle_model import Cuts, Model, learned, longest_work
from cnflow.channels.record import Record, records_of
from cnflow.channels.samples import shared_axis_units
from cnflow.cycling.features import DURATION, Feature, measure
from cnflow.cycling.likeness import FEWEST_CYCLES
from cnflow.cycling.oddness import ODD, Norm, norm_of, oddness
from cnflow.cycling.typical import Typical
from cnflow.errors import OptionError
from cnflow.phrases import counted, listed
from cnflow.results.cycles import TRACE_POINTS, cycle_table
from cnflow.results.features import feature_units

EXAMPLES = 48
NOTHING_REPEATS = f"nothing repeats, or it does so fewer than {FEWEST_CYCLES + 1} times"


def cycles(
    data: xr.DataArray | xr.Dataset, starts: Any, channel: str | None, dim: str | None
) -> xr.Dataset:
    if starts is not None and channel is not None:
        raise OptionError("starts and channel both say where cycles begin; give one of them")
    if isinstance(starts, str) and starts in data.coords and starts not in data.dims:
        named = data.rename(data.name or "signal") if isinstance(data, xr.DataArray) else data
        data = named.reset_coords(starts)
    records = records_of(data, dim)
    model, cuts = learned(records, starts, channel)
    table, _ = described(records, model, cuts, EXAMPLES)
    if not len(cuts.starts):
        table.attrs["status"] = NOTHING_REPEATS if starts is None else "there is no start"
        warnings.warn(f"no cycles: {table.attrs['status']}", stacklevel=3)
    return table.assign_attrs(cnflow_inputs=data.attrs.get("cnflow_inputs", "[]"))


class _Described(NamedTuple):
    """The part of the table that is of one channel in one recipe."""

    channel: str
    recipe: int
    units: str
    typical: Typical
    norm: Norm | None
    features: list[Feature]
    traces: np.ndarray

    @property
    def name(self) -> str:
        return f"{self.channel} (recipe {self.recipe + 1})" if self.recipe else self.channel


def described(
    records: Mapping[str, Record], model: Model, cuts: Cuts, examples: int, end: float | None = None
) -> tuple[xr.Dataset, Model]:
    """The cycle table, and the model with its norms. With no `end`, the last cycle is open."""
    records, (starts, labels) = held(records, model.ticks), cuts
    last = max(record.bounds()[1] for record in records.values()) if end is None else end
    ends = np.maximum(np.append(starts, last)[1:], starts)
    shown, channels, recipes = _examples(labels, examples), [], []
    if end is None and len(starts) and ends[-1] - starts[-1] < longest_work(model):
        labels = np.append(labels[:-1], -1)  # its recipe is a guess, so it is not measured
    for label, recipe in enumerate(model.recipes):
        own, norms = np.flatnonzero(labels == label), dict(recipe.norms)
        for name, typical in recipe.typicals.items():
            record = records.get(name)
            features, traces = _measured(record, typical, starts, ends, own, shown, end is None)
            if norm := norms.get(name) or norm_of(features):
                norms[name] = norm
            units = record.group.units if record else ""
            channels.append(_Described(name, label, units, typical, norm, features, traces))
        recipes.append(replace(recipe, norms=norms))
    model, record = model.with_recipes(recipes), next(iter(records.values()))
    per = shared_axis_units([each.group for each in records.values()])
    columns = {
        "start": record.times(starts),
        "duration": ends - starts,
        "recipe": cuts.recipes + 1,
        "example_start": record.times(starts[shown]),
        **_oddness_columns(channels, len(starts)),
        **_feature_columns(channels, per, len(starts)),
        **_picture_columns(channels, len(shown)),
    }
    status = counted(len(starts), "cycle") + f", cut by {model.channel!r}" * bool(model.channel)
    status += f", in {len(recipes)} recipes" * bool(model.further)
    if left_out := [name for name in records if name not in (model.channel, *model.typicals)]:
        status += f"; left out, as counters or without samples: {listed(left_out)}"
    status += "; too few were recorded to tell which are odd" * (not model.norms)
    return cycle_table(columns, per, {"status": status} | record.group.zone), model


def _examples(labels: np.ndarray, count: int) -> np.ndarray:
    """The cycles whose traces are kept: as many of each recipe, from all over the record."""
    recipes = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    rows = [own[np.linspace(0, len(own) - 1, count // len(recipes), dtype=int)] for own in recipes]
    return np.unique(np.concatenate([np.zeros(0, int), *rows]))


def _oddness_columns(channels: list[_Described], count: int) -> dict[str, np.ndarray]:
    """A cycle is as odd as its oddest channel."""
    scores, reasons = np.full(count, np.nan), np.full(count, "", object)
    for each in channels:
        if each.norm:
            own, worst = oddness(each.features, each.norm)
            odder = own > np.nan_to_num(scores, nan=-np.inf)
            scores[odder] = own[odder]
            names = np.array([f"{each.name}: {feature.name}" for feature in each.features])
            reasons[odder] = names[worst[odder]]
    return {"oddness": scores, "odd": scores > ODD, "odd_feature": reasons}


def _feature_columns(channels: list[_Described], per: str, count: int) -> dict[str, Any]:
    firsts = {each.recipe: each for each in reversed(channels)}
    rows = [
        (channel, feature)
        for channel in channels
        for feature in channel.features
        if feature.name != DURATION or channel is firsts[channel.recipe]  # which channels share
    ]
    return {
        "feature": [f"{c.name}: {f.name}" for c, f in rows],
        "feature_channel": [c.channel for c, _ in rows],
        "feature_part": [f.part for _, f in rows],
        "feature_measure": [f.measure for _, f in rows],
        "feature_units": [
            feature_units(c.units, f.level_power, per, f.time_power) for c, f in rows
        ],
        "feature_resolution": [f.resolution for _, f in rows],
        "value": np.reshape([f.values for _, f in rows], (len(rows), count)).T,
    }


def _picture_columns(channels: list[_Described], examples: int) -> dict[str, Any]:
    roles = [(each.name, role) for each in channels for role in each.typical.roles]
    times = [_trace_times(each.typical) for each in channels]
    shapes = [
        each.typical.curve.around(own, max(own[1] - own[0], each.typical.width))
        for each, own in zip(channels, times, strict=True)
    ]
    return {
        "channel_id": [each.name for each in channels],
        "channel_units": [each.units for each in channels],
        "trace_time": np.reshape(times, (len(channels), TRACE_POINTS)),
        "typical": np.reshape(shapes, (len(channels), TRACE_POINTS)),
        "trace": np.reshape([c.traces for c in channels], (len(channels), examples, TRACE_POINTS)),
        "role_channel": [name for name, _ in roles],
        "role_name": [role.name for _, role in roles],
        "role_time": [role.time for _, role in roles],
    }


def _trace_times(typical: Typical) -> np.ndarray:
    return np.linspace(-0.05, 1, TRACE_POINTS) * typical.span


def _measured(
    record: Record | None,
    typical: Typical,
    starts: np.ndarray,
    ends: np.ndarray,
    own: np.ndarray,
    shown: np.ndarray,
    open_ended: bool,
) -> tuple[list[Feature], np.ndarray]:
    """A channel's features in the cycles `own`, and the traces of those that are `shown`."""
    # The typical cycle, measured against itself, names the features even if there is no sample.
    names = measure(typical.curve, typical, np.zeros(1), np.array([typical.span]))
    values = np.full((len(names), len(starts)), np.nan)
    traces, times = np.full((len(shown), TRACE_POINTS), np.nan), _trace_times(typical)
    for batch, curve in batches(record, starts[own], ends[own], typical.span) if record else ():
        rows = own[batch]
        values[:, rows] = [f.values for f in measure(curve, typical, starts[rows], ends[rows])]
        drawn, width = np.isin(shown, rows), max(times[1] - times[0], curve.step)
        traces[drawn] = curve.around(starts[shown[drawn], None] + times, width)
    traces[times > (ends - starts)[shown, None] - (times[1] - times[0])] = np.nan
    if open_ended and len(starts):
        cut_short = ends[-1] - starts[-1] < (
            typical.work + typical.frame if typical.pauses else 0.95 * typical.span
        )
        unknown = [f"{typical.phases[-1]}, duration", DURATION]
        values[[cut_short or each.name in unknown for each in names], -1] = np.nan
    return [each._replace(values=row) for each, row in zip(names, values, strict=True)], traces
