"""``cn.plot`` on a table of cycles or windows: overlaid cycles, and features over time."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D

from cnflow.condition.changes import FEWEST
from cnflow.condition.drift import drift_of
from cnflow.condition.features import features_of
from cnflow.display.drift_plots import add_legend, draw_course, plot_drift, time_axis
from cnflow.display.drift_words import readable_units, rows_of, when
from cnflow.display.panels import axis_label, panels
from cnflow.display.words import COLOURS, span_unit
from cnflow.errors import InputError
from cnflow.patterns import Patterns, matching
from cnflow.results.cycles import checked_cycles
from cnflow.results.drift import ACTIVE
from cnflow.results.kinds import kind_of
from cnflow.results.layout import Tick, ticks
from cnflow.results.windows import checked_windows

_AGE = "viridis"
_MOST_DOTS = 5000
_NAME_ROOM = 0.25  # inches along the axis, for a slanted name
_AT_WORK = 0.1  # of its range: a signal that is further from its rest is at work
_EARLY, _LATE = 1 / 4, 1 / 16  # shares of the traces, of which the most typical is shown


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
    starts, (examples, traces) = cycles["start"].values, _traces(cycles, channel)
    x = _frame(ax, cycles, channel, traces)
    ages = ScalarMappable(mpl.colors.Normalize(0, max(len(starts) - 1, 1)), _AGE)
    style: dict[str, Any] = {"linewidth": 0.8, "alpha": 0.7} | normalize_kwargs(line_style, Line2D)
    for trace, age in zip(traces, np.searchsorted(starts, examples), strict=True):
        ax.plot(x, trace, **(dict[str, Any](color=ages.to_rgba(age)) | style))
    ax.plot(x[:-2], cycles["typical"].values[channel, :-2], color="k", linewidth=1.2)
    if len(traces):
        _fit_view(ax, np.nanmin(traces, 1), np.nanmax(traces, 1))
    bar = ax.inset_axes((1.01, 0, 0.012, 1))
    ax.get_figure(root=True).colorbar(ages, bar, label="cycle")  # type: ignore[union-attr]


def draw_early_and_late(ax: Axes, cycles: xr.Dataset, channel: int, onset: Tick) -> None:
    """A typical cycle from before `onset`, or from the first quarter, and one of the last."""
    is_whole = cycles["value"].notnull().any("feature").values
    examples, traces = _traces(cycles.isel(cycle=is_whole), channel)
    count, before = len(traces), int(np.sum(ticks(examples) < onset))
    early = np.arange(before or int(_EARLY * count) + 1)
    late = np.arange(min(before, count - 1), count)[-1 - int(_LATE * count) :]
    rows = [own[_most_typical(traces[own])] for own in (early, late) if count]
    x = _frame(ax, cycles, channel, traces[rows])
    for row, name, colour in zip(rows, ("early", "late"), COLOURS[1::-1], strict=False):
        label = axis_label(f"{name}: {when(examples[row], cycles)}", "", None)
        ax.plot(x, traces[row], color=colour, linewidth=1.4, label=label)
    if rows:
        ax.figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)


def _traces(cycles: xr.Dataset, channel: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and signals of the example cycles that are in the table and were recorded."""
    starts, traces = cycles["example_start"].values, cycles["trace"].values[channel]
    kept = np.isin(starts, cycles["start"].values) & np.isfinite(traces).any(axis=1)
    return starts[kept], traces[kept]


def _most_typical(traces: np.ndarray) -> int:
    """A short cycle counts as lying far from the others where it has ended."""
    filled = np.nan_to_num(traces, nan=np.nanmax(traces) + 1)
    return int(np.abs(filled - np.median(filled, axis=0)).sum(axis=1).argmin())


