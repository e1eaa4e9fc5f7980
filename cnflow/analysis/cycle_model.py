"""What is learned of a repeating machine, and how that cuts its records into cycles."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cnflow.analysis.curves import batches, covering, held, round_cycles, state_ticks, surveys
from cnflow.analysis.starts import counted_starts, given_starts, marked_starts
from cnflow.channels.record import Record
from cnflow.cycling.counters import only_counts
from cnflow.cycling.cutter import Cutter, cutter_of
from cnflow.cycling.likeness import FEWEST_CYCLES, likeness
from cnflow.cycling.markers import Marks
from cnflow.cycling.oddness import Norm
from cnflow.cycling.recipes import Sorter, signatures
from cnflow.cycling.search import Found, leader, search
from cnflow.cycling.timing import timing
from cnflow.cycling.typical import Typical, learn, span_of
from cnflow.errors import OptionError
from cnflow.patterns import matching
from cnflow.phrases import listed

_RUNS, _RUN_CYCLES = 8, 8  # of which a typical cycle is learned
_SORTED_RUNS, _SORTED_CYCLES = 64, 16  # among which recipes are looked for
_LEEWAY = 0.04  # of the span, by which a mark may miss the role that opens its cycle


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One way in which the machine works, by channel."""

    typicals: dict[str, Typical] = field(default_factory=dict)
    norms: dict[str, Norm] = field(default_factory=dict)
    delay: float = 0  # of its starts after the cutter's


@dataclass(frozen=True)
class Model(Recipe):
    """The commonest recipe, and all else with which later cycles get the same features."""

    channel: str  # that cuts the cycles; "" if the starts are given
    cutter: Cutter | None  # None if that channel is a counter or a state
    ticks: dict[str, float] = field(default_factory=dict)  # of states that are logged on change
    sorter: Sorter | None = None
    further: list[Recipe] = field(default_factory=list)

    @property
    def recipes(self) -> list[Recipe]:
        return [self, *self.further]

    def with_recipes(self, recipes: list[Recipe]) -> "Model":
        first, *further = recipes
        return replace(
            self, typicals=first.typicals, norms=first.norms, delay=first.delay, further=further
        )


class Cuts(NamedTuple):
    starts: np.ndarray
    recipes: np.ndarray  # of each cycle, as an index of the model's


def learned(records: Mapping[str, Record], starts: Any, channel: str | None) -> tuple[Model, Cuts]:
    """The model, and the cycles that it was learned from."""
    ticks = state_ticks(records)
    if starts is None:
        names = matching("channel", records, channel)
        model = Model(*_clearest(held({name: records[name] for name in names}, ticks)), ticks)
    elif isinstance(starts, str):
        if len(names := matching("channel", records, starts)) > 1:
            raise OptionError(f"starts is {starts!r}, which means {listed(names)}; name one")
        model = Model(names[0], None, ticks)
    else:
        model = Model("", None, ticks)
    given = starts is not None and not isinstance(starts, str)
    marks = given_starts(starts, next(iter(records.values()))) if given else _marks(records, model)
    records = held(records, ticks)
    if len(marks):
        names = [model.channel] * bool(model.cutter)
        names += [n for n in records if n != model.channel and not _counts(records[n], marks)]
        sorter = _sorter(records, names[:1] if model.cutter else names, marks)
        model = _with_new_recipes(records, replace(model, sorter=sorter), marks, names)
    return model, _placed(records, model, marks)


def extended(records: Mapping[str, Record], model: Model) -> tuple[Model, Cuts]:
    """Like `learned`, for later records: the model gains the recipes that are new in them."""
    marks, records = _marks(records, model), held(records, model.ticks)
    if model.sorter and model.sorter.channel in records and len(marks) > FEWEST_CYCLES:
        names = [name for name in model.typicals if name in records]
        model = _with_new_recipes(records, model, marks, names)
    return model, _placed(records, model, marks)


def cuts_in(records: Mapping[str, Record], model: Model) -> Cuts:
    return _placed(held(records, model.ticks), model, _marks(records, model))


def _marks(records: Mapping[str, Record], model: Model) -> np.ndarray:
    """The starts as they are before the recipes are known."""
    if model.channel not in records:
        return np.zeros(0)
    if model.cutter is None:
        return counted_starts(records[model.channel])
    return marked_starts(held(records, model.ticks)[model.channel], model.cutter)


def _ends(record: Record, starts: np.ndarray) -> np.ndarray:
    return np.maximum(np.append(starts, record.bounds()[1])[1:], starts)


def _clearest(records: Mapping[str, Record]) -> tuple[str, Cutter | None]:
    """The clearest of the channels that agree on the machine's beat."""
    candidates: dict[str, tuple[Found, Cutter]] = {}
    for name, record in records.items():
        for curve in surveys(record):
            found = search(curve)
            if found and (name not in candidates or found.merit > candidates[name][0].merit):
                candidates[name] = found, cutter_of(curve, found.marker, found.fold)
    if not candidates:
        return "", None
    name = list(candidates)[leader([found for found, _ in candidates.values()])]
    return name, candidates[name][1]


