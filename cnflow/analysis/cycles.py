"""``cn.cycles``: cut a recording into cycles, and describe each against the typical one."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.analysis.curves import covering, surveys
from cnflow.analysis.starts import counted_starts, found_starts, given_starts
from cnflow.channels.record import PIECE, Record, records_of
from cnflow.channels.samples import shared_axis_units
from cnflow.cycling.alignment import LONGEST
from cnflow.cycling.curve import Curve
from cnflow.cycling.cutter import Cutter, cutter_of
from cnflow.cycling.features import DURATION, Feature, measure
from cnflow.cycling.likeness import FEWEST_CYCLES
from cnflow.cycling.oddness import ODD, Norm, norm_of, oddness
from cnflow.cycling.search import Found, leader, search
from cnflow.cycling.typical import MARGIN, Typical, learn
from cnflow.errors import OptionError
from cnflow.patterns import matching
from cnflow.phrases import counted, listed
from cnflow.results.cycles import TRACE_POINTS, cycle_table
from cnflow.results.features import feature_units

_RUNS, _RUN_CYCLES = 8, 8  # of which the typical cycle is learned
EXAMPLES = 48
NOTHING_REPEATS = f"nothing repeats, or it does so fewer than {FEWEST_CYCLES + 1} times"


@dataclass(frozen=True)
class Model:
    """All that is learned from a recording. With it, later cycles get the same features."""

    channel: str  # that cuts the cycles; "" if the starts are given
    cutter: Cutter | None  # None if that channel is a counter or a state
    typicals: dict[str, Typical]
    norms: dict[str, Norm] = field(default_factory=dict)


def cycles(
    data: xr.DataArray | xr.Dataset, starts: Any, channel: str | None, dim: str | None
) -> xr.Dataset:
    if starts is not None and channel is not None:
        raise OptionError("starts and channel both say where cycles begin; give one of them")
    if isinstance(starts, str) and starts in data.coords and starts not in data.dims:
        named = data.rename(data.name or "signal") if isinstance(data, xr.DataArray) else data
        data = named.reset_coords(starts)
    records = records_of(data, dim)
    model, times = learned(records, starts, channel)
    table, _ = described(records, model, times, EXAMPLES)
    if not len(times):
        table.attrs["status"] = NOTHING_REPEATS if starts is None else "there is no start"
        warnings.warn(f"no cycles: {table.attrs['status']}", stacklevel=3)
    return table.assign_attrs(cnflow_inputs=data.attrs.get("cnflow_inputs", "[]"))


def learned(
    records: Mapping[str, Record], starts: Any, channel: str | None
) -> tuple[Model, np.ndarray]:
    """The model, and the starts of the cycles that it was learned from."""
    if starts is None:
        model = _clearest({name: records[name] for name in matching("channel", records, channel)})
        times = starts_in(records, model)
    elif isinstance(starts, str):
        if len(names := matching("channel", records, starts)) > 1:
            raise OptionError(f"starts is {starts!r}, which means {listed(names)}; name one")
        model = Model(names[0], None, {})
        times = starts_in(records, model)
    else:
        model, times = Model("", None, {}), given_starts(starts, next(iter(records.values())))
    typicals = dict(model.typicals)
    for name, record in records.items():
        if name != model.channel and len(times) and not _only_counts(record, times):
            ends = np.append(times[1:], max(record.bounds()[1], times[-1]))
            if found := _typical(record, times, ends, movable=False):
                typicals[name] = found[0]
    return replace(model, typicals=typicals), times


def starts_in(records: Mapping[str, Record], model: Model) -> np.ndarray:
    if model.channel not in records:
        return np.zeros(0)
    if model.cutter is None:
        return counted_starts(records[model.channel])
    return found_starts(records[model.channel], model.cutter, model.typicals.get(model.channel))


class _Candidate(NamedTuple):
    name: str
    found: Found
    cutter: Cutter
    starts: np.ndarray


def _candidate(name: str, record: Record) -> _Candidate | None:
    best = None
    for curve in surveys(record):
        if (found := search(curve)) and (best is None or found.merit > best.found.merit):
            cutter = cutter_of(curve, found.marker, found.fold)
            best = _Candidate(name, found, cutter, cutter.starts(curve))
    return best


def _clearest(records: Mapping[str, Record]) -> Model:
    """The clearest of the channels that agree on the machine's beat."""
    candidates = [each for item in records.items() if (each := _candidate(*item))]
    if not candidates:
        return Model("", None, {})
    name, _, cutter, starts = candidates[leader([each.found for each in candidates])]
    if not (typical := _typical(records[name], starts[:-1], starts[1:], movable=True)):
        return Model(name, cutter, {})
    return Model(name, cutter._replace(offset=cutter.offset + typical[1]), {name: typical[0]})


def _only_counts(record: Record, starts: np.ndarray) -> bool:
    """Whether it rises in most cycles and is hardly ever reset. Its growth would pass for wear."""
    starts = starts[: _RUNS * _RUN_CYCLES]
    curve = covering(record, starts[:-1], starts[1:]) if len(starts) > FEWEST_CYCLES else None
    if curve is None:
        return False
    rising = np.diff(np.interp(starts, curve.x, curve.y)) > 0
    falls = np.diff(curve.y[(curve.x >= starts[0]) & (curve.x <= starts[-1])]) < 0
    return bool(rising.mean() > 0.7 and falls.sum() < len(starts) / 10)


