"""Open recordings of any supported format as lazy xarray Datasets."""

from typing import TYPE_CHECKING, Any

from cnflow.readers.locate.files import Source
from cnflow.readers.options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def open_recording(source: "Source | pd.DataFrame | pd.Series", **options: Any) -> "xr.Dataset":
    """Open one or several files as one lazy record.

    Parameters
    ----------
    source
        A path, a folder, a glob, a URL, or a list of them. The format is told by content.
        Or a DataFrame, a Series or a NumPy array, which is read like a table in a file.
    **options
        Overrides for what is otherwise guessed; docs/inputs.md explains each.

        - Time: ``time``, ``timezone``, ``rate``, ``date_order``, ``time_format``,
          ``time_unit``, ``clock_steps``, ``overlap``.
        - Layout: ``file_format``, ``encoding``, ``delimiter``, ``decimal``, ``header_row``,
          ``units_row``, ``data_row``, ``sheet``; in a database, ``table`` or ``query``.
        - Values: ``tag``, ``value``, ``quality``, ``good_quality``, ``missing``, ``units``.

    Returns
    -------
    xarray.Dataset
        One dask-backed variable per channel, with its units in ``attrs["units"]``. Channels
        sampled at different times have different time dimensions. ``attrs["cnflow_notes"]``
        is a JSON list of what was guessed, skipped or repaired.

    Raises
    ------
    InputError
        A file is missing, damaged or ambiguous; the message names the option that settles it.
    OptionError
        An option is wrong.
    """
    # Only now, since the command line imports this module early.
    from numpy import ndarray
    from pandas import DataFrame, Series

    from cnflow.readers.opening import open_files

    if isinstance(source, DataFrame | Series) or (
        isinstance(source, ndarray) and source.dtype.kind in "fiubc"
    ):
        from cnflow.readers.frames import open_frame

        return open_frame(source, ReadOptions.checked(options))
    return open_files(source, ReadOptions.checked(options))