def _frame(ax: Axes, cycles: xr.Dataset, channel: int, traces: np.ndarray) -> np.ndarray:
    """Fit the axis to the stroke, and name its parts. Returns the traces' places on the axis."""
    name, times = str(cycles["channel_id"].values[channel]), cycles["trace_time"].values[channel]
    own = cycles["role_channel"].values == name
    roles = dict(zip(cycles["role_name"].values[own], cycles["role_time"].values[own], strict=True))
    features, parts = cycles["feature"].values, cycles["feature_part"].values
    phases = [p for f, p in zip(features, parts, strict=True) if f == f"{name}: {p}, level"]
    borders, end = [0, *roles.values(), times[-1]][-len(phases) - 1 :], times[-1]
    if len(phases) < len(roles):  # features have been dropped, so the rest cannot be placed
        phases = []
    if phases[-1:] == ["pause"]:
        typical = cycles["typical"].values[channel]
        rest = np.interp((borders[-2] + end) / 2, times, typical)
        at_work = np.abs(traces - rest) > _AT_WORK * np.ptp(typical)
        stops = [times[each].max(initial=0) for each in at_work]
        end = min(1.12 * np.quantile(stops or [0], 0.9).clip(borders[-2]), end) or end
    unit, size = span_unit(end / 3, cycles["duration"].attrs.get("units", ""))
    borders = np.minimum(borders, end) / size
    names = [((borders[i] + borders[i + 1]) / 2, phase, "k") for i, phase in enumerate(phases)]
    for i in range(0, len(phases), 2):
        ax.axvspan(borders[i], borders[i + 1], color="0.93", linewidth=0, zorder=0)
    # Where a phase has its name, its start and its end need none.
    names += [
        (t / size, role, "0.45") for role, t in roles.items() if not (phases and " of " in role)
    ]
    free, room = -np.inf, _NAME_ROOM * ax.figure.dpi / ax.figure.bbox.width * end / size
    for at, text, colour in sorted(names):
        free = (at := max(at, free)) + room
        ax.annotate(
            text, (at, 1), xycoords=("data", "axes fraction"), xytext=(0, 4), color=colour,
            textcoords="offset points", rotation=50, rotation_mode="anchor", fontsize="small",
            annotation_clip=False,
        )  # fmt: skip
    ax.set(xlim=(max(times[0], -0.05 * end) / size, end / size))
    ax.set_xlabel(axis_label("time in the cycle", unit))
    ax.set_ylabel(axis_label(name, str(cycles["channel_units"].values[channel])))
    return times / size


def draw_feature(ax: Axes, cycles: xr.Dataset, name: str) -> None:
    """A dot for each cycle or window, and for cycles the course of its drift if it has one."""
    own = cycles.sel(feature=name)
    values, starts = own["value"].values, own["start"].values
    odd = own["odd"].values if "odd" in own else np.zeros(len(starts), bool)
    across = time_axis(ax, f"start of the {own['start'].dims[0]}", cycles)
    x = across(starts)
    rows = np.arange(0, len(x), 1 + len(x) // _MOST_DOTS)
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 3}
    ax.plot(x[rows[~odd[rows]]], values[rows[~odd[rows]]], color="0.55", **dots)
    if odd[rows].any():
        ax.plot(x[rows[odd[rows]]], values[rows[odd[rows]]], color=COLOURS[0], label="odd", **dots)
    if np.isfinite(values).any():
        _fit_view(ax, values, values)
    if "odd" in own:
        alone = cycles.sel(feature=[name])
        drift = drift_of(alone, features_of(alone, None), {})
        for row in (each for each in rows_of(drift, "drift") if each["state"] == ACTIVE):
            draw_course(ax, across, drift, row)
    add_legend(ax)
    ax.set_ylabel(axis_label(name, readable_units(own["feature_units"].item())))


def _fit_view(ax: Axes, lows: np.ndarray, highs: np.ndarray) -> None:
    """A few wild cycles must not flatten all the others."""
    lows, highs = lows[np.isfinite(lows)], highs[np.isfinite(highs)]
    share = 0.1 if len(lows) < 100 else 0.02
    low, high = np.quantile(lows, share), np.quantile(highs, 1 - share)
    low, high = max(lows.min(), 2 * low - high), min(highs.max(), 2 * high - low)
    if high > low:
        ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
