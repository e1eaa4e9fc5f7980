"""The ``.cn`` accessor: labels in, labels out.

This module is imported the moment xarray is, possibly from inside another cnflow module, so
each method imports what it needs when it is called.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from cnflow import options as defaults


@xr.register_dataarray_accessor("cn")
@xr.register_dataset_accessor("cn")
class KnotAccessor:
    """Knot detection and analysis for the channels of a DataArray or Dataset."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def detect(
        self,
        order: int | Iterable[int] = defaults.DEFAULT_ORDER,
        dim: str | None = None,
        false_alarm_rate: float = defaults.DEFAULT_FALSE_ALARM_RATE,
        min_jump: float | Mapping[int, float] | None = None,
        min_support: int = defaults.DEFAULT_MIN_SUPPORT,
        max_support: int = defaults.DEFAULT_MAX_SUPPORT,
        noise_sd: float | None = None,
        compute: bool = True,
        *,
        min_severity: float = defaults.DEFAULT_MIN_SEVERITY,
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
            such as ``{0: 0.5, 1: 0.01}``.
        min_support, max_support
            The fewest and the most samples on each side of a knot that its fit may use.
        noise_sd
            The standard deviation of white noise, in place of the estimated noise.
        compute
            If false, return a dask ``Delayed`` of the table.
        min_severity
            Leave out knots that are too small to see beside what the channel does nearby.
            0 reports every significant knot.

        Returns
        -------
        xarray.Dataset
            The knot table, sorted by channel and then time.

        Examples
        --------
        >>> import numpy as np, xarray as xr
        >>> ramp = xr.DataArray(np.maximum(np.arange(300) - 137.4, 0), dims="time")
        >>> knots = ramp.cn.detect()
        >>> round(knots["time"].item(), 3), knots["order"].item()
        (137.4, 1)
        """
        from cnflow.detection import detect

        options = defaults.DetectOptions.checked(
            order, false_alarm_rate, min_jump, min_severity, min_support, max_support, noise_sd
        )
        return detect(self._data, dim, options, compute=compute)
