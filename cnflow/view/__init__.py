"""Findings, and signals with their knots to zoom into, in a browser or a notebook."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cnflow.view.server import View


def open_view(source: Any, *, recordings: Any = None, port: int = 0) -> "View":
    """Serve a view of findings, signals and knots, to this machine alone. It needs the view extra.

    Parameters
    ----------
    source
        A table of knots, cycles, windows or drift; data; or the path of one of these, or of a
        plant's results. Data is first detected, with default options.
    recordings
        The signals of a table, as for `write_report`.
    port
        On 127.0.0.1; by default a free one.

    Returns
    -------
    View
        It shows itself in a notebook. Its ``url`` holds the token, and it serves until ``close()``,
        the end of a ``with`` block or the end of the program.
    """
    from cnflow.view.server import View
    from cnflow.view.sources import subject_of_source

    return View(lambda: subject_of_source(source, recordings), port)
