"""Strips that show when knots happened. Their size does not grow with the number of knots."""

from typing import Any

import matplotlib.dates as mdates
import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from cnflow.analysis.samples import elapsed

HEIGHT = 18
_FINEST, _COARSEST = 600, 100  # columns across a strip
_MARKS = 100_000  # in all strips together; many channels get fewer columns each
_SHORTEST = 6  # so that the least severe knot can still be seen
_BARS = 100  # across a histogram
_DATES = ["%Y", "%b", "%b %d", "%H:%M", "%H:%M", "%S.%f"]  # by the spacing of the ticks


class Timeline:
    """One time axis, from the first valid sample of any channel to the last."""

    def __init__(self, knots: xr.Dataset) -> None:
        times = np.concatenate([knots[n].values for n in ("channel_start", "channel_end", "time")])
        known = times[np.isfinite(times)]
        self.ends = (known.min(), known.max()) if len(known) else None
        self.length = float(elapsed(known.max(), known.min())) if len(known) else 0.0
        self.units = knots["time_sd"].attrs.get("units", "")
        busy = max(len(np.unique(knots["channel_index"].values)), 1)
        self.columns = int(np.clip(_MARKS // busy, _COARSEST, _FINEST))
        self._share = self.share(knots["time"].values)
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

    def histogram(self, rows: np.ndarray) -> str:
        """SVG path data of bars that count `rows`."""
        counts = np.bincount(self._column(rows, _BARS))
        heights = np.ceil(HEIGHT * counts / counts.max(initial=1))
        width = self.columns / _BARS
        return "".join(
            f"M{bar * width - 0.5:.1f} 0v{heights[bar]:g}h{0.85 * width:.2f}V0z"
            for bar in np.flatnonzero(counts)
        )

    def ticks(self) -> list[tuple[float, str]]:
        """Round times, each with its percentage of the way along the axis."""
        if self.ends is None or self.ends[0] == self.ends[1]:
            return []
        start, end = self.ends
        if start.dtype.kind == "M":
            days: Any = mdates.date2num([start, end])
            if (end - start) < np.timedelta64(1, "ms"):  # finer than Matplotlib's dates
                return []
            locator = mdates.AutoDateLocator(minticks=3, maxticks=8)
            values = np.asarray(locator.tick_values(*mdates.num2date(days)))
            values = values[(values >= days[0]) & (values <= days[1])]
            labels = mdates.ConciseDateFormatter(locator, formats=_DATES).format_ticks(
                values.tolist()
            )
            shares = (values - days[0]) / (days[1] - days[0])
        else:
            low, high = elapsed(np.array(self.ends), np.zeros((), start.dtype))
            values = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
            values = values[(values >= low) & (values <= high)]
            labels = [f"{value + 0.0:,.12g} {self.units}" for value in values]
            shares = (values - low) / (high - low)
        return list(zip(np.round(100 * shares, 2).tolist(), labels, strict=True))

    def _column(self, rows: np.ndarray, columns: int) -> np.ndarray:
        return np.minimum((self._share[rows] * columns).astype(int), columns - 1)
