"""``cnflow view``: zoom into signals and their knots, in a browser."""

import time
from contextlib import suppress
from typing import Any

import click

from cnflow.cli.reading import read_options
from cnflow.cli.report import recording_option, results_options


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE_OR_RESULTS...")
@results_options
@recording_option
@click.option("--port", default=0, metavar="N", help="On 127.0.0.1; by default a free one.")
@read_options
def view(
    files: tuple[str, ...],
    recording: tuple[str, ...],
    port: int,
    read: dict[str, Any],
    **selection: Any,
) -> None:
    """Show a plant's results, a recording, or a file of knots, cycles or drift in a browser."""
    from cnflow.display.subject import Subject
    from cnflow.view.server import View
    from cnflow.view.sources import subject_of_files

    def subject() -> Subject:
        click.echo("Opening. A recording is detected first, which may take a while.", err=True)
        chosen = {key: value for key, value in selection.items() if value}
        return subject_of_files(files, read, recording, chosen)

    with View(subject, port) as served, suppress(KeyboardInterrupt):
        click.echo(f"Open {served.url} in a browser. Ctrl-C stops the view.")
        while True:
            time.sleep(3600)
