"""The ``.cn`` accessor: labels in, labels out.

This module is imported the moment xarray is, possibly from inside another cnflow module, so
each method imports what it needs when it is called.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from cnflow import options as defaults

if TYPE_CHECKING:
    from datetime import timedelta

    import numpy as np
    import pandas as pd
    from numpy.typing import ArrayLike
    from scipy.interpolate import BSpline

    Size = float | xr.DataArray | xr.Dataset | Any  # the last is a quantity of pint


@xr.register_dataarray_accessor("cn")
@xr.register_dataset_accessor("cn")
@xr.register_datatree_accessor("cn")
class KnotAccessor:
    """Knot detection and analysis for the channels of a DataArray, Dataset or DataTree."""

    def __init__(self, data: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
        self._data: Any = data

    def detect(
        self,
        order: int | Iterable[int] = defaults.DEFAULT_ORDER,
        dim: str | None = None,
        false_alarm_rate: float = defaults.DEFAULT_FALSE_ALARM_RATE,
        min_jump: "Size | Mapping[int, Size] | None" = None,
        min_support: int = defaults.DEFAULT_MIN_SUPPORT,
        max_support: int = defaults.DEFAULT_MAX_SUPPORT,
        noise_sd: "Size | None" = None,
        compute: bool = True,
        *,
        min_severity: float | None = defaults.DEFAULT_MIN_SEVERITY,
    ) -> Any:
        """Find the instants at which the value or a derivative jumps.

        Parameters
        ----------
        order
            The orders to report, from 0 to 3: 0 is a step, 1 a kink, 2 a jump in curvature.
            Knots of other orders are still recognised, and left out.
        dim
            The time dimension; by default the only or the time-like one. All other dimensions
            and all numeric variables are channels.
        false_alarm_rate
            False knots allowed per sample and channel, all orders together.
        min_jump
            Leave out knots whose ``jump`` is smaller in size. One number, or one per order
            such as ``{0: 0.5, 1: 0.01}``. In place of a number, a quantity is converted to
            each channel's units, and a DataArray or Dataset gives one for each label or variable.
        min_support, max_support
            The fewest and the most samples on each side of a knot that its fit may use. An
            excursion shorter than ``min_support``, of up to 8 samples, counts as outliers.
        noise_sd
            The standard deviation of white noise, in place of the estimated noise. It may have
            units and labels, as ``min_jump`` may.
        compute
            If false, return a dask ``Delayed`` of the table.
        min_severity
            Leave out knots of lower ``severity``; 0 reports every significant knot. By default
            those are left out that are too small to see beside what the channel does nearby.

        Returns
        -------
        xarray.Dataset
            The knot table, sorted by channel and then time, with the channels' coordinates.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> ramp = xr.DataArray(np.maximum(np.arange(300) - 137.4, 0), dims="time")
        >>> knots = ramp.cn.detect()
        >>> round(knots["time"].item(), 3), knots["order"].item()
        (137.4, 1)
        """
        from cnflow.tiling.detection import detect, warn_of_short_channels

        options = defaults.DetectOptions.checked(
            order, false_alarm_rate, None, min_severity, min_support, max_support
        )
        table = detect(
            self._data, dim, options, compute=compute, min_jump=min_jump, noise_sd=noise_sd
        )
        if compute:
            warn_of_short_channels(table, options)
        return table

    def explain(self, times: Any, *, dim: str | None = None, **options: Any) -> xr.Dataset:
        """Measure the best knot near each of `times`, and say why it is or is not reported.

        Parameters
        ----------
        times
            One time or several, of the axis's kind. A date is UTC unless it has an offset.
        dim, **options
            As in `detect`.

        Returns
        -------
        xarray.Dataset
            A knot table with a row for each channel and time, sorted by both. ``asked`` is the
            given time, ``reported`` says whether ``detect(**options)`` has the knot, and
            ``reason`` says why not, and which option would bring it. `spline` and `phases` take
            the table, so it also puts knots where you want them.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> step = xr.DataArray(2.0 * (np.arange(300) > 100), dims="time")
        >>> step.cn.explain(103, min_jump=5)["reason"].item()
        'It is found, but its jump of 2 is below min_jump; a smaller min_jump would report it.'
        """
        from cnflow.tiling.explanation import explanations

        sizes = options.pop("min_jump", None), options.pop("noise_sd", None)
        checked = defaults.DetectOptions.checked(**options)
        return explanations(self._data, times, dim, checked, *sizes)

    def profile(
        self,
        order: int,
        support: int | tuple[int, int],
        degree: int | tuple[int, int] | None = None,
        noise_sd: "ArrayLike | None" = None,
        *,
        noise_correlation: float | Sequence[float] | None = None,
        dim: str | None = None,
    ) -> xr.Dataset:
        """The paper's coupled fit at each of the N - 1 points between samples.

        Parameters
        ----------
        order
            The derivative whose jump is measured, from 0 to 3.
        support, degree
            Samples and polynomial degree on each side: one value, or ``(left, right)``. The
            degree is at least the order, and by default equal to it.
        noise_sd
            One number, one per sample, or a DataArray on the data's dimensions. By default each
            window's residuals give it.
        noise_correlation
            The lag-1 correlation of AR(1) noise, or the correlations at lags 0, 1, 2 and so on.
        dim
            As in `detect`.

        Returns
        -------
        xarray.Dataset
            ``delta_t`` (left minus right), ``delta_t_sd``, ``approximation_error``,
            ``combined_error`` and ``extrapolation_error``; lazy if the data is. A Dataset's
            channels lie along ``channel``. Missing samples are left out of each fit, and the
            result is NaN where the window does not fit or too few samples remain.

        Examples
        --------
        >>> import xarray as xr
        >>> step = xr.DataArray([1, 1, 1, 4, 4, 4], dims="time")
        >>> step.cn.profile(order=0, support=2)["delta_t"].values.round(3).tolist()
        [nan, -1.5, -3.0, -1.5, nan]
        """
        from cnflow.analysis.profile import Settings, profile

        settings = Settings.checked(order, support, degree, noise_sd, noise_correlation)
        return profile(self._data, dim, settings)

    def peaks(
        self,
        order: int,
        support: int | tuple[int, int],
        degree: int | tuple[int, int] | None = None,
        noise_sd: "ArrayLike | None" = None,
        *,
        noise_correlation: float | Sequence[float] | None = None,
        dim: str | None = None,
        min_significance: float = 5.0,
    ) -> xr.Dataset:
        """The paper's rule: extrema of Δt that a peak of the extrapolation error confirms.

        Takes the arguments of `profile` and returns a knot table like that of `detect`, which
        is the better detector. Extrema under `min_significance` standard deviations are left
        out; the paper sets no threshold, and 0 gives its rule bare.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> vee = xr.DataArray(np.abs(np.arange(200) - 80.5), dims="time")
        >>> knots = vee.cn.peaks(order=1, support=20)
        >>> knots["time"].item(), round(knots["jump"].item(), 6)
        (80.5, 2.0)
        """
        from cnflow.analysis.peaks import peaks
        from cnflow.analysis.profile import Settings

        settings = Settings.checked(order, support, degree, noise_sd, noise_correlation)
        threshold = defaults.checked_number("min_significance", min_significance)
        return peaks(self._data, dim, settings, threshold)

    def spline(
        self,
        knots: xr.Dataset,
        degree: int | None = None,
        *,
        dim: str | None = None,
        tolerance: "Size | None" = None,
    ) -> Any:
        """The least-squares B-spline on knots or events, evaluated at the samples' times.

        At a knot of order n, derivative n and all above may jump. `degree` is by default the
        highest derivative that jumps in the channel, and at least 1. The result has the data's
        type and shape, and fills missing samples between the first and the last valid one.

        With a `tolerance`, smooth knots are added until no sample is further off than that, and
        the default degree is at least 3. It may have units and labels, as ``min_jump`` may.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> vee = xr.DataArray(np.abs(np.arange(200) - 80.5), dims="time")
        >>> fit = vee.cn.spline(vee.cn.detect())
        >>> bool(abs(fit - vee).max() < 1e-3)
        True
        """
        from cnflow.analysis.spline import spline

        return spline(self._data, knots, degree, dim, tolerance)

    def bspline(
        self,
        knots: xr.Dataset,
        degree: int | None = None,
        *,
        dim: str | None = None,
        tolerance: "Size | None" = None,
    ) -> "BSpline":
        """One channel's `spline` as a ``scipy.interpolate.BSpline``.

        Its argument is the time coordinate if that is a number, seconds if it is a duration,
        and seconds since the first sample if it is a datetime.
        """
        from cnflow.analysis.spline import bspline

        return bspline(self._data, knots, degree, dim, tolerance)

    def phases(self, knots: xr.Dataset, *, dim: str | None = None) -> xr.Dataset:
        """One row, on dimension ``phase``, for each stretch between a channel's knots.

        Gives ``start``, ``end``, ``duration``, ``samples``, ``mean``, the ``slope`` of a straight
        line with its ``slope_sd``, and the ``scatter`` about that line. Given events in place
        of knots, all channels of a machine have the same phases.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> vee = xr.DataArray(np.abs(np.arange(200) - 80.5), dims="time")
        >>> vee.cn.phases(vee.cn.detect())["slope"].values.round(3).tolist()
        [-1.0, 1.0]
        """
        from cnflow.analysis.phases import phases

        return phases(self._data, knots, dim)

    def assign_phases(self, table: xr.Dataset, *, dim: str | None = None) -> Any:
        """The data with a coordinate ``phase``: the number of knots or events before each sample.

        `table` holds knots or events. The variables of a Dataset share the coordinate, so their
        knots are first grouped into events.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> step = xr.DataArray(2.0 * (np.arange(300) > 100), dims="time")
        >>> step.cn.assign_phases(step.cn.detect()).groupby("phase").mean().values.tolist()
        [0.0, 2.0]
        """
        from cnflow.analysis.phase_coordinate import assign_phases

        return assign_phases(self._data, table, dim)

    def events(
        self,
        tolerance: "float | str | timedelta | np.timedelta64 | None" = None,
        *,
        by: str | Iterable[str] | None = None,
    ) -> xr.Dataset:
        """On a knot table: group the knots that coincide across a machine's channels.

        Each channel's usual delay is learned, and knots coincide if they agree once that is
        taken off. Or give a `tolerance`, which counts from an event's first knot: a number in
        the units of ``time_sd``, or a duration such as ``"5min"``. `by` names the labels that
        tell machines apart; by default ``machine``.

        Returns one row per event on dimension ``event``, and for each knot its ``event_index``
        and its channel's ``delay``.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> t = np.arange(200)
        >>> ds = xr.Dataset({"flow": ("time", 3.0 * (t > 104)), "valve": ("time", 1.0 * (t > 100))})
        >>> events = ds.cn.detect().cn.events(tolerance=10)
        >>> events["first_channel"].item(), round(events["lead"].item())
        ('valve', 4)
        """
        from cnflow.analysis.events import events

        return events(self._data, tolerance, by)

    def cycles(
        self,
        starts: "ArrayLike | str | None" = None,
        *,
        channel: str | None = None,
        dim: str | None = None,
    ) -> xr.Dataset:
        """Cut a repeating machine's signals into cycles, and describe each by named features.

        Parameters
        ----------
        starts
            The times at which cycles begin, or the name of a counter or state channel. By
            default they are found.
        channel
            The channel to find them in; by default the clearest. All channels are described.
        dim
            As in `detect`.

        Returns
        -------
        xarray.Dataset
            The cycle table: ``start``, ``duration``, ``recipe``, ``oddness``, ``odd`` and
            ``odd_feature`` on ``cycle``, and ``value`` on ``cycle`` and ``feature``. Each further
            recipe has features of its own, which are NaN in other cycles.
            Where nothing repeats it has no
            rows, and a warning and its attribute ``status`` say so.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> on = xr.DataArray(1.0 * (np.arange(1000) % 100 >= 60), dims="time", name="pump")
        >>> cycles = on.cn.cycles()
        >>> running = cycles["value"].sel(feature="pump: hold 1, duration")
        >>> cycles.sizes["cycle"], round(running.median().item())
        (10, 40)
        """
        from cnflow.analysis.cycles import cycles

        return cycles(self._data, starts, channel, dim)

    def windows(
        self, every: "float | str | timedelta | None" = None, *, dim: str | None = None
    ) -> xr.Dataset:
        """Describe each channel in windows of the clock, or in the record's snapshots.

        Parameters
        ----------
        every
            The length of a window: a duration such as ``"1h"``, or a number in seconds or in the
            units of a numeric axis. By default a round length that gives up to 4,096 windows.
        dim
            As in `detect`.

        Returns
        -------
        xarray.Dataset
            The window table: ``start`` and ``duration`` on ``window``, and ``value`` on ``window``
            and ``feature``. Each channel has a ``mean`` and a ``scatter``, and a waveform also a
            ``peak``, a ``kurtosis`` and four bands.

        Examples
        --------
        >>> import xarray as xr
        >>> flow = xr.DataArray([1, 3, 10, 14], dims="time", name="flow")
        >>> flow.cn.windows(2)["value"].sel(feature="flow: mean").values.tolist()
        [2.0, 12.0]
        """
        from cnflow.condition.windows import windows

        return windows(self._data, every, dim)

    def drift(
        self,
        limits: Mapping[str, float | str] | None = None,
        *,
        given: str | Iterable[str] | None = None,
        every: "float | str | timedelta | None" = None,
        dim: str | None = None,
    ) -> xr.Dataset:
        """On a recording, or its windows or cycles: what has changed, since when and how fast.

        Parameters
        ----------
        limits
            Values by the name or pattern of a feature. Text such as ``">38"`` gives the side too.
        given
            Channels such as the load or the speed, against which the others are judged.
        every, dim
            For a recording, as in `windows`.

        Returns
        -------
        xarray.Dataset
            The drift table. It has a row on ``drift`` for each cause, the active and most severe
            first, and a row on ``limit`` that says when each limit will be reached.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> noise = np.random.default_rng(0).normal(size=500)
        >>> heat = xr.DataArray(60 + 8 * (np.arange(500) >= 300) + noise, dims="time", name="heat")
        >>> drift = heat.cn.drift()
        >>> drift["feature_name"].item(), drift["onset"].item(), round(drift["change"].item())
        ('heat: mean', 300.0, 8)
        """
        from cnflow.condition.drift import drift

        return drift(self._data, limits, given, every, dim)

    def to_dataframe(self) -> "pd.DataFrame":
        """On a table: one row per knot, cycle, window, drift, finding, phase or event.

        Dates are in the input's zone where that is known. Each feature of a cycle is a column.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> t = np.arange(200)
        >>> ds = xr.Dataset({"flow": ("time", 3.0 * (t > 104)), "valve": ("time", 1.0 * (t > 100))})
        >>> ds.cn.detect().cn.to_dataframe()["channel_name"].tolist()
        ['flow', 'valve']
        """
        from cnflow.results.export import to_dataframe

        return to_dataframe(self._data)

    def plot(
        self,
        knots: xr.Dataset | None = None,
        *,
        spline: bool = False,
        profile: bool | xr.Dataset = False,
        ax: Any = None,
        dim: str | None = None,
        figsize: tuple[float, float] | None = None,
        feature: str | Iterable[str] | None = None,
        **line_style: Any,
    ) -> Any:
        """Draw each channel in a panel, with its knots and the 95 % intervals of their times.

        On a cycle table, overlay each channel's cycles with their roles named, and draw the
        feature with the most severe drift over time. On a window table, draw the channels' means;
        and on a drift table, each finding with its course, onset and limit.

        Parameters
        ----------
        knots
            A table of knots, or of events, whose phases are then shaded; by default that of
            ``detect()``.
        spline
            Also draw the `spline` on those knots.
        profile
            Add the paper's Δt and error panels under each channel: a result of `profile`, or
            True for the order and support of the channel's most severe knot.
        ax
            Matplotlib axes to draw in, one for each panel.
        dim
            As in `detect`.
        feature
            On a table of cycles or windows: draw only the features of these names or patterns.
        figsize, **line_style
            For the new figure, and for the signal's line.

        Returns
        -------
        matplotlib.axes.Axes, or an array of them if there are several panels
        """
        from cnflow.display.cycle_plots import plot_cycles
        from cnflow.display.plot import plot
        from cnflow.results.kinds import kind_of

        if feature is not None or kind_of(self._data) != "knots":
            return plot_cycles(self._data, feature, ax, figsize, line_style)
        knots = self.detect(dim=dim) if knots is None else knots
        return plot(self._data, knots, spline, profile, ax, dim, figsize, line_style)
