"""Which loggers have fallen silent while the plant's others go on."""

import time
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cnflow.condition.outages import SILENT
from cnflow.plant.inputs.input import Input, newest_time
from cnflow.results import spans
from cnflow.results.findings import Condition
from cnflow.results.layout import SECOND

_HOUR = 3600.0
_DAILY = 26 * _HOUR  # by so much a logger may lag that delivers once a day
_WEEKEND = 96 * _HOUR  # a longer gap that has happened only once was an outage


class Pulse(NamedTuple):
    """How a machine's data comes in. Times are seconds since 1970."""

    oldest: float
    newest: float
    patience: float  # by which it may lag behind the others
    is_silent: bool  # as its findings say


def pulse_of(inputs: Sequence[Input], condition: Condition) -> Pulse:
    covered = spans.united(each for own in inputs for each in own.covered)
    *_, second, longest = sorted([0, 0, *((b[0] - a[1]) / SECOND for a, b in pairwise(covered))])
    gap = max(second, min(longest, _WEEKEND), 10 * max(each.step for each in inputs) / SECOND)
    file = max(each.end - each.start for each in inputs) / SECOND
    patience = max(min(max(2 * file, _HOUR), _DAILY), 1.5 * gap, 1.5 * condition.patience)
    newest = newest_time(inputs)
    known = [each for each in condition.findings if each.kind == SILENT and not each.channels]
    # Once it is accepted, the same silence is not found again.
    if any(each.onset == newest and not each.is_open for each in known):
        patience = np.inf
    return Pulse(covered[0][0] / SECOND, newest / SECOND, patience, any(e.is_open for e in known))


def silent_ones(pulses: Sequence[Pulse | None]) -> list[bool]:
    """Those whom at least half of the loggers that were then at work have left behind."""
    oldest, newest = np.array([each[:2] for each in pulses if each]).reshape(-1, 2).T
    newest = np.minimum(newest, time.time())

    def is_silent(pulse: Pulse) -> bool:
        others = np.sum((oldest <= pulse.newest) & (newest >= pulse.newest - pulse.patience)) - 1
        ahead = np.sum((oldest <= pulse.newest) & (newest > pulse.newest + pulse.patience))
        return bool(ahead and ahead >= min(others / 2, 2))

    return [each is not None and is_silent(each) for each in pulses]
