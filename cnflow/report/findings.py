"""The sentences that open the report: what a person should look at."""

import numpy as np
import xarray as xr

from cnflow.display import words
from cnflow.display.signals import machines_of
from cnflow.display.timeline import Timeline
from cnflow.phrases import counted

_SENTENCES = 3
_COMPANIONS_NAMED = 3
_SAME_PLACE = 0.01  # of the time axis


def event_sentences(knots: xr.Dataset, events: xr.Dataset, axis: Timeline) -> list[str]:
    """The most severe events. Each is led by a channel, and lies at a place, not yet told of."""
    ranked = words.by_severity(knots)
    event, channel = events["event_index"].values[ranked], knots["channel_index"].values[ranked]
    machine, place = machines_of(knots)[channel], axis.share(knots["time"].values[ranked])
    untold = np.ones(len(ranked), bool)
    sentences: list[str] = []
    while untold.any() and len(sentences) < _SENTENCES:
        first = untold.argmax()
        together = event == event[first]
        others = ranked[together & (channel != channel[first])]
        sentences.append(_sentence(knots, ranked[first], knots["channel_name"].values[others]))
        untold &= ~np.isin(channel, channel[together])
        untold &= (machine != machine[first]) | (abs(place - place[first]) > _SAME_PLACE)
    return sentences


def _sentence(knots: xr.Dataset, row: int, companions: np.ndarray) -> str:
    (knot,) = words.describe(knots, np.array([row]))
    where = f"{knot['channel']} of {knot['machine']}" if knot["machine"] else knot["channel"]
    sentence = f"A {knot['kind']} in {where} at {knot['time']}: {knot['change']}"
    if len(companions):
        sentence += f", together with {', '.join(companions[:_COMPANIONS_NAMED])}"
    if (more := len(companions) - _COMPANIONS_NAMED) > 0:
        sentence += f" and {counted(more, 'more channel')}"
    return sentence.removesuffix(".") + "."
