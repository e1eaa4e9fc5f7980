"""The signals of the report's overview. Reading is bounded, as a plant reports after each run."""

from collections import deque
from itertools import zip_longest

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from cnflow.phrases import listed
from cnflow.report.recordings import Recordings, Stretch
from cnflow.report.signals import MachineSignals, machines_of
from cnflow.report.timeline import Timeline, scaled
from cnflow.report.words import channels_by_severity
from cnflow.results.table import ANALYSED

# Of a plant's files. Opening one, and each channel in it, cost as much as reading so many bytes.
_MOST_BYTES, _BYTES_PER_FILE, _BYTES_PER_CHANNEL = 100e6, 500e3, 30e3
_MOST_SAMPLES = 2e8  # of a recording that is not a plant's
_SAME_CURVE = 0.002  # of their ranges: channels that never differ by more repeat one another
_MACHINES_NAMED = 3


def bands(
    knots: xr.Dataset, recordings: Recordings, axis: Timeline
) -> tuple[dict[int, np.ndarray], list[str]]:
    """The `Timeline.band` of each channel that can be drawn, and remarks on what is not."""
    names, machines = knots["channel_id"].values, machines_of(knots)
    ranked = channels_by_severity(knots)
    analysed = ranked[knots["status"].values[ranked] == ANALYSED]
    owned = {m: analysed[machines[analysed] == m] for m in dict.fromkeys(machines[analysed])}
    signals = {m: MachineSignals(knots, recordings, m, 2 * axis.columns) for m in owned}
    stretches = {machine: each.within(*axis.span) for machine, each in signals.items()}
    chosen = _newest(stretches, {machine: len(own) for machine, own in owned.items()})
    found, remarks = {}, {}
    for machine, own in owned.items():
        said, signal = [], signals[machine]
        if len(chosen[machine]) < len(stretches[machine]):
            said.append(
                "To keep this report quick, only the newest files are drawn, up to "
                f"{_MOST_BYTES / 1e6:g} MB in all; cnflow view draws every one."
            )
        if not any(stretch.size for stretch in stretches[machine]):
            fitting = own[knots["samples_used"].values[own].cumsum() <= _MOST_SAMPLES]
            if len(fitting) < len(own):
                said.append(
                    f"To keep this report quick, the signal of {listed(names[own[len(fitting) :]])}"
                    " is not drawn; cnflow view draws every one."
                )
            own = fitting
        for stretch in chosen[machine]:
            deque(signal.survey(stretch, names[own].tolist()), 0)
        lines = {int(index): signal.outline(names[index], *axis.span) for index in own}
        found |= {index: axis.band(x, y) for index, (x, y) in lines.items() if len(x)}
        said += signal.remarks()
        if not said and (absent := [names[index] for index in lines if index not in found]):
            said.append(f"The recording has no samples of {listed(absent)} in this period.")
        for remark in said:
            remarks[remark] = [*remarks.get(remark, []), machine]
    return found, [_about(which, len(owned)) + remark for remark, which in remarks.items()]


def _newest(stretches: dict[str, list[Stretch]], widths: dict[str, int]) -> dict[str, list]:
    """Machines take turns to add their newest file, each until its next does not fit."""
    chosen: dict[str, list[Stretch]] = {machine: [] for machine in stretches}
    left = _MOST_BYTES
    for turn, newest in enumerate(zip_longest(*map(reversed, stretches.values()))):
        for machine, stretch in zip(stretches, newest, strict=True):
            if stretch is None or len(chosen[machine]) < turn:
                continue
            opening = _BYTES_PER_FILE + widths[machine] * _BYTES_PER_CHANNEL
            if (cost := stretch.size and stretch.size + opening) <= left:
                chosen[machine].append(stretch)
                left -= cost
    return chosen


def _about(machines: list[str], total: int) -> str:
    return "" if len(machines) == total else f"{listed(machines, _MACHINES_NAMED)}: "


def repeats(bands: dict[int, np.ndarray], channels: list[dict]) -> dict[int, int]:
    """The channels whose curve is an earlier one's in other units, each with that earlier one."""
    found = {}
    busy = [index for index in bands if len(channels[index]["rows"])]
    for machine in {channels[index]["machine"] for index in busy}:
        own = sorted(index for index in busy if channels[index]["machine"] == machine)
        shapes = [np.nan_to_num(scaled(bands[index]), nan=-1).ravel() for index in own]
        alike = cdist(shapes, shapes, "chebyshev") <= _SAME_CURVE
        for index, first in zip(own, alike.argmax(axis=0), strict=True):
            if own[first] != index and own[first] not in found:
                found[index] = own[first]
    return found
