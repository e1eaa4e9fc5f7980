"""``cn.plot`` on a table of cycles or windows: overlaid cycles, and features over time."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D

from cnflow.condition.changes import FEWEST, Series, history
from cnflow.display.drift_plots import plot_drift, time_axis
from cnflow.display.drift_words import readable_units
from cnflow.display.panels import axis_label, panels
from cnflow.display.words import COLOURS, INTERVAL_SD, span_unit
from cnflow.errors import InputError
from cnflow.patterns import Patterns, matching
from cnflow.results.cycles import checked_cycles
from cnflow.results.kinds import kind_of
from cnflow.results.table import ZONE
from cnflow.results.windows import checked_windows

_AGE = "viridis"
_MOST_DOTS = 5000
_NAME_ROOM = 0.022  # of the axis, across a role's upright name


def plot_cycles(
    cycles: Any, feature: Patterns, ax: Any, figsize: Any, line_style: dict[str, Any]
) -> Any:
    if kind_of(cycles) == "drift":
        return plot_drift(cycles, ax, figsize)
    if kind_of(cycles) == "windows":
        cycles, feature = checked_windows(cycles), feature or "*: mean"
    else:
        cycles = checked_cycles(cycles)
    if not cycles["value"].size:
        raise InputError(f"there are no {kind_of(cycles)} to draw: {cycles.attrs.get('status')}")
    names = cycles["feature"].values.tolist()
    channels = range(cycles.sizes["channel"] if feature is None else 0)
    shown = (
        [_most_telling(cycles, names)] if feature is None else matching("feature", names, feature)
    )
    axes = panels(ax, len(channels) + len(shown), figsize, shared=False)
    for channel, panel in zip(channels, axes, strict=False):
        draw_overlay(panel, cycles, channel, **line_style)
    for name, panel in zip(shown, axes[len(channels) :], strict=True):
        draw_feature(panel, cycles, name)
    return axes[0] if len(axes) == 1 else axes


def _most_telling(cycles: xr.Dataset, names: list[str]) -> str:
    drifting = cycles.cn.drift()["feature_name"].values if cycles.sizes["cycle"] >= FEWEST else []
    return str(
        [*drifting, *(name for name in names if name.endswith("cycle, duration")), *names][0]
    )


def draw_overlay(ax: Axes, cycles: xr.Dataset, channel: int, **line_style: Any) -> None:
    """The traces that the table holds, the oldest darkest, and the typical cycle in black."""
    starts, examples = cycles["start"].values, cycles["example_start"].values
    kept = np.isin(examples, starts)
    times = cycles["trace_time"].values[channel]
    unit, size = span_unit(np.nanmax(times) / 3, cycles["duration"].attrs.get("units", ""))
    ages = ScalarMappable(mpl.colors.Normalize(0, max(len(starts) - 1, 1)), _AGE)
    style: dict[str, Any] = {"linewidth": 0.8, "alpha": 0.7} | normalize_kwargs(line_style, Line2D)
    traces = cycles["trace"].values[channel, kept]
    for trace, age in zip(traces, np.searchsorted(starts, examples[kept]), strict=True):
        ax.plot(times / size, trace, **(dict[str, Any](color=ages.to_rgba(age)) | style))
    ax.plot(times[:-2] / size, cycles["typical"].values[channel, :-2], color="k", linewidth=1.2)
    if len(traces) and np.isfinite(traces).any():
        _fit_view(ax, np.nanmin(traces, 1, initial=np.inf), np.nanmax(traces, 1, initial=-np.inf))
    name = str(cycles["channel_id"].values[channel])
    own, free = cycles["role_channel"].values == name, -np.inf
    for role, time in zip(
        cycles["role_name"].values[own], cycles["role_time"].values[own], strict=True
    ):
        at = max(time, free)
        free = at + _NAME_ROOM * np.ptp(times)
        ax.axvline(time / size, color="0.6", linewidth=0.7, linestyle=":", zorder=0)
        ax.annotate(
            role, (at / size, 1), xycoords=("data", "axes fraction"), xytext=(-3, 3),
            textcoords="offset points", rotation=40, rotation_mode="anchor", fontsize="small",
        )  # fmt: skip
    ax.set(xlim=times[[0, -1]] / size, xlabel=axis_label("time in the cycle", unit))
    ax.set_ylabel(axis_label(name, str(cycles["channel_units"].values[channel])))
    bar = ax.inset_axes((1.01, 0, 0.012, 1))
    ax.get_figure(root=True).colorbar(ages, bar, label="cycle")  # type: ignore[union-attr]


def draw_feature(ax: Axes, cycles: xr.Dataset, name: str) -> None:
    """A dot for each cycle or window, and for cycles the course of its drift if it has one."""
    own = cycles.sel(feature=name)
    values, starts = own["value"].values, own["start"].values
    odd = own["odd"].values if "odd" in own else np.zeros(len(starts), bool)
    title, units = f"start of the {own['start'].dims[0]}", own["duration"].attrs.get("units", "")
    x = time_axis(ax, title, starts, units, cycles.attrs.get(ZONE))(starts)
    rows = np.arange(0, len(x), 1 + len(x) // _MOST_DOTS)
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 3}
    ax.plot(x[rows[~odd[rows]]], values[rows[~odd[rows]]], color="0.55", **dots)
    if odd[rows].any():
        ax.plot(x[rows[odd[rows]]], values[rows[odd[rows]]], color=COLOURS[0], label="odd", **dots)
    if np.isfinite(values).any():
        _fit_view(ax, values, values)
    known = np.flatnonzero(np.isfinite(values))
    series = Series(known, values[known], float(own["feature_resolution"]))
    if "odd" in own and len(known) >= FEWEST and (change := history(series).active):
        course = change.course
        ax.plot(
            x[change.series.rows], course.fitted, color=COLOURS[1], label=f"{course.kind} drift"
        )
        onsets = np.rint(
            change.row(course.onset + INTERVAL_SD * course.onset_sd * np.array([-1, 1]))
        )
        ax.axvspan(
            *x[onsets.clip(0, len(x) - 1).astype(int)], color=COLOURS[1], alpha=0.2, label="onset"
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98), frameon=False
        )
    ax.set_ylabel(axis_label(name, readable_units(own["feature_units"].item())))


def _fit_view(ax: Axes, lows: np.ndarray, highs: np.ndarray) -> None:
    """A few wild cycles must not flatten all the others."""
    lows, highs = lows[np.isfinite(lows)], highs[np.isfinite(highs)]
    share = 0.1 if len(lows) < 100 else 0.02
    low, high = np.quantile(lows, share), np.quantile(highs, 1 - share)
    low, high = max(lows.min(), 2 * low - high), min(highs.max(), 2 * high - low)
    if high > low:
        ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
