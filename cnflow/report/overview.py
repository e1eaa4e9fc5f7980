"""The signals of the report's overview. Reading is bounded, as a plant reports after each run."""

from collections import defaultdict
from itertools import zip_longest

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from cnflow.display.recordings import Stretch
from cnflow.display.signals import MachineSignals
from cnflow.display.subject import Subject
from cnflow.display.timeline import Timeline, scaled
from cnflow.phrases import listed
from cnflow.results.table import ANALYSED

# Of a plant's files. Opening one, and each channel in it, cost as much as reading so many bytes.
_MOST_BYTES, _BYTES_PER_FILE, _BYTES_PER_CHANNEL = 100e6, 500e3, 60e3
_MOST_SAMPLES = 2e8  # of a recording that is not a plant's
_SAME_CURVE = 0.002  # of their ranges: channels that never differ by more repeat one another
_MACHINES_NAMED = 3
_QUICK = "To keep this report quick, {}; cnflow view draws everything."
_ONLY_NEWEST = _QUICK.format("signals are drawn only from the newest files, where those are small")
_TOO_LONG = _QUICK.format(f"channels beyond {_MOST_SAMPLES:,.0f} samples in all have no signal")


def bands(subject: Subject) -> tuple[dict[int, np.ndarray], list[str]]:
    """The `Timeline.band` of each channel that can be drawn, and remarks on what is not."""
    knots, recordings, axis = subject.knots, subject.recordings, subject.axis
    machines, ranked = subject.owners, subject.ranking.channels
    analysed = ranked[knots["status"].values[ranked] == ANALYSED]
    owned = {m: analysed[machines[analysed] == m] for m in dict.fromkeys(machines[analysed])}
    signals = {m: MachineSignals(knots, recordings, m, 2 * axis.columns) for m in owned}
    stretches = {machine: each.within(*axis.span) for machine, each in signals.items()}
    chosen = _newest(stretches, {machine: len(own) for machine, own in owned.items()})
    found: dict[int, np.ndarray] = {}
    remarks = defaultdict(list)
    for machine, own in owned.items():
        said = [_ONLY_NEWEST] if len(chosen[machine]) < len(stretches[machine]) else []
        if not any(stretch.size for stretch in stretches[machine]):  # not a plant's files
            fits = knots["samples_used"].values[own].cumsum() <= _MOST_SAMPLES
            said += [] if fits.all() else [_TOO_LONG]
            own = own[fits]
        names = dict(zip(knots["channel_id"].values[own].tolist(), own.tolist(), strict=True))
        drawn = _machine_bands(signals[machine], chosen[machine], list(names), axis)
        found |= {names[name]: band for name, band in drawn.items()}
        said += signals[machine].remarks()
        if not said and (absent := [name for name in names if name not in drawn]):
            said.append(f"The recording has no samples of {listed(absent)} in this period.")
        for remark in said:
            remarks[remark].append(machine)
    return found, [_about(which, len(owned)) + remark for remark, which in remarks.items()]


def _machine_bands(
    signals: MachineSignals, stretches: list[Stretch], names: list[str], axis: Timeline
) -> dict[str, np.ndarray]:
    for stretch in stretches:
        list(signals.survey(stretch, names))
    lines = {name: signals.outline(name, *axis.span) for name in names}
    found = {name: axis.band(x, y) for name, (x, y) in lines.items() if len(x)}
    return {name: band for name, band in found.items() if np.isfinite(band).any()}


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


def repeats(
    knots: xr.Dataset, bands: dict[int, np.ndarray], channels: list[dict]
) -> dict[int, int]:
    """The channels whose curve is an earlier one's in other units, each with that earlier one.

    Fast cycles fill any band alike, so most of the knots must be the same too.
    """
    moves = 2 * knots["sample"].values + (knots["jump"].values > 0)
    own_moves = {index: set(moves[channels[index]["rows"]].tolist()) for index in sorted(bands)}
    found: dict[int, int] = {}
    for machine in {channels[index]["machine"] for index in bands}:
        own = [index for index in own_moves if channels[index]["machine"] == machine]
        shapes = [np.nan_to_num(scaled(bands[index]), nan=-1).ravel() for index in own]
        alike = np.tril(cdist(shapes, shapes, "chebyshev") <= _SAME_CURVE, -1)
        for later, earlier in np.array(own)[np.argwhere(alike)].tolist():
            if later not in found and earlier not in found:
                shared = own_moves[later] & own_moves[earlier]
                found |= {later: earlier} if 2 * len(shared) > len(own_moves[later]) else {}
    return found
