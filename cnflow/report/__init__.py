"""Knots for people to look at: plots, and the HTML report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cnflow.storage.paths import Given

if TYPE_CHECKING:
    import xarray as xr

    from cnflow.display.recordings import Recordings

REPORT_SUFFIXES = (".html", ".htm")


def write_report(
    knots: "xr.Dataset",
    path: Given,
    *,
    recordings: "Recordings | xr.Dataset | xr.DataArray | None" = None,
    cycles: "xr.Dataset | Sequence[xr.Dataset]" = (),
) -> None:
    """Write one HTML page about a knot table. The page needs no network and no other file.

    Parameters
    ----------
    knots
        A table from ``cn.detect``, ``cn.peaks`` or `open_knots`; or a cycle table.
    path
        The file to write; it appears whole or not at all.
    recordings
        The signals to draw: the data that the knots were found in, or a function of a machine
        (None outside a plant) and a time that returns a Dataset with the samples round that
        time, or None. By default the files that the table names are opened again. Without
        signals the report shows the knots alone.
    cycles
        A cycle table, or one for each machine. Their drifts then open the report.
    """
    from cnflow.display.recordings import as_function
    from cnflow.report.page import render, render_cycles
    from cnflow.results.kinds import kind_of
    from cnflow.storage.atomic import replacing

    if kind_of(knots) == "cycles":
        page = render_cycles(knots)
    else:
        tables = cycles if isinstance(cycles, Sequence) else [cycles]
        page = render(knots, as_function(recordings, knots), tables)
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
