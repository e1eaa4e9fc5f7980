"""``cnflow drift``: what has changed in a recording, and since when."""

import json
import re
import warnings
from contextlib import suppress
from typing import Any

import click

from cnflow.cli.outputs import PLACE, TABLE_SUFFIXES, open_inputs, write_table
from cnflow.cli.reading import read_options, reading_attributes
from cnflow.cli.terminal import show
from cnflow.errors import InputError, OptionError
from cnflow.storage.paths import Place

limit_option = click.option(
    "--limit",
    multiple=True,
    metavar="FEATURE=VALUE",
    help="Say when this feature will reach this value; > or < in place of = gives the side.",
)
given_option = click.option(
    "--given",
    multiple=True,
    metavar="NAME",
    help="A channel such as the load, against which the others are judged. Repeatable.",
)


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("-o", "--output", type=PLACE, help="The drift table: a .nc, .csv or .parquet file.")
@given_option
@limit_option
@click.option("--every", metavar="LENGTH", help="The length of a window, such as 1h.")
@click.option("--dim", metavar="NAME", help="The time dimension, where an array has several.")
@read_options
def drift(
    files: tuple[str, ...],
    output: Place | None,
    given: tuple[str, ...],
    limit: tuple[str, ...],
    read: dict[str, Any],
    **options: Any,
) -> None:
    """Say which channels of a recording have changed, since when, and how long is left."""
    limits = dict(map(parsed_limit, limit))
    recording = open_inputs(files, read, [(output, TABLE_SUFFIXES)])

    from cnflow.display.drift_words import bygones, findings

    with suppress(TypeError, ValueError):
        options["every"] = float(options["every"])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # its status says it
        table = recording.cn.drift(limits, given=given or None, **options)
    show(f"Note: {note}" for note in json.loads(recording.attrs["cnflow_notes"]))
    if not table.attrs["cnflow_judged"] and not table.sizes["drift"]:
        raise InputError(table.attrs["status"])
    show([f"{table.attrs['status']}.", *findings(table), *bygones(table)])
    write_table(table.assign_attrs(reading_attributes(read, options["dim"])), output)
    show([f"Wrote {output}"] * bool(output))


def parsed_limit(flag: str) -> tuple[str, float | str]:
    if match := re.fullmatch(r"(.+?)\s*(=|[<>]=?)([^<>=]+)", flag):
        with suppress(ValueError):
            value = float(match[3])
            return match[1], value if match[2] == "=" else f"{match[2]}{value}"
    raise OptionError(
        f'--limit is {flag!r}; give a feature and a value, as in "flow: rise 1, duration=2.5"'
    )
