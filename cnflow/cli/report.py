"""``cnflow report``: one HTML page about stored knots."""

from pathlib import Path
from typing import Any

import click

from cnflow.cli.outputs import check_output
from cnflow.errors import OptionError
from cnflow.report import REPORT_SUFFIXES


@click.command()
@click.argument("results", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="The .html file to write.",
)
@click.option("--machine", multiple=True, metavar="GLOB", help="Only these machines. Repeatable.")
@click.option("--channel", multiple=True, metavar="GLOB", help="Only these channels. Repeatable.")
@click.option("--start", metavar="TIME", help="Only knots from this time on.")
@click.option("--end", metavar="TIME", help="Only knots before this time.")
@click.option(
    "--recording",
    multiple=True,
    metavar="FILE",
    help="The recording for the close-ups, if it has moved since it was analysed. Repeatable.",
)
def report(results: Path, output: Path, recording: tuple[str, ...], **selection: Any) -> None:
    """Write a self-contained page about a knot table or a plant's results folder."""
    check_output(output, REPORT_SUFFIXES, [results] if results.is_file() else [])

    from cnflow.readers import open_recording
    from cnflow.report import write_report
    from cnflow.report.recordings import reading_options, reopened
    from cnflow.results import open_knots

    knots = open_knots(results, **{key: value for key, value in selection.items() if value})
    signals: Any = reopened(knots, [results.parent])
    if recording:
        if len(set(knots["machine"].values if "machine" in knots else [])) > 1:
            raise OptionError("--recording belongs to one machine; choose it with --machine")
        signals = open_recording(list(recording), **reading_options(knots))
    write_report(knots, output, recordings=signals)
    click.echo(f"Wrote {output}")
