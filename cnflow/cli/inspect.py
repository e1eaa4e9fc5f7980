"""``cnflow inspect``: how a recording was understood."""

import json
from typing import Any

import click

from cnflow.cli.reading import read_options
from cnflow.cli.terminal import aligned, show

_TEXT_COLUMNS = 2  # name and units stand left, the numbers right


@click.command()
@click.argument("files", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@read_options
def inspect(files: tuple[str, ...], as_json: bool, read: dict[str, Any]) -> None:
    """Show the channels, units and times found in FILES, and what was guessed."""
    from cnflow.readers import open_recording
    from cnflow.readers.summary import summarise

    recording = open_recording(list(files), **read)
    summary = summarise(recording)
    if as_json:
        click.echo(json.dumps(summary, indent=2))
        return
    keys = ("name", "units", "samples", "missing", "start", "end", "first", "last")
    rows = [list(keys), *([_cell(each[key]) for key in keys] for each in summary["channels"])]
    show(aligned(rows, _TEXT_COLUMNS))
    if summary["notes"]:
        show(["", "Guessed, skipped or repaired:", *(f"- {note}" for note in summary["notes"])])


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.8g}" if isinstance(value, float) else str(value)
