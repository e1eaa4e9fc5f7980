"""``cn.plot`` on a drift table: each finding's feature, with its course, onset and limit."""

from collections.abc import Callable
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cnflow.condition.limits import EXPECTED
from cnflow.display.drift_words import Row, clock_unit, readable_units, row_times, rows_of
from cnflow.display.panels import axis_label, panels
from cnflow.display.recordings import position
from cnflow.display.timeline import DATE_TICKS
from cnflow.display.words import COLOURS, INTERVAL_SD, on_clock
from cnflow.errors import InputError
from cnflow.results.drift import DRIFT, PAST, checked_drift
from cnflow.results.table import ZONE

Across = Callable[[Any], np.ndarray]
_MOST_DRAWN = 8


def plot_drift(table: xr.Dataset, ax: Any, figsize: Any) -> Any:
    table = checked_drift(table).isel(drift=slice(_MOST_DRAWN))
    if not table.sizes["drift"] or not table.sizes["point"]:
        raise InputError(f"there is no drift to draw: {table.attrs.get('status')}")
    axes = panels(ax, table.sizes["drift"], figsize, shared=False)
    for panel, row in zip(axes, rows_of(table, "drift"), strict=True):
        draw_finding(panel, table, row)
    return axes[0] if len(axes) == 1 else axes


def draw_finding(ax: Axes, table: xr.Dataset, row: Row) -> None:
    x = time_axis(ax, "time", table)
    ax.plot(x(row["picture_time"]), row["picture_value"], ".", color="0.55", markersize=3)
    draw_course(ax, x, table, row)
    for limit in (e for e in rows_of(table, "limit") if e["limit_feature"] == row["feature_name"]):
        ax.axhline(
            limit["limit_value"], color=COLOURS[0], linewidth=1, linestyle="--", label="limit"
        )
        if limit["limit_status"] == EXPECTED:
            at = x(np.array([limit[f"limit_{n}"] for n in ("earliest", "time", "latest")]))
            ax.plot(
                at,
                [limit["limit_value"]] * 3,
                "-o",
                color=COLOURS[0],
                linewidth=3,
                markevery=[1],
                label="limit expected",
            )
    add_legend(ax)
    ax.set_ylabel(axis_label(row["feature_name"], readable_units(row["change_units"])))


def draw_course(ax: Axes, x: Across, table: xr.Dataset, row: Row) -> None:
    """A drift's fitted course and the onset that its sentence gives; or the time of an outage."""
    times, onset = row["picture_time"], row["onset"]
    if row["kind"] != DRIFT:
        end = row["end"] if np.isfinite(row["end"]) else table["last_start"].values[()]
        ax.axvspan(*x(np.array([onset, end])), color=COLOURS[0], alpha=0.2, label=row["kind"])
        return
    label = f"{row['course']} drift" + ", over" * (row["state"] == PAST)
    ax.plot(x(times), row["picture_course"], color=COLOURS[1], label=label)
    margin = INTERVAL_SD * row["onset_sd"]
    margin = margin if times.dtype.kind == "f" else np.timedelta64(int(margin * 1e6), "us")
    ends = np.array([max(onset - margin, times[0]), onset + margin])
    ax.axvspan(*x(ends), color=COLOURS[1], alpha=0.25, label="onset")


def add_legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 0.98)}
        ax.legend(fontsize="small", ncols=4, columnspacing=1, frameon=False, **place)


def time_axis(ax: Axes, name: str, table: xr.Dataset) -> Across:
    """Label the axis for a table's times, and return what places a time on it."""
    if row_times(table).dtype.kind != "M":
        units, size, _ = clock_unit(table)
        ax.set_xlabel(axis_label(name, units))
        return lambda times: position(times) / size
    zone = table.attrs.get(ZONE, "")
    tz = on_clock(0, zone).tzinfo
    ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(tz, minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, tz, DATE_TICKS))
    ax.set_xlabel(axis_label(name, zone, None))
    return np.asarray
