"""What the ledger records of one version of one input file."""

import json
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cnflow.channels import axes
from cnflow.errors import InputError
from cnflow.readers.opening import DATE_ORDER
from cnflow.results import spans
from cnflow.results.layout import DAY, Tick, digest
from cnflow.results.spans import Span

_TOUCHING_STEPS = 0.75  # files that follow one another touch when widened by this
_TIME_ZERO_STEPS = 2  # elapsed time that begins within this many samples of 0 began in this file


@dataclass(frozen=True)
class Input:
    """One version of one file, as one set of options reads it."""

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
    shift: Tick = 0  # from its own clock to the machine's
    options: str = ""  # the reading options as JSON, if they are known
    # Where its own times do not tell its place, `placement` knows it again by these:
    checksum: int | None = None
    marks: tuple[tuple[Tick, int], ...] = ()
    tail: str = ""  # in place of both, in a migrated result
    # Versions of one lineage begin alike: each is an earlier one with samples appended.
    lineage: str = ""
    content: str = ""  # by which `growth` checks that

    @property
    def version(self) -> tuple[str, str, str]:
        return self.name, self.fingerprint, self.reading

    @property
    def stretches(self) -> list[Span]:
        return [(low + self.shift, high + self.shift) for low, high in self.own_stretches]

    @property
    def times(self) -> list[Span]:
        """The stretches, each with an end that it leaves out."""
        return [(low, spans.after(high)) for low, high in self.stretches]

    @property
    def start(self) -> Tick:
        return self.own_stretches[0][0] + self.shift

    @property
    def end(self) -> Tick:
        return self.own_stretches[-1][1] + self.shift

    @property
    def starts_from_zero(self) -> bool:
        first, last = self.own_stretches[0][0], self.own_stretches[-1][1]
        return self.kind == "f" and first <= _TIME_ZERO_STEPS * self.step and last >= 0

    @property
    def covered(self) -> list[Span]:
        """The stretches, with the time up to the next file's first sample shared out."""
        slack = _TOUCHING_STEPS * self.step
        return spans.widened(self.stretches, slack if self.kind == "f" else round(slack))

    def overlaps(self, low: Tick, high: Tick) -> bool:
        return bool(spans.clipped(self.stretches, low, high))

    def __hash__(self) -> int:
        return hash((self.name, self.fingerprint, self.start))

    def shares_channels(self, other: "Input") -> bool:
        return self.kind == other.kind and not set(self.variables).isdisjoint(other.variables)

    def competes_with(self, other: "Input") -> bool:
        """Whether both have a channel at the same time."""
        near = self.start <= other.end and other.start <= self.end and self.shares_channels(other)
        return near and bool(spans.common(self.stretches, other.stretches))

    def new_from(self, analysed: Iterable["Input"]) -> Tick:
        """The time from which it has samples that its earlier versions among `analysed` lack."""
        kin = (e for e in analysed if self.lineage and self.kinship == e.kinship)
        return max((spans.after(each.end) for each in kin), default=-np.inf)

    @property
    def kinship(self) -> tuple[Any, ...]:
        return self.name, self.lineage, self.reading, self.shift

    def only(self, times: Iterable[Span]) -> "Input":
        """A part of this input, by the machine's clock. No file has its fingerprint."""
        own = tuple((low - self.shift, high - self.shift) for low, high in times)
        return replace(self, own_stretches=own, fingerprint="", lineage="", content="")


class Revision(NamedTuple):
    """Samples that were analysed before and are at hand, but are now read or placed otherwise."""

    former: Input  # as they were read and placed
    times: Sequence[Span]  # which the file answers for
    variables: frozenset[str]  # those that the file still has
    moved: bool  # whether they have other times now


@dataclass(frozen=True)
class Listing:
    """A machine's usable files."""

    present: Sequence[Input] = ()
    revisions: Sequence[Revision] = ()

    @property
    def moves(self) -> bool:
        return any(each.moved for each in self.revisions)

    def without(self, unusable: Iterable[Input]) -> "Listing":
        names = {each.name for each in unusable}
        present = [each for each in self.present if each.name not in names]
        return Listing(present, [e for e in self.revisions if e.former.name not in names])

    def unrevised(self, known: Iterable[Input]) -> list[Input]:
        """What is left of `known` inputs once the revised samples are taken out."""
        if not self.revisions:
            return list(known)
        left = []
        for each in known:
            revised = [] if each in self._present else self._revised(each)
            if not spans.common(each.stretches, revised):
                left.append(each)
            elif rest := spans.without(each.stretches, revised):
                left.append(each.only(rest))
        return left

    def _revised(self, each: Input) -> list[Span]:
        return spans.united(
            span
            for (reading, variables), times in self._revised_times.items()
            if reading == each.reading and set(each.variables) <= set(variables)
            for span in spans.clipped(times, each.start, spans.after(each.end))
        )

    @cached_property
    def _revised_times(self) -> dict[tuple[str, tuple[str, ...]], list[Span]]:
        times: dict[tuple[str, tuple[str, ...]], list[Span]] = defaultdict(list)
        for former in (each.former for each in self.revisions):
            times[former.reading, former.variables] += former.covered
        return {key: spans.united(own) for key, own in times.items()}

    @cached_property
    def _present(self) -> set[Input]:
        return set(self.present)


class Timeline:
    """Inputs in order of time, among which those of any stretch are quickly found."""

    def __init__(self, inputs: Iterable[Input]) -> None:
        self.all = sorted(inputs, key=in_time)
        self._starts = np.array([each.start for each in self.all], float)
        self._ends = np.array([each.end for each in self.all], float)

    def overlapping(self, low: Tick, high: Tick) -> list[Input]:
        # As floats the ends lose digits, so they only narrow the search.
        near = np.flatnonzero((self._starts <= float(high)) & (self._ends >= float(low)))
        return [self.all[i] for i in near if self.all[i].overlaps(low, high)]

    def rivals(self, one: Input) -> list[Input]:
        near = self.overlapping(one.start, spans.after(one.end))
        return [other for other in near if other != one and one.competes_with(other)]


def describe(name: str, fingerprint: str, read: Mapping[str, Any], data: xr.Dataset) -> Input:
    """The facts of a file that was read with the options `read`, and has times on every axis."""
    time_axes = axes.time_axes(data)
    measured = [axes.measure(axis) for axis in time_axes.values()]
    stretches = spans.united(stretch for _, found in measured for stretch in found)
    if not stretches:
        raise InputError(f"{name}: no sample has a time; name the column that has it with time")
    steps = [step for step, _ in measured if step] or [0.0]
    return Input(
        name=name,
        fingerprint=fingerprint,
        reading=digest(read),
        date_order=data.attrs.get(DATE_ORDER),
        kind=axes.axis_kind(next(iter(time_axes.values()))),
        variables=tuple(map(str, data.data_vars)),
        samples=max(axis.size for axis in time_axes.values()),
        step=min(steps),
        slowest_step=max(steps),
        own_stretches=tuple(stretches),
        options=json.dumps(read, sort_keys=True),
    )


def in_time(each: Input) -> tuple[Any, ...]:
    return each.start, each.end, *each.version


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
            | {key: tuple(map(tuple, each.get(key, ()))) for key in ("own_stretches", "marks")}
            | {"variables": lists[each["variables"]]}
        )
        for each in plain["files"]
    ]
