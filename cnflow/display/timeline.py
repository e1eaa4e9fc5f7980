"""Strips of a signal and its knots. Their size grows with neither samples nor knots."""

import re
from typing import Any

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from cnflow.channels.samples import elapsed
from cnflow.display.recordings import position
from cnflow.display.words import on_clock
from cnflow.results.excerpt import WEIGHT
from cnflow.results.selection import selected_range

HEIGHT = 24  # of the marks
SIGNAL_HEIGHT = 96  # above them
_FINEST, _COARSEST = 600, 100  # columns across a strip
_MARKS = 100_000  # in all strips together; many channels get fewer columns each
_SHORTEST = 8  # so that the least severe knot can still be seen
_COLUMNS_PER_GUIDE = 10
_BARS = 100  # across a histogram
DATE_TICKS = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%S.%f"]  # by the spacing of the ticks


class Timeline:
    """One time axis, from the first valid sample of any channel to the last, within a selection."""

    def __init__(self, knots: xr.Dataset, unit: tuple[str, float] | None = None) -> None:
        """`unit` is the name and size of that in which to label times that are no dates."""
        ends = np.concatenate([knots[name].values for name in ("channel_start", "channel_end")])
        kind = ends.dtype.kind
        for bound, within in zip(selected_range(knots), (np.maximum, np.minimum), strict=True):
            if abs(bound) < np.inf:
                ends = within(ends, np.array(bound, f"{kind}8[ns]" if kind in "mM" else float))
        times = np.concatenate([ends, knots["time"].values])
        known = times[np.isfinite(times)]
        self.ends = (known.min(), known.max()) if len(known) else None
        self.length = float(elapsed(known.max(), known.min())) if len(known) else 0.0
        self.units = knots["time_sd"].attrs.get("units", "")
        self.unit = unit or (self.units, 1.0)
        self.span = tuple(position(self.ends or (0, 0)).tolist())
        self.columns = int(np.clip(_MARKS // max(knots.sizes["channel"], 1), _COARSEST, _FINEST))
        self._share = self.share(knots["time"].values)
        self.weights = knots[WEIGHT].values if WEIGHT in knots else np.ones(len(self._share), int)
        self._order = knots["order"].values
        severity = np.nan_to_num(knots["severity"].values, posinf=0)
        relative = np.sqrt(np.clip(severity / (severity.max(initial=0) or 1), 0, 1))
        self._height = np.round(_SHORTEST + (HEIGHT - _SHORTEST) * relative).astype(int)

    def share(self, times: np.ndarray) -> np.ndarray:
        """How far along the axis each time lies, from 0 to 1."""
        if self.ends is None:
            return np.zeros(len(times))
        return elapsed(times, self.ends[0]) / (self.length or 1)

    def marks(self, rows: np.ndarray) -> list[tuple[int, str]]:
        """SVG path data for each order: in each column the first of `rows`, the most severe."""
        columns, first = np.unique(self._column(rows, self.columns), return_index=True)
        orders, heights = self._order[rows[first]], self._height[rows[first]]
        paths = dict.fromkeys(np.unique(orders).tolist(), "")
        for column, order, height in np.column_stack([columns, orders, heights]).tolist():
            paths[order] += f"M{column} 0v{height}"
        return list(paths.items())

    def guides(self, rows: np.ndarray) -> list[tuple[int, str]]:
        """Lines from the marks up through the signal, unless so many would hide it."""
        if len(rows) > self.columns / _COLUMNS_PER_GUIDE:
            return []
        upward = f" 0v{HEIGHT + SIGNAL_HEIGHT}"
        return [(order, re.sub(r" 0v\d+", upward, path)) for order, path in self.marks(rows)]

    def band(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The lowest and the highest value of a line in each column; NaN where it has a gap."""
        at = (x - self.span[0]) / (self.length or 1) * self.columns
        band = np.tile(np.interp(np.arange(self.columns) + 0.5, at, y, np.nan, np.nan), (2, 1))
        inside = (x >= self.span[0]) & (x <= self.span[1])
        columns = np.minimum(at[inside].astype(int), self.columns - 1)
        np.fmin.at(band[0], columns, y[inside])
        np.fmax.at(band[1], columns, y[inside])
        return band

    def histogram(self, rows: np.ndarray) -> str:
        """SVG path data of bars that count `rows`."""
        counts = np.bincount(self._column(rows, _BARS), self.weights[rows])
        heights = np.ceil(HEIGHT * counts / counts.max(initial=1))
        width = self.columns / _BARS
        return "".join(
            f"M{bar * width - 0.5:.1f} 0v{heights[bar]:g}h{0.85 * width:.2f}V0z"
            for bar in np.flatnonzero(counts)
        )

    def ticks(self, zone: str) -> list[tuple[float, str]]:
        """Round times, each with its percentage of the way along the axis."""
        if self.ends is None or self.ends[0] == self.ends[1]:
            return []
        start, end = self.ends
        if start.dtype.kind == "M":
            days: Any = mdates.date2num([start, end])
            if (end - start) < np.timedelta64(1, "ms"):  # finer than Matplotlib's dates
                return []
            tz = on_clock(0, zone).tzinfo
            locator = mdates.AutoDateLocator(tz, minticks=3, maxticks=8)
            values = np.asarray(locator.tick_values(*mdates.num2date(days, tz)))
            values = values[(values >= days[0]) & (values <= days[1])]
            formatter = mdates.ConciseDateFormatter(locator, tz, DATE_TICKS)
            labels = formatter.format_ticks(values.tolist())
            shares = (values - days[0]) / (days[1] - days[0])
        else:
            low, high = np.array(self.span) / self.unit[1]
            values = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
            values = values[(values >= low) & (values <= high)]
            labels = [f"{value + 0.0:,.12g} {self.unit[0]}" for value in values]
            shares = (values - low) / (high - low)
        return list(zip(np.round(100 * shares, 2).tolist(), labels, strict=True))

    def _column(self, rows: np.ndarray, columns: int) -> np.ndarray:
        return np.minimum((self._share[rows] * columns).astype(int), columns - 1)


def scaled(band: np.ndarray) -> np.ndarray:
    """From 0 at its lowest to 1 at its highest."""
    low, high = np.nanmin(band), np.nanmax(band)
    return (band - low) / (high - low) if high > low else band - low + 0.5


def band_path(band: np.ndarray) -> str:
    """SVG path data: an outline round each unbroken part of a band, above the marks."""
    low, high = np.round(HEIGHT + 4 + (SIGNAL_HEIGHT - 8) * scaled(band))
    drawn = np.flatnonzero(~np.isnan(low))
    path = ""
    for run in np.split(drawn, np.flatnonzero(np.diff(drawn) > 1) + 1):
        points = np.c_[np.r_[run, run[::-1]], np.r_[high[run], low[run[::-1]]]].astype(int)
        turns = np.diff(points, 2, axis=0).any(axis=1)
        steps = np.diff(points[np.r_[True, turns, True]], axis=0).ravel().tolist()
        path += f"M{points[0, 0]} {points[0, 1]}l{' '.join(map(str, steps))}z"
    return path.replace(" -", "-")
