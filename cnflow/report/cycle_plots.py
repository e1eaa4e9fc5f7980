"""``cn.plot`` on a cycle table: cycles laid over each other, and features over time."""

from typing import Any

import matplotlib as mpl
import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D

from cnflow.condition.courses import FEWEST_CYCLES, latest_change
from cnflow.errors import InputError, OptionError
from cnflow.patterns import Patterns, matching
from cnflow.report.cycle_words import readable_units
from cnflow.report.panels import axis_label, panels
from cnflow.report.words import COLOURS, INTERVAL_SD, span_unit
from cnflow.results.cycles import checked_cycles
from cnflow.results.kinds import kind_of
from cnflow.results.table import ZONE

_AGE = "viridis"
_MOST_DOTS = 5000
_NAME_ROOM = 0.022  # of the axis, across a role's upright name


def plot_cycles(
    cycles: Any, feature: Patterns, ax: Any, figsize: Any, line_style: dict[str, Any]
) -> Any:
    if kind_of(cycles) == "drift":
        raise OptionError("a drift is drawn from its cycles, as in cycles.cn.plot(feature=NAME)")
    cycles = checked_cycles(cycles)
    if not cycles.sizes["cycle"] or not cycles.sizes["feature"]:
        raise InputError(f"there are no cycles to draw: {cycles.attrs.get('status')}")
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
    drifting = (
        cycles.cn.drift()["feature_name"].values if cycles.sizes["cycle"] >= FEWEST_CYCLES else []
    )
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
    """A dot for each cycle, and the course of its drift if it has one."""
    own = cycles.sel(feature=name)
    values, odd, starts = own["value"].values, own["odd"].values, own["start"].values
    x, units = starts, cycles.attrs.get(ZONE, "")
    if starts.dtype.kind != "M":
        x = starts / np.timedelta64(1, "s") if starts.dtype.kind == "m" else starts
        units, size = span_unit(np.ptp(x) / 3, own["duration"].attrs.get("units", ""))
        x = x / size
    rows = np.arange(0, len(x), 1 + len(x) // _MOST_DOTS)
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 3}
    ax.plot(x[rows[~odd[rows]]], values[rows[~odd[rows]]], color="0.55", **dots)
    if odd[rows].any():
        ax.plot(x[rows[odd[rows]]], values[rows[odd[rows]]], color=COLOURS[0], label="odd", **dots)
    if np.isfinite(values).any():
        _fit_view(ax, values, values)
    if change := latest_change(values, float(own["feature_resolution"])):
        rows = rows[rows >= change.first]
        ax.plot(x[rows], change.course(rows), color=COLOURS[1], label=f"{change.kind} drift")
        onsets = np.rint(change.onset + INTERVAL_SD * change.onset_sd * np.array([-1, 1]))
        ax.axvspan(
            *x[onsets.clip(0, len(x) - 1).astype(int)], color=COLOURS[1], alpha=0.2, label="onset"
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 0.98), frameon=False
        )
    ax.set_ylabel(axis_label(name, readable_units(own["feature_units"].item())))
    if starts.dtype.kind == "M":
        zone = cycles.attrs.get(ZONE)
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(zone))
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, zone))
    ax.set_xlabel(axis_label("start of the cycle", units))


def _fit_view(ax: Axes, lows: np.ndarray, highs: np.ndarray) -> None:
    """A few wild cycles must not flatten all the others."""
    lows, highs = lows[np.isfinite(lows)], highs[np.isfinite(highs)]
    share = 0.1 if len(lows) < 100 else 0.02
    low, high = np.quantile(lows, share), np.quantile(highs, 1 - share)
    low, high = max(lows.min(), 2 * low - high), min(highs.max(), 2 * high - low)
    if high > low:
        ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
