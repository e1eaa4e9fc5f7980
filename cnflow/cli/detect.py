"""``cnflow detect``: one recording in, one knot table out."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import click

from cnflow import options as defaults
from cnflow.cli.outputs import PLACE, TABLE_SUFFIXES, open_inputs, write_table
from cnflow.cli.reading import read_options, reading_attributes
from cnflow.cli.terminal import show
from cnflow.errors import OptionError
from cnflow.report import REPORT_SUFFIXES
from cnflow.storage.paths import Place


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "-o",
    "--output",
    type=PLACE,
    help="The knot table: a .nc, .csv or .parquet file. Without it, only a summary is printed.",
)
@click.option("--report", type=PLACE, help="Also write this HTML report.")
@click.option(
    "--channel",
    "patterns",
    multiple=True,
    metavar="GLOB",
    help="Analyse only channels with this name or pattern. Repeatable.",
)
@click.option(
    "--order",
    multiple=True,
    type=int,
    default=defaults.DEFAULT_ORDER,
    show_default=True,
    metavar="N",
    help="Report 0 steps, 1 kinks, 2 jumps in curvature, 3 jumps in jerk. Repeatable.",
)
@click.option(
    "--min-jump",
    multiple=True,
    metavar="[N=]SIZE",
    help="Leave out smaller jumps; N=SIZE applies to order N alone. Repeatable.",
)
@click.option(
    "--min-severity",
    type=float,
    default=defaults.DEFAULT_MIN_SEVERITY,
    help="Leave out less severe knots; 0 keeps all. By default, those too small to see.",
)
@click.option(
    "--false-alarm-rate",
    default=defaults.DEFAULT_FALSE_ALARM_RATE,
    show_default=True,
    help="False knots allowed per sample and channel.",
)
@click.option(
    "--min-support",
    default=defaults.DEFAULT_MIN_SUPPORT,
    show_default=True,
    help="The fewest samples on each side of a knot.",
)
@click.option(
    "--max-support",
    default=defaults.DEFAULT_MAX_SUPPORT,
    show_default=True,
    help="The most samples on each side of a knot.",
)
@click.option("--noise-sd", type=float, help="White noise of this size, in place of the estimate.")
@click.option("--dim", metavar="NAME", help="The time dimension, where an array has several.")
@click.option(
    "--explain",
    "asked",
    multiple=True,
    metavar="TIME",
    help="Also say why a knot near this time is or is not reported. Repeatable.",
)
@read_options
def detect(
    files: tuple[str, ...],
    output: Place | None,
    report: Place | None,
    patterns: tuple[str, ...],
    dim: str | None,
    min_jump: tuple[str, ...],
    asked: tuple[str, ...],
    read: dict[str, Any],
    **options: Any,
) -> None:
    """Find the knots in a recording. Several files, or a pattern, form one record."""
    options["min_jump"] = _parse_min_jump(min_jump)
    checked = defaults.DetectOptions.checked(**options)

    _import_machinery()
    from cnflow.channels.groups import with_channels
    from cnflow.cli.summary import explained, summary
    from cnflow.results.selection import select
    from cnflow.tiling.detection import detect as detect_knots

    with _progress_bar():
        recording = open_inputs(files, read, [(output, TABLE_SUFFIXES), (report, REPORT_SUFFIXES)])
        chosen = with_channels(recording, patterns or None, dim)
        answers = chosen.cn.explain(asked, dim=dim, **options) if asked else None
        knots = detect_knots(chosen, dim, checked)
    if patterns:  # which may mean only some channels of an array
        knots = select(knots, None, patterns, None, None)
    knots.attrs |= reading_attributes(read, dim)
    knots.attrs["cnflow_notes"] = recording.attrs.get("cnflow_notes", "[]")  # for a later report
    write_table(knots, output)
    show(summary(knots))
    if answers is not None:
        show(explained(select(answers, None, patterns or None, None, None)))
    if output is not None:
        click.echo(f"Wrote {output}")
    if report is not None:
        from cnflow.report import write_report

        write_report(knots, report, recordings=lambda machine, time: chosen)
        click.echo(f"Wrote {report}")


def _import_machinery() -> None:
    """Imports make many objects and no garbage. Searching them would add a fifth to a short run."""
    if "cnflow.tiling.detection" in sys.modules:
        return
    gc.disable()
    try:
        import_module("cnflow.readers.opening")
        import_module("cnflow.tiling.detection")
    finally:
        gc.freeze()
        gc.enable()


def _parse_min_jump(flags: tuple[str, ...]) -> dict[int, float]:
    """A size for one order wins over a size for all, wherever it stands."""
    sizes: dict[int, float] = {}
    for flag in sorted(flags, key=lambda flag: "=" in flag):
        order, _, size = flag.rpartition("=")
        try:
            orders = [int(order)] if order else range(defaults.MAX_ORDER + 1)
            sizes |= dict.fromkeys(orders, float(size))
        except ValueError:
            raise OptionError(
                f"--min-jump is {flag!r}; give a size such as 0.2, or 1=0.2 for order 1 alone"
            ) from None
    return sizes


@contextmanager
def _progress_bar() -> Iterator[None]:
    """Follow dask's tasks on the terminal; silent in a log or a pipe."""
    if not sys.stderr.isatty():
        yield
        return
    from dask.callbacks import Callback
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        bar = progress.add_task("Reading", total=None)

        def start(graph: Any, state: dict[str, Any]) -> None:
            tasks = len(state["ready"]) + len(state["waiting"])
            progress.reset(bar, total=tasks, description="Working")

        with Callback(start_state=start, posttask=lambda *_: progress.advance(bar)):
            yield
