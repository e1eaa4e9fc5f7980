"""Cycles in plain sentences: the same on the terminal and in the report."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from cnflow.condition.changes import FEWEST
from cnflow.cycling.oddness import ODD
from cnflow.display import words
from cnflow.display.drift_words import when
from cnflow.phrases import counted, listed
from cnflow.results.drift import ACTIVE


def overview(cycles: xr.Dataset) -> Iterator[str]:
    if not (count := cycles.sizes["cycle"]):
        yield f"No cycles: {cycles.attrs['status']}."
        return
    duration = cycles["duration"]
    length = words.span(float(duration.median()), duration.attrs.get("units", ""))
    first, last = (when(time, cycles) for time in cycles["start"].values[[0, -1]])
    # Rows may have been chosen since the status counted them.
    how = re.sub(r"^[\d,]+ cycles?", "", cycles.attrs.get("status", ""))
    yield f"{counted(count, 'cycle')} of about {length}, from {first} to {last}{how}."
    reasons = Counter(cycles["odd_feature"].values[cycles["odd"].values].tolist())
    for commonest, _ in reasons.most_common(1):
        oddest = cycles["start"].values[np.nanargmax(cycles["oddness"].values)]
        yield (
            f"{reasons.total():,} of them are odd, which means over {ODD:g} standard deviations "
            f"from the usual cycle, most often in {listed([commonest])}. "
            f"The oddest began at {when(oddest, cycles)}."
        )


def verdict(cycles: xr.Dataset, drift: xr.Dataset) -> Iterator[str]:
    """What there is to say if there is no finding."""
    if 0 < cycles.sizes["cycle"] < FEWEST:
        yield f"To tell a drift takes {FEWEST} cycles."
    elif cycles.sizes["cycle"] and ACTIVE not in drift["state"].values:
        yield "Nothing in them has changed for good."