def _typical(
    record: Record, starts: np.ndarray, ends: np.ndarray, movable: bool
) -> tuple[Typical, float] | None:
    """From runs of cycles all over the record. None if the channel has no samples in them."""
    if len(starts) > 2:  # the last may be cut short
        starts, ends = starts[:-1], ends[:-1]
    firsts = np.linspace(0, max(len(starts) - _RUN_CYCLES, 0), _RUNS).astype(int)
    rows = np.unique(np.minimum(firsts[:, None] + np.arange(_RUN_CYCLES), len(starts) - 1))
    starts, ends = starts[rows], ends[rows]
    if (curve := _round(record, starts, ends, float(np.median(ends - starts)))) is None:
        return None
    sampled = np.searchsorted(curve.x, ends) > np.searchsorted(curve.x, starts) + 1
    return learn(curve, starts[sampled], ends[sampled], movable) if sampled.any() else None


def _round(record: Record, starts: np.ndarray, ends: np.ndarray, span: float) -> Curve | None:
    """All that is looked at of these cycles."""
    margin = 2 * MARGIN * span
    return covering(record, starts - margin, np.minimum(ends, starts + LONGEST * span) + margin)


class _Described(NamedTuple):
    """One channel's part of the table."""

    name: str
    units: str
    typical: Typical
    features: list[Feature]
    traces: np.ndarray


def described(
    records: Mapping[str, Record],
    model: Model,
    starts: np.ndarray,
    examples: int,
    end: float | None = None,
) -> tuple[xr.Dataset, Model]:
    """The cycle table, and the model with its norms. With no `end`, the last cycle is open."""
    last = max(record.bounds()[1] for record in records.values()) if end is None else end
    ends = np.maximum(np.append(starts, last)[1:], starts)
    shown = np.unique(np.linspace(0, len(starts) - 1, min(examples, len(starts))).astype(int))
    channels = [
        _Described(
            name,
            records[name].group.units if name in records else "",
            typical,
            *_measured(records.get(name), typical, starts, ends, shown, end is None),
        )
        for name, typical in model.typicals.items()
    ]
    norms = {c.name: model.norms.get(c.name) or norm_of(c.features) for c in channels}
    model = replace(model, norms={name: norm for name, norm in norms.items() if norm})
    record = next(iter(records.values()))
    per = shared_axis_units([each.group for each in records.values()])
    columns = {
        "start": record.times(starts),
        "duration": ends - starts,
        "example_start": record.times(starts[shown]),
        **_oddness_columns(channels, model.norms, len(starts)),
        **_feature_columns(channels, per, len(starts)),
        **_picture_columns(channels, len(shown)),
    }
    status = counted(len(starts), "cycle") + f", cut by {model.channel!r}" * bool(model.channel)
    if left_out := [name for name in records if name not in (model.channel, *model.typicals)]:
        status += f"; left out, as counters or without samples: {listed(left_out)}"
    status += "; too few were recorded to tell which are odd" * (not model.norms)
    return cycle_table(columns, per, {"status": status} | record.group.zone), model


def _oddness_columns(
    channels: list[_Described], norms: Mapping[str, Norm], count: int
) -> dict[str, np.ndarray]:
    """A cycle is as odd as its oddest channel."""
    scores, reasons = np.full(count, np.nan), np.full(count, "", object)
    for name, _, _, features, _ in (each for each in channels if each.name in norms):
        own, worst = oddness(features, norms[name])
        odder = own > np.nan_to_num(scores, nan=-np.inf)
        scores[odder] = own[odder]
        reasons[odder] = np.array([f"{name}: {each.name}" for each in features])[worst[odder]]
    return {"oddness": scores, "odd": scores > ODD, "odd_feature": reasons}


def _feature_columns(channels: list[_Described], per: str, count: int) -> dict[str, Any]:
    rows = [
        (channel, feature)
        for channel in channels
        for feature in channel.features
        if feature.name != DURATION or channel is channels[0]  # which all channels share
    ]
    return {
        "feature": [f"{c.name}: {f.name}" for c, f in rows],
        "feature_channel": [c.name for c, _ in rows],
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
    shown: np.ndarray,
    open_ended: bool,
) -> tuple[list[Feature], np.ndarray]:
    """A channel's features, and the traces of the cycles `shown`."""
    # The typical cycle, measured against itself, names the features even if there is no sample.
    names = measure(typical.curve, typical, np.zeros(1), np.array([typical.span]))
    values = np.full((len(names), len(starts)), np.nan)
    traces, times = np.full((len(shown), TRACE_POINTS), np.nan), _trace_times(typical)
    for rows in _batches(record, starts, np.minimum(ends, starts + LONGEST * typical.span)):
        if record and (curve := _round(record, starts[rows], ends[rows], typical.span)):
            values[:, rows] = [f.values for f in measure(curve, typical, starts[rows], ends[rows])]
            own = (shown >= rows.start) & (shown < rows.stop)
            width = max(times[1] - times[0], curve.step)
            traces[own] = curve.around(starts[shown[own], None] + times, width)
    traces[times > (ends - starts)[shown, None] - (times[1] - times[0])] = np.nan
    if open_ended and len(starts):
        cut_short = ends[-1] - starts[-1] < (
            typical.work + typical.frame if typical.pauses else 0.95 * typical.span
        )
        unknown = [f"{typical.phases[-1]}, duration", DURATION]
        values[[cut_short or each.name in unknown for each in names], -1] = np.nan
    return [each._replace(values=own) for each, own in zip(names, values, strict=True)], traces


def _batches(record: Record | None, starts: np.ndarray, ends: np.ndarray) -> Iterator[slice]:
    """Runs of cycles whose samples fill about half a piece."""
    if record is not None and len(starts):
        firsts, lasts = record.indices(starts, ends)
        fresh = lasts - np.maximum(firsts, np.append(0, lasts[:-1]))
        cuts = np.flatnonzero(np.diff(np.cumsum(fresh) // (PIECE // 2), prepend=-1, append=-1))
        yield from map(slice, cuts[:-1], cuts[1:])
