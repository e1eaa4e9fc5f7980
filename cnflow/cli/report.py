"""``cnflow report``: one HTML page about stored knots."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from cnflow.cli.outputs import check_output
from cnflow.report import REPORT_SUFFIXES

_RESULTS_OPTIONS = [
    click.option(
        "--machine", multiple=True, metavar="GLOB", help="Only these machines. Repeatable."
    ),
    click.option(
        "--channel", multiple=True, metavar="GLOB", help="Only these channels. Repeatable."
    ),
    click.option("--start", metavar="TIME", help="Only knots from this time on."),
    click.option("--end", metavar="TIME", help="Only knots before this time."),
    click.option(
        "--recording",
        multiple=True,
        metavar="FILE",
        help="The recording, if it has moved since it was analysed. Repeatable.",
    ),
]


def results_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags that choose among stored knots, and name their recording."""
    for option in reversed(_RESULTS_OPTIONS):
        command = option(command)
    return command


@click.command()
@click.argument("results", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="The .html file to write.",
)
@results_options
def report(results: Path, output: Path, recording: tuple[str, ...], **selection: Any) -> None:
    """Write a self-contained page about a knot table or a plant's results folder."""
    check_output(output, REPORT_SUFFIXES, [results] if results.is_file() else [])

    from cnflow.report import write_report
    from cnflow.report.recordings import recordings_of
    from cnflow.results import open_knots
    from cnflow.results.stored_cycles import plant_cycles

    chosen = {key: value for key, value in selection.items() if value}
    knots = open_knots(results, **chosen)
    cycles = plant_cycles(results, *(chosen.get(key) for key in ("machine", "start", "end")))
    write_report(knots, output, recordings=recordings_of(knots, results, recording), cycles=cycles)
    click.echo(f"Wrote {output}")
