"""How stored knots were found, and the words for a record whose parts differ in that."""

import json
import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import h5py
import numpy as np

from cnflow.options import DetectOptions
from cnflow.results.layout import Tick, spelt
from cnflow.results.migrations import period_attribute

DETECTOR = "cnflow_detector"  # the attribute with the version of the detector's weights
_SUBJECTS = {
    "version": "versions of cnflow",
    "detector": "detectors",
    "options": "options",
    "channel_options": "options",
    "read_options": "reading options",
}


class Method(NamedTuple):
    version: str
    detector: str  # empty in tables that name none
    options: dict[str, Any]
    channel_options: list[list[Any]]  # pairs of pattern and options, in order
    read_options: dict[str, Any]

    def has_options_of(self, other: "Method") -> bool:
        return self[2:] == other[2:]

    def has_detector_of(self, other: "Method") -> bool:
        return self[:2] == other[:2]


def stored_methods(file: h5py.File) -> list[Method]:
    """Those of a period's file, with the latest last."""
    methods = [Method(**each) for each in period_attribute(file, "cnflow_methods")]
    # An option that a later version adds has a default that keeps the old behaviour.
    defaults = json.loads(DetectOptions.checked().to_json())
    return [
        each._replace(
            options=defaults | each.options, read_options=comparable_reading(each.read_options)
        )
        for each in methods
    ]


def comparable_reading(read: Mapping[str, Any]) -> dict[str, Any]:
    """Without the date order, which may have been learnt, and the encoding: it alters no sample."""
    return {key: value for key, value in read.items() if key not in ("date_order", "encoding")}


def distinct(methods: Iterable[Method]) -> list[Method]:
    """Each once, in the place where it comes last."""
    by_text = {json.dumps(each, sort_keys=True): each for each in reversed(list(methods))}
    return list(by_text.values())[::-1]


def with_methods(attrs: Mapping[Any, Any], methods: Sequence[Method]) -> dict[Any, Any]:
    """A table's attributes, which name a detector only if it found all the knots."""
    named = {key: value for key, value in attrs.items() if key != DETECTOR}
    if len(detectors := {each.detector for each in methods}) == 1 and "" not in detectors:
        named[DETECTOR] = detectors.pop()
    return named | {"cnflow_methods": json.dumps([each._asdict() for each in methods])}


def differences(methods: Sequence[Method]) -> str:
    """What the methods differ in, or nothing."""
    subjects = [
        subject
        for field, subject in _SUBJECTS.items()
        if any(getattr(each, field) != getattr(methods[0], field) for each in methods)
    ]
    return " and ".join(dict.fromkeys(subjects))


def mixture(machine: str, periods: Sequence[tuple[Tick, Tick, Sequence[Method]]]) -> str | None:
    """A note if one machine's periods, each a start, a stop and methods, are not alike."""
    if not (what := differences([each for _, _, own in periods for each in own])):
        return None
    newest = periods[-1][2][-1]
    odd = [(start, stop) for start, stop, own in periods if any(each != newest for each in own)]
    command = ["cnflow", "backfill", "plant.toml", "--machine", machine]
    command += ["--start", spelt(odd[0][0])]
    command += ["--end", spelt(odd[-1][1])] if odd[-1][1] < np.inf else []
    return (
        f"the knots of {machine!r} were found with different {what}; where the inputs still "
        f"exist, this makes them alike: {shlex.join(command)}"
    )
