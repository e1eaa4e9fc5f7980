"""What is known of a machine's files, also of those that are gone.

Every result lists the inputs it was made from. That is the only memory between runs: a file is
opened to be described only if no result lists it with its present fingerprint.
"""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from cnflow.errors import InputError
from cnflow.plant import axes, spans
from cnflow.plant.spans import Span
from cnflow.readers.sources.opening import DATE_ORDER
from cnflow.results.layout import DAY, Tick

_TAIL_SAMPLES = 64  # by which a renamed file with no clock is known again
_TOUCHING_STEPS = 0.75  # files that follow one another touch when widened by this


@dataclass(frozen=True)
class Input:
    """One version of one file."""

    name: str
    fingerprint: str
    reading: str  # a digest of the reading options
    date_order: str | None  # as the file's own dates prove it
    kind: str  # of the time axis, as numpy's dtype kind
    variables: tuple[str, ...]
    samples: int
    step: float  # of the fastest time axis; 0 if there is one sample
    slowest_step: float
    own_stretches: tuple[Span, ...]  # between long gaps, by the file's own clock
    tail: str = ""  # a digest of the last samples if the clock starts afresh in each file
    shift: float = 0  # where such a file is put

    @property
    def version(self) -> str:
        return f"{self.name} {self.fingerprint} {self.reading} {self.shift}"

    @property
    def stretches(self) -> list[Span]:
        return [(low + self.shift, high + self.shift) for low, high in self.own_stretches]

    @property
    def start(self) -> Tick:
        return self.own_stretches[0][0] + self.shift

    @property
    def end(self) -> Tick:
        return self.own_stretches[-1][1] + self.shift

    @property
    def covered(self) -> list[Span]:
        """The stretches, with the time up to the next file's first sample shared out."""
        slack = _TOUCHING_STEPS * self.step
        return spans.widened(self.stretches, slack if self.kind == "f" else round(slack))

    def overlaps(self, low: Tick, high: Tick) -> bool:
        return bool(spans.clipped(self.stretches, low, high))


def digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def describe(name: str, fingerprint: str, reading: str, data: xr.Dataset) -> Input:
    """The facts of a file that `axes.on_clock` has given times."""
    time_axes = axes.time_axes(data)
    measured = [axes.measure(axis) for axis in time_axes.values()]
    stretches = spans.united(stretch for _, found in measured for stretch in found)
    if not stretches:
        raise InputError(f"{name}: no sample has a time; name the column that has it with time")
    steps = [step for step, _ in measured if step] or [0.0]
    kind = axes.axis_kind(next(iter(time_axes.values())))
    tail = ""
    if kind == "f" and stretches[0][0] <= 2 * min(steps) and stretches[-1][1] >= 0:
        last = data.isel(dict.fromkeys(time_axes, slice(-_TAIL_SAMPLES, None))).compute()
        tail = digest([each.values.tolist() for each in last.variables.values()])
    return Input(
        name=name,
        fingerprint=fingerprint,
        reading=reading,
        date_order=data.attrs.get(DATE_ORDER),
        kind=kind,
        variables=tuple(map(str, data.data_vars)),
        samples=max(axis.size for axis in time_axes.values()),
        step=min(steps),
        slowest_step=max(steps),
        own_stretches=tuple(stretches),
        tail=tail,
    )


def newest_time(inputs: Iterable[Input]) -> Tick:
    """Of inputs with dates. One file from a clock that ran years ahead must not hide all others."""
    ends = [end for each in inputs for _, end in each.stretches]
    latest = time.time_ns() + DAY  # local times with no zone can be hours ahead
    return max((end for end in ends if end <= latest), default=max(ends))


def to_plain(inputs: Iterable[Input]) -> dict[str, Any]:
    """For JSON. Most files have the same variables, so each list of them stands once."""
    lists: dict[tuple[str, ...], int] = {}
    files = [vars(e) | {"variables": lists.setdefault(e.variables, len(lists))} for e in inputs]
    return {"files": files, "variables": list(lists)}


def from_plain(plain: dict[str, Any]) -> list[Input]:
    lists = [tuple(names) for names in plain["variables"]]
    return [
        Input(
            **each
            | {
                "variables": lists[each["variables"]],
                "own_stretches": tuple(map(tuple, each["own_stretches"])),
            }
        )
        for each in plain["files"]
    ]


class Catalogue:
    """A machine's record: the files that are present, and what only earlier results remember."""

    def __init__(self, present: Sequence[Input], known: Iterable[Input]) -> None:
        """`present` is in the order of the files' names; `known` is what the results list."""
        known = sorted(set(known), key=_in_time)
        departed = _departed(present, known)
        self.present = set(_placed(present, departed, known))
        self._list(departed)

    def lose(self, unreadable: Input) -> None:
        """Go on as if this file had been deleted."""
        self.present.remove(unreadable)
        self._list([*self.gone, unreadable])

    def overlapping(self, low: Tick, high: Tick) -> list[Input]:
        # As floats the ends lose digits, so they only narrow the search.
        near = np.flatnonzero((self._starts <= float(high)) & (self._ends >= float(low)))
        return [self.inputs[i] for i in near if self.inputs[i].overlaps(low, high)]

    def _list(self, departed: Sequence[Input]) -> None:
        # What a present file holds again (renamed, compressed, merged) is not gone.
        held: dict[tuple[str, ...], list[Span]] = {}
        for names in {each.variables for each in departed}:
            holders = (each for each in self.present if set(names).issubset(each.variables))
            held[names] = spans.united(span for each in holders for span in each.covered)
        rests = {each: spans.without(each.stretches, held[each.variables]) for each in departed}
        self.gone = {each: rest for each, rest in rests.items() if rest}
        self.inputs = sorted([*self.present, *self.gone], key=_in_time)
        self._starts = np.array([each.start for each in self.inputs], float)
        self._ends = np.array([each.end for each in self.inputs], float)


def _in_time(each: Input) -> tuple[Any, ...]:
    return each.start, each.end, each.name, each.fingerprint, each.reading


def _departed(present: Sequence[Input], known: Sequence[Input]) -> list[Input]:
    """The known versions whose samples were taken away, as opposed to corrected."""
    by_name = {each.name: each for each in present}
    tails = {each.tail for each in present if each.tail}

    def has_departed(old: Input) -> bool:
        if (new := by_name.get(old.name)) is None:
            return old.tail not in tails
        # A logger that always writes one name has moved on, and dropped its oldest samples.
        rewritten = new.fingerprint != old.fingerprint and new.reading == old.reading
        return rewritten and not old.tail and new.start > old.start and new.end > old.end

    return list(filter(has_departed, known))


def _placed(
    present: Sequence[Input], departed: Sequence[Input], known: Sequence[Input]
) -> Iterable[Input]:
    """Lay files whose clocks start afresh end to end, leaving the place of those that are gone."""
    free: dict[str, Tick] = defaultdict(lambda: -np.inf)  # each variable's next sample

    def occupy(each: Input) -> None:
        for name in each.variables:
            free[name] = max(free[name], each.end + (each.step or 1))

    for each in departed:
        if each.tail:
            occupy(each)
    last_gone = max(free.values(), default=-np.inf)
    fixed = {each.name: each.shift for each in known if each.end < last_gone}
    for each in present:
        if each.tail:
            due = max(free[name] for name in each.variables)
            following = 0 if due == -np.inf else due - each.own_stretches[0][0]
            each = replace(each, shift=fixed.get(each.name, following))
            occupy(each)
        yield each
