"""``cnflow report`` and ``export``: stored results as an HTML page, or as one table."""

from collections.abc import Callable
from typing import Any

import click

from cnflow.cli.outputs import PLACE, TABLE_SUFFIXES, check_output, write_table
from cnflow.report import REPORT_SUFFIXES
from cnflow.storage.paths import Place

_RESULTS_OPTIONS = [
    click.option(
        "--machine", multiple=True, metavar="GLOB", help="Only these machines. Repeatable."
    ),
    click.option(
        "--channel", multiple=True, metavar="GLOB", help="Only these channels. Repeatable."
    ),
    click.option("--start", metavar="TIME", help="Only knots from this time on."),
    click.option("--end", metavar="TIME", help="Only knots before this time."),
]
recording_option = click.option(
    "--recording",
    multiple=True,
    metavar="FILE",
    help="The recording, if it has moved since it was analysed. Repeatable.",
)


def results_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags that choose among stored knots."""
    for option in reversed(_RESULTS_OPTIONS):
        command = option(command)
    return command


@click.command()
@click.argument("results", type=PLACE)
@click.option(
    "-o",
    "--output",
    required=True,
    type=PLACE,
    help="The .html file to write.",
)
@results_options
@recording_option
def report(results: Place, output: Place, recording: tuple[str, ...], **selection: Any) -> None:
    """Write a self-contained page about a plant's results, or a file of knots, cycles or drift."""
    check_output(output, REPORT_SUFFIXES, [results] if results.suffix == output.suffix else [])

    from cnflow.display.subject import stored_subject
    from cnflow.report.page import page_of, save
    from cnflow.results.excerpt import REPORTED_KNOTS

    chosen = {key: value for key, value in selection.items() if value}
    save(page_of(stored_subject(results, recording, chosen, REPORTED_KNOTS)), output)
    click.echo(f"Wrote {output}")


@click.command()
@click.argument("results", type=PLACE)
@click.option("-o", "--output", required=True, type=PLACE, help="A .parquet, .csv or .nc file.")
@results_options
def export(results: Place, output: Place, **selection: Any) -> None:
    """Write the knots of a knot table or of a plant's results folder as one table."""
    check_output(output, TABLE_SUFFIXES, [results] if output.suffix.lower() == ".nc" else [])

    from cnflow.results import open_knots

    write_table(open_knots(results, **{k: v for k, v in selection.items() if v}), output)
    click.echo(f"Wrote {output}")
