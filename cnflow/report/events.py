"""The events that are most out of the ordinary, in sentences."""

import numpy as np
import xarray as xr

from cnflow.display import words
from cnflow.display.signals import machines_of
from cnflow.display.timeline import Timeline
from cnflow.phrases import counted

_SENTENCES = 3
_COMPANIONS_NAMED = 3
_SAME_PLACE = 0.01  # of the time axis


def event_sentences(
    knots: xr.Dataset, ranked: np.ndarray, events: xr.Dataset, axis: Timeline
) -> list[str]:
    """Each is led by a knot that is not routine, in a channel and at a place not yet told of."""
    event, channel = events["event_index"].values[ranked], knots["channel_index"].values[ranked]
    machine, place = machines_of(knots)[channel], axis.share(knots["time"].values[ranked])
    untold = ~knots["routine"].values[ranked]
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
