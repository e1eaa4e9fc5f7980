"""``cnflow cycles``: a repeating machine's cycles, and what in them is changing."""

import json
import warnings
from pathlib import Path
from typing import Any

import click

from cnflow.cli.drift import given_option, limit_option, parsed_limit
from cnflow.cli.outputs import PLACE, TABLE_SUFFIXES, is_within, open_inputs, write_table
from cnflow.cli.reading import read_options, reading_attributes
from cnflow.cli.terminal import show
from cnflow.errors import OptionError
from cnflow.report import REPORT_SUFFIXES
from cnflow.storage.paths import Place

_BESIDE_THE_TABLE = "*"


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("-o", "--output", type=PLACE, help="The cycle table: a .nc, .csv or .parquet file.")
@click.option("--drift", type=PLACE, help="Also write the drift table.")
@click.option(
    "--report",
    type=PLACE,
    is_flag=False,
    flag_value=_BESIDE_THE_TABLE,
    help="Also write this HTML report; with no name, one named as the output.",
)
@click.option("--channel", metavar="NAME", help="Find the cycles in this one; else the clearest.")
@click.option("--starts", metavar="NAME", help="A counter or state channel that tells the cycles.")
@given_option
@limit_option
@click.option("--dim", metavar="NAME", help="The time dimension, where an array has several.")
@read_options
def cycles(
    files: tuple[str, ...],
    output: Place | None,
    drift: Place | None,
    report: Place | None,
    given: tuple[str, ...],
    limit: tuple[str, ...],
    read: dict[str, Any],
    **options: Any,
) -> None:
    """Find a machine's cycles, and say which part of them is changing, and since when."""
    if report == Path(_BESIDE_THE_TABLE):
        report = (output or Path("cycles")).with_suffix(".html")
    if output and drift and is_within(output, drift):
        raise OptionError(f"{output} cannot hold both the cycles and the drift; name another")
    limits = dict(map(parsed_limit, limit))
    outputs = [(output, TABLE_SUFFIXES), (drift, TABLE_SUFFIXES), (report, REPORT_SUFFIXES)]
    recording = open_inputs(files, read, outputs)

    from cnflow.display.cycle_words import overview, verdict
    from cnflow.display.drift_words import bygones, findings
    from cnflow.report import write_report
    from cnflow.results.features import GIVEN, LIMITS

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the overview says it
        table = recording.cn.cycles(**options)
        table.attrs |= {LIMITS: json.dumps(limits), GIVEN: json.dumps(given or None)}
        table.attrs |= reading_attributes(read, options["dim"])
        write_table(table, output)  # before a mistyped limit can stop the work
        drifts = table.cn.drift()
    show(f"Note: {note}" for note in json.loads(recording.attrs["cnflow_notes"]))
    show([*overview(table), *verdict(table, drifts), *findings(drifts), *bygones(drifts)])
    write_table(drifts, drift)
    if report is not None:
        write_report(table, report, recordings=recording)
    show(f"Wrote {path}" for path, _ in outputs if path)
