"""``cnflow.detect``: the accessor's method, for data that is not xarray's yet."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cnflow.errors import OptionError
from cnflow.readers import open_recording


def detect(data: Any, *, time: Any = None, **options: Any) -> Any:
    """Find the knots in a DataFrame, a Series, a NumPy array or an xarray object.

    Parameters
    ----------
    data
        Each column of numbers is a channel. In an array, time runs along the longer axis.
    time
        The name of the time column or dimension, or a time for each sample. By default the index
        or a column is found as in a file; with neither, samples are counted.
    **options
        Those of ``cn.detect``.

    Examples
    --------
    >>> import pandas as pd
    >>> clock = pd.date_range("2024-03-01", periods=200, freq="min", tz="Europe/Oslo")
    >>> frame = pd.DataFrame({"flow": [0] * 120 + [3] * 80, "shift": "night"}, clock)
    >>> str(detect(frame).cn.to_dataframe()["time"].item())
    '2024-03-01 01:59:30+01:00'
    """
    is_name = time is None or isinstance(time, str)
    if isinstance(data, xr.DataArray | xr.Dataset | xr.DataTree):
        if not is_name or (time and "dim" in options):
            raise OptionError("for xarray data, time is the name of a dimension, in place of dim")
        return data.cn.detect(**options | ({"dim": time} if time else {}))
    if isinstance(data, list | tuple) and np.asarray(data).dtype.kind in "fiub":
        data = np.asarray(data)
    if not is_name:
        data, time = _indexed(data, time), None
    return open_recording(data, **({"time": time} if time else {})).cn.detect(**options)


def _indexed(data: Any, times: Any) -> pd.DataFrame:
    if isinstance(data, np.ndarray) and data.ndim == 2 and len(data) != np.size(times):
        data = data.T
    if np.ndim(times) != 1 or len(times) != len(data):
        raise OptionError(
            f"time must be a column's name, or one time for each of {len(data):,} rows"
        )
    return pd.DataFrame(data).set_axis(pd.Index(times, name="time"))
