"""A table's features as they are judged: with no stops, no frozen spells, and at even load."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.channels.angles import full_turn
from cnflow.condition import correction, outages, stops
from cnflow.condition.changes import FEWEST, Series
from cnflow.condition.windows import MEAN, SCATTER
from cnflow.patterns import Patterns, matching
from cnflow.results.table import ZONE

_OF_CORRECTION = 1e-4  # no correction is more exact than this share of itself
_SETTING_CHANGES = 5, 40  # a setting has fewer: in a short record, and in a long one


class Feature(NamedTuple):
    name: str
    channel: str
    part: str
    measure: str
    units: str
    measured: np.ndarray  # in each row of the table; NaN at rest and while the sensor is frozen
    series: Series
    left_out: str  # why it is not judged, if it is not


class Counts(NamedTuple):
    samples: np.ndarray
    changes: np.ndarray


class Outage(NamedTuple):
    kind: str
    feature: Feature
    first: int
    stop: int | None  # None if it lasts


@dataclass(frozen=True)
class Features:
    features: list[Feature]
    outages: list[Outage]
    resting: np.ndarray


def features_of(table: xr.Dataset, given: Patterns) -> Features:
    values = table["value"].values.copy()
    channels, measures = table["feature_channel"].values, table["feature_measure"].values
    loads = matching("channel", channels.tolist(), given) if given is not None else []
    is_load, is_mean = np.isin(channels, loads), measures == MEAN
    windows = "window" in table.dims
    resting, spells, counts = np.zeros(len(values), bool), [], _counts(table) if windows else {}
    if windows:
        wraps = np.isin(channels, list(_wrapping(table)))
        waveforms = np.isin(channels, channels[measures == "kurtosis"])
        is_level = np.where(waveforms, measures == SCATTER, is_mean) & ~wraps
        resting = stops.at_rest(values[:, is_level])
        spells = _outages(table, counts, resting)
        for kind, channel, first, stop in spells:
            if kind == outages.FROZEN:
                values[first:stop, channels == channel] = np.nan
        # A window beside a stop holds a part of it.
        mixed = table["samples"].values.max(initial=0) > 1
        values[np.convolve(resting, [mixed, 1, mixed])[1:-1] > 0 if len(values) else []] = np.nan
    terms = correction.load_terms(values[:, is_load & is_mean])
    terms += [np.nan_to_num(e) for e in values[:, is_load & (measures == SCATTER)].T if windows]
    terms += correction.stop_terms(resting, table["start"].values) if windows else []
    if windows and table["start"].dtype.kind == "M" and len(values):
        clock = pd.DatetimeIndex(table["start"].values, tz="UTC")
        terms += correction.calendar_terms(clock.tz_convert(table.attrs.get(ZONE, "UTC")))
    even = np.where(is_load, values, correction.corrected(values, terms))

    features, resolutions = [], table["feature_resolution"].values
    about = (table[n].values.tolist() for n in ("feature", "feature_part", "feature_units"))
    for i, (name, part, units) in enumerate(zip(*about, strict=True)):
        rows = np.flatnonzero(np.isfinite(even[:, i]))
        inexact = _OF_CORRECTION * np.abs(values[rows, i] - even[rows, i]).max(initial=0)
        resolution = max(float(resolutions[i]), float(inexact))
        series = Series(rows, even[rows, i], resolution)
        reason = "given" if is_load[i] else "too few values" if len(rows) < FEWEST else ""
        if windows and not reason:
            own = channels == channels[i]
            reason = _no_measurement(counts[channels[i]], values[:, own & is_mean])
            reason = "an angle that wraps" if wraps[i] else reason
            scatters = values[:, own & (measures == SCATTER)][rows]
            within = _within(counts[channels[i]].samples[rows], scatters, series if loads else None)
            series = series._replace(within=within * is_mean[i], only_rises=not is_mean[i])
        channel, measure = str(channels[i]), str(measures[i])
        features.append(Feature(name, channel, part, measure, units, values[:, i], series, reason))
    means = {each.channel: each for each in features if each.measure == MEAN}
    found = [Outage(kind, means[name], first, stop) for kind, name, first, stop in spells]
    return Features(features, found, resting)


def _counts(table: xr.Dataset) -> dict[str, Counts]:
    columns = (table[name].values.T for name in ("channel_id", "samples", "changes"))
    return {str(name): Counts(*own) for name, *own in zip(*columns, strict=True)}


def _outages(
    table: xr.Dataset, counts: dict[str, Counts], resting: np.ndarray
) -> list[tuple[str, str, int, int | None]]:
    """Judged while the machine runs, since at rest many channels are still, or are not logged."""
    rows, found = np.flatnonzero(~resting), []
    values, channels = table["value"].values[rows], table["feature_channel"].values
    measures = table["feature_measure"].values
    for i in np.flatnonzero(measures == MEAN):
        name = str(channels[i])
        samples, changes = (each[rows] for each in counts[name])
        scatters = values[:, (channels == name) & (measures == SCATTER)]
        since = outages.silent_since(samples)
        for first, stop in outages.frozen_spells(values[:, i], scatters.sum(1), samples, changes):
            lasts = since is None and not samples[stop:].any()
            found.append((outages.FROZEN, name, rows[first], None if lasts else rows[stop - 1] + 1))
        if since is not None:
            found.append((outages.SILENT, name, rows[since], None))
    return found


def _no_measurement(counts: Counts, means: np.ndarray) -> str:
    """A setting changes because somebody wants it to, and a counter only ever rises."""
    if counts.changes.sum() < np.clip(counts.samples.sum() / 50, *_SETTING_CHANGES):
        return "a setting"
    steps = np.diff(means[np.isfinite(means)])
    if len(steps) < FEWEST - 1 or np.sum(steps < 0) > 0.02 * np.sum(steps > 0):
        return ""
    early, _, late = (each.clip(0).sum() for each in np.array_split(steps, 3))
    return "a counter" if early > late / 3 else ""


def _wrapping(table: xr.Dataset) -> Iterator[str]:
    """Angles that cross north, which is a leap between two windows or scatter within one."""
    values, channels = table["value"].values, table["feature_channel"].values
    measures, units = table["feature_measure"].values, table["feature_units"].values
    for i in np.flatnonzero(measures == MEAN):
        means = values[np.isfinite(values[:, i]), i]
        if (turn := full_turn({"units": units[i]})) and len(means) and np.ptp(means) <= turn:
            scatters = np.nan_to_num(values[:, (channels == channels[i]) & (measures == SCATTER)])
            if np.abs(np.diff(means)).max(initial=0) + 2 * scatters.max(initial=0) > turn / 2:
                yield str(channels[i])


def _within(counts: np.ndarray, scatters: np.ndarray, even: Series | None) -> float:
    """The scatter of single samples about their window's mean, in the record's first half."""
    variances = np.nan_to_num(scatters.sum(1)) ** 2 * (1 - 1 / counts)
    within = np.sqrt(np.mean(variances[: len(variances) // 2 + 1]))
    if even is None:
        return float(within)
    # Much of it may be the load's, but then the corrected means are steadier than it allows.
    return float(min(within, np.median(np.abs(np.diff(even.y))) * np.sqrt(np.median(counts) - 1)))
