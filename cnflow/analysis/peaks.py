"""``cn.peaks``: the paper's own detection rule, as a knot table."""

import json
from dataclasses import asdict
from math import factorial
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import chi2

from cnflow.analysis.profile import VARIABLES, Settings, profile_rows
from cnflow.channels.angles import wrapped
from cnflow.channels.groups import Data, channel_groups, zone_of
from cnflow.channels.samples import Samples, shared_axis_units
from cnflow.detector import flags
from cnflow.detector.severity import severity, shares
from cnflow.errors import InputError
from cnflow.paper.noise import residual_freedom
from cnflow.paper.peaks import confirmed_peaks, place_sd
from cnflow.paper.window import Window
from cnflow.results import table
from cnflow.results.labels import with_labels

_ROUNDING = 16 * np.finfo(float).eps  # the noise of noise-free data, as a share of its size
_GAP = 5  # a pause of this many usual steps between valid samples is a gap


def peaks(data: Data, dim: str | None, settings: Settings, min_significance: float) -> xr.Dataset:
    groups, window = channel_groups(data, dim), settings.window
    axis_units = shared_axis_units(groups)
    found: list[dict[str, Any]] = []
    channels: list[dict[str, Any]] = []
    for group in groups:
        sd = settings.sd_per_sample(group)
        for index, name in enumerate(group.names):
            samples = Samples.load(group, index)
            own_sd = None if sd is None else sd[np.unravel_index(index, sd.shape[:-1])].values
            channel = _describe(samples, window) | {"channel_id": name}
            knots = {key: np.empty(0) for key in table.KNOT_VARIABLES} | {"time": samples.times([])}
            if channel["status"] == table.ANALYSED:
                knots, channel["noise_sd"] = _find(
                    samples.unwrapped(group.turn), own_sd, settings, min_significance
                )
                if window.order == 0:
                    knots["before"] = wrapped(knots["before"], samples.y, group.turn)
                    knots["after"] = knots["before"] + knots["jump"]
            constant = {
                "channel_name": name,
                "channel_index": len(channels),
                "order": window.order,
                "jump_units": table.jump_units(group.units, group.axis_units, window.order),
            }
            found.append(knots | {k: np.full(len(knots["time"]), v) for k, v in constant.items()})
            channels.append(channel | {"channel_units": group.units})
    if isinstance(data, xr.DataArray) and data.ndim == 1 and data.size < _samples_needed(window):
        raise InputError(
            f"the array has {data.size} samples, and this support needs "
            f"{_samples_needed(window)}; give more samples or a smaller support"
        )
    options = asdict(window) | {
        "noise_sd": settings.noise_sd if sd is None else "per sample",
        "correlated_noise": settings.correlation is not None,
        "min_significance": min_significance,
    }
    result = table.build_table(
        {key: np.concatenate([each[key] for each in found]) for key in table.KNOT_VARIABLES},
        {key: [each[key] for each in channels] for key in table.CHANNEL_VARIABLES},
        axis_units=axis_units,
        method="peaks",
        options=json.dumps(options),
        inputs=data.attrs.get("cnflow_inputs", "[]"),
    )
    return with_labels(result, [group.layout for group in groups]).assign_attrs(zone_of(groups))


def _samples_needed(window: Window) -> int:
    return window.length + 2  # a peak has a point on either side of it


def _describe(samples: Samples, window: Window) -> dict[str, Any]:
    x, y = samples.valid()
    if not len(y):
        status = table.EMPTY
    elif len(y) < _samples_needed(window):
        status = table.TOO_SHORT
    else:
        status = table.CONSTANT if y.min() == y.max() else table.ANALYSED
    start, end = samples.times(x[[0, -1]] if len(x) else [np.nan, np.nan])
    return {
        "channel_start": start,
        "channel_end": end,
        "noise_sd": np.nan,
        "samples_used": len(y),
        "samples_missing": len(samples.y) - len(y),
        "status": status,
    }


def _find(
    samples: Samples, sd: np.ndarray | None, settings: Settings, min_significance: float
) -> tuple[dict[str, np.ndarray], float]:
    """One channel's knots and its noise level. Supports count valid samples."""
    window, (x, y) = settings.window, samples.valid()
    kept = np.flatnonzero(~np.isnan(samples.y))
    estimated = settings.noise_sd is None
    given = Settings(window, 1.0, None) if estimated else settings
    rows = profile_rows(x, y, None if sd is None else sd[kept], given)
    profile = dict(zip((*VARIABLES, "left_coefficient"), rows, strict=True))
    if estimated:
        noise, level = _estimated_noise(y, profile["approximation_error"], window)
        profile["delta_t_sd"] *= noise
    else:
        level = float(np.median(np.asarray(settings.noise_sd) if sd is None else sd[kept]))

    points = confirmed_peaks(profile["delta_t"], profile["extrapolation_error"], window)
    with np.errstate(divide="ignore"):
        significance = np.abs(profile["delta_t"][points]) / profile["delta_t_sd"][points]
    points, significance = (
        each[significance >= min_significance] for each in (points, significance)
    )
    knots = {name: profile[name][points] for name in VARIABLES}
    (left, right), scale = window.support, factorial(window.order)
    after = points + left  # the first valid sample after each knot
    pause, span = x[after] - x[after - 1], x[after + right - 1] - x[points]
    step = span / (window.length - 1)
    reach = 2 * step * left * right / window.length  # the harmonic mean of the sides
    effect = np.abs(knots["delta_t"]) * reach**window.order
    before = scale * profile["left_coefficient"][points]
    unresolved = np.maximum(pause**2 - step**2, 0) / 12  # uniform over a pause longer than usual
    return knots | {
        "time": samples.times(x[after - 1] + pause / 2),
        "time_sd": np.sqrt((step * place_sd(significance, window)) ** 2 + unresolved),
        "sample": kept[after],
        "jump": -scale * knots["delta_t"],
        "jump_sd": scale * knots["delta_t_sd"],
        "before": before,
        "after": before - scale * knots["delta_t"],
        "significance": significance,
        "severity": severity(shares(y, after, effect), significance),
        "support_left": np.full(len(points), left),
        "support_right": np.full(len(points), right),
        "quality": _quality(x, after, window),
    }, level


def _estimated_noise(y: np.ndarray, error: np.ndarray, window: Window) -> tuple[np.ndarray, float]:
    """The noise in each window, and the channel's usual noise.

    No window counts as quieter than usual: a few residuals are often small by chance.
    """
    freedom = residual_freedom(y, window)
    variance = error / freedom
    if np.isnan(variance).all():
        return variance, np.nan
    usual = np.nanmedian(variance) * freedom[0] / chi2.median(freedom[0])
    floor = max(usual, (_ROUNDING * np.abs(y).max()) ** 2 * window.length)
    return np.sqrt(np.maximum(variance, floor)), float(np.sqrt(usual))


def _quality(x: np.ndarray, after: np.ndarray, window: Window) -> np.ndarray:
    left, right = window.support
    quality = np.zeros(len(after), int)
    for row, i in enumerate(after):
        steps = np.diff(x[i - left : i + right])
        gaps = steps > _GAP * np.median(steps[steps > 0])
        if gaps.any():
            quality[row] = flags.ACROSS_GAP if gaps[left - 1] else flags.NEAR_GAP
    # Nearer to an end than this, part of the peak is cut off.
    near_end = (after < 2 * left) | (after > len(x) - 2 * right)
    return quality | np.where(near_end, flags.NEAR_END, 0)
