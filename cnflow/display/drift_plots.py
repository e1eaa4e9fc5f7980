"""``cn.plot`` on a drift table: each finding's feature, with its course, onset and limit."""

from collections.abc import Callable
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cnflow.condition.limits import EXPECTED
from cnflow.display.drift_words import Row, readable_units, rows_of
from cnflow.display.panels import axis_label, panels
from cnflow.display.words import COLOURS, INTERVAL_SD, span_unit
from cnflow.errors import InputError
from cnflow.results.drift import DRIFT, checked_drift
from cnflow.results.table import ZONE

_MOST_DRAWN = 8


def plot_drift(table: xr.Dataset, ax: Any, figsize: Any) -> Any:
    table = checked_drift(table).isel(drift=slice(_MOST_DRAWN))
    if not table.sizes["drift"] or not table.sizes["point"]:
        raise InputError(f"there is no drift to draw: {table.attrs.get('status')}")
    axes = panels(ax, table.sizes["drift"], figsize, shared=False)
    for i, (panel, row) in enumerate(zip(axes, rows_of(table, "drift"), strict=True)):
        _draw(
            panel,
            table,
            row,
            *(table[f"picture_{n}"].values[i] for n in ("time", "value", "course")),
        )
    return axes[0] if len(axes) == 1 else axes


def _draw(
    ax: Axes, table: xr.Dataset, row: Row, times: np.ndarray, values: np.ndarray, course: np.ndarray
) -> None:
    units = table["onset_sd"].attrs.get("units", "")
    x = time_axis(ax, "time", times, units, table.attrs.get(ZONE))
    ax.plot(x(times), values, ".", color="0.55", markersize=3)
    if row["kind"] == DRIFT:
        ax.plot(x(times), course, color=COLOURS[1], label=f"{row['course']}, {row['state']}")
        margin = INTERVAL_SD * row["onset_sd"]
        margin = margin if times.dtype.kind == "f" else np.timedelta64(int(margin * 1e6), "us")
        ends = np.array([max(row["onset"] - margin, times[0]), row["onset"] + margin])
        ax.axvspan(*x(ends), color=COLOURS[1], alpha=0.2, label="onset")
    else:
        end = row["end"] if np.isfinite(row["end"]) else table["last_start"].values[()]
        ax.axvspan(
            *x(np.array([row["onset"], end])), color=COLOURS[0], alpha=0.2, label=row["kind"]
        )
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
                label="expected",
            )
    ax.legend(fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98), frameon=False)
    ax.set_ylabel(axis_label(row["feature_name"], readable_units(row["change_units"])))


def time_axis(
    ax: Axes, name: str, times: np.ndarray, units: str, zone: str | None
) -> Callable[[Any], np.ndarray]:
    """Label the axis for these times, and return what places a time on it."""
    if times.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := mdates.AutoDateLocator(zone))
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, zone))
        ax.set_xlabel(axis_label(name, zone or ""))
        return np.asarray
    one: Any = np.timedelta64(1, "s") if times.dtype.kind == "m" else 1
    units, size = span_unit(np.nanmax((times - times[0]) / one, initial=0) / 3, units)
    ax.set_xlabel(axis_label(name, units))
    return lambda each: np.asarray(each) / one / size