def _counts(record: Record, starts: np.ndarray) -> bool:
    starts = starts[: _RUNS * _RUN_CYCLES]
    curve = covering(record, starts[:-1], starts[1:]) if len(starts) > FEWEST_CYCLES else None
    return curve is not None and only_counts(curve, starts, record.group.units)


def _sorter(records: Mapping[str, Record], names: list[str], starts: np.ndarray) -> Sorter | None:
    """One that knows no recipe yet, and goes by the channel whose cycles are most alike."""
    starts, ranked = starts[: _RUNS * _RUN_CYCLES], []
    for name in names if len(starts) > FEWEST_CYCLES else []:
        if curve := covering(records[name], starts[:-1], starts[1:]):
            span = span_of(curve, starts[:-1], starts[1:])
            alike = likeness(
                curve, Marks(starts, starts[:-1] + np.minimum(np.diff(starts), span) / 2)
            )
            ranked.append((alike.merit * bool(alike.height), Sorter(name, span, [])))
    return max(ranked)[1] if ranked else None


def _runs(count: int, runs: int, length: int) -> np.ndarray:
    """The indices of some runs of cycles from all over a record."""
    firsts = np.linspace(0, max(count - length, 0), runs).astype(int)
    return np.unique(np.minimum(firsts[:, None] + np.arange(length), count - 1))


def _with_new_recipes(
    records: Mapping[str, Record], model: Model, marks: np.ndarray, names: list[str]
) -> Model:
    """Each has a typical cycle for those of these channels that have samples in it."""
    rows = _runs(len(marks) - (len(marks) > 2), _SORTED_RUNS, _SORTED_CYCLES)  # the last is open
    ends = np.append(marks[1:], max(marks[-1], *(each.bounds()[1] for each in records.values())))
    starts, ends, labels = marks[rows], ends[rows], np.zeros(len(rows), int)
    recipes, sorter = model.recipes if model.typicals else [], model.sorter
    if sorter and (curve := round_cycles(records[sorter.channel], starts, ends, sorter.span)):
        found = signatures(curve, starts, ends, sorter.span)
        sorter = sorter.extended(found, rows)
        labels = sorter.recipes(found)
    for label in range(len(recipes), labels.max() + 1):
        own = np.flatnonzero(labels == label)
        own = own[_runs(len(own), _RUNS, _RUN_CYCLES)]
        typicals, delay = {}, 0.0
        for name in names:  # of which the first may move the starts
            times = starts[own] + delay, ends[own] + delay
            if typical := _typical(records[name], *times, movable=name == model.channel):
                typicals[name], delay = typical[0], delay + typical[1]
        recipes.append(Recipe(typicals=typicals, delay=delay))
    return replace(model, sorter=sorter).with_recipes(recipes)


def _typical(
    record: Record, starts: np.ndarray, ends: np.ndarray, movable: bool
) -> tuple[Typical, float] | None:
    """None if the channel has no samples in these cycles."""
    if (curve := round_cycles(record, starts, ends, float(np.median(ends - starts)))) is None:
        return None
    sampled = np.searchsorted(curve.x, ends) > np.searchsorted(curve.x, starts) + 1
    return learn(curve, starts[sampled], ends[sampled], movable) if sampled.any() else None


def _placed(records: Mapping[str, Record], model: Model, marks: np.ndarray) -> Cuts:
    """Each cycle is given its recipe. If it was found, it starts at the role that opens that."""
    labels, sorter = np.zeros(len(marks), int), model.sorter
    if model.further and sorter and (record := records.get(sorter.channel)) and len(marks):
        ends = _ends(record, marks)
        for rows, curve in batches(record, marks, ends, sorter.span):
            labels[rows] = sorter.recipes(signatures(curve, marks[rows], ends[rows], sorter.span))
        if len(marks) > 1 and ends[-1] - marks[-1] < longest_work(model):
            labels[-1] = labels[-2]  # since it may be cut short
    if model.cutter is None or not len(marks):
        return Cuts(marks, labels)
    record, starts = records[model.channel], marks.copy()
    for label, recipe in enumerate(model.recipes):
        own = marks[labels == label] + recipe.delay
        if (typical := recipe.typicals.get(model.channel)) and typical.opens_with_role:
            leeway = max(_LEEWAY * typical.span, model.cutter.marker.width)
            for rows, curve in batches(record, own, own + leeway, typical.span):
                times = timing(curve, typical, 0, own[rows], leeway).times
                if model.cutter.foot:  # which decides where lost samples leave two fits as good
                    again = timing(curve, typical, 0, own[rows] + typical.width / 2, leeway).times
                    times = np.median([times, again, own[rows]], 0)
                own[rows] = times
        starts[labels == label] = own
    first, last = record.bounds()
    slack = min((each.width for each in model.typicals.values()), default=0) / 2
    inside = (starts >= first - slack) & (starts < last)
    starts, kept = np.unique(np.maximum(starts[inside], first), return_index=True)
    return Cuts(starts, labels[inside][kept])


def longest_work(model: Model) -> float:
    """How much of a cycle must be seen to tell its recipe."""
    name = model.sorter.channel if model.sorter and model.further else ""
    return max((e.typicals[name].work for e in model.recipes if name in e.typicals), default=0)
