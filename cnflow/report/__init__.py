"""The HTML report: findings, signals and knots on one page."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cnflow.storage.paths import Given

if TYPE_CHECKING:
    import xarray as xr

    from cnflow.display.recordings import Recordings

REPORT_SUFFIXES = (".html", ".htm")


def write_report(
    knots: "xr.Dataset | Given",
    path: Given,
    *,
    recordings: "Recordings | xr.Dataset | xr.DataArray | None" = None,
    cycles: "xr.Dataset | Sequence[xr.Dataset]" = (),
) -> None:
    """Write one HTML page about findings and knots. The page needs no network and no other file.

    Parameters
    ----------
    knots
        A table from ``cn.detect``, ``cn.peaks`` or `open_knots`; a table of cycles, windows or
        drift; or the path of such a table, or of a plant's results.
    path
        The file to write; it appears whole or not at all.
    recordings
        The signals to draw: the data that the knots were found in, or a function of a machine
        (None outside a plant) and a time that returns a Dataset with the samples round that
        time, or None. By default the files that the table names are opened again. Without
        signals the report shows the knots alone.
    cycles
        A table of cycles, windows or drift, or one for each machine. Their findings then open the
        report.
    """
    from cnflow.display.subject import subject_of
    from cnflow.report.page import page_of, save
    from cnflow.results.excerpt import REPORTED_KNOTS

    tables = cycles if isinstance(cycles, Sequence) else [cycles]
    save(page_of(subject_of(knots, recordings, tables, REPORTED_KNOTS)), path)
