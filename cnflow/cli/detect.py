"""``cnflow detect``: one recording in, one knot table out."""

import gc
import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from fnmatch import fnmatchcase
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cnflow import options as defaults
from cnflow.cli.outputs import REPORT_SUFFIXES, check_output
from cnflow.cli.reading import read_options
from cnflow.errors import OptionError

if TYPE_CHECKING:
    import xarray as xr

_KNOTS_SHOWN = 10
_NAMES_SHOWN = 8


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="The knot table: a .nc, .csv or .parquet file.",
)
@click.option("--report", type=click.Path(path_type=Path), help="Also write this HTML report.")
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
@read_options
def detect(
    files: tuple[str, ...],
    output: Path,
    report: Path | None,
    patterns: tuple[str, ...],
    dim: str | None,
    min_jump: tuple[str, ...],
    read: dict[str, Any],
    **options: Any,
) -> None:
    """Find the knots in a recording. Several files, or a pattern, form one record."""
    from cnflow.readers.files import expand

    options["min_jump"] = _parse_min_jump(min_jump)
    defaults.DetectOptions.checked(**options)
    paths = expand(list(files))
    check_output(output, (".nc", ".csv", ".parquet"), paths)
    if report is not None:
        check_output(report, REPORT_SUFFIXES, paths)

    _import_machinery()
    from cnflow.readers import open_recording

    with _progress_bar():
        recording = open_recording(paths, **read)
        chosen = _choose_channels(recording, patterns)
        knots = chosen.cn.detect(dim=dim, **options)
    # With these, a later report can read the recording the same way and repeat the notes.
    knots.attrs["cnflow_read_options"] = json.dumps(read)
    knots.attrs["cnflow_notes"] = recording.attrs.get("cnflow_notes", "[]")
    if dim is not None:
        knots.attrs["cnflow_dim"] = dim
    if output.suffix.lower() == ".nc":
        from cnflow.store import write_knots

        write_knots(knots, output)
    else:
        from cnflow.export import export_knots

        export_knots(knots, output)
    for line in _summary(knots):
        # Names come from files, and must not be able to steer the terminal.
        click.echo("".join(letter if letter.isprintable() else " " for letter in line))
    click.echo(f"Wrote {output}")
    if report is not None:
        from cnflow.report import write_report

        write_report(knots, report, recordings=lambda machine, time: chosen)
        click.echo(f"Wrote {report}")


def _import_machinery() -> None:
    """Imports make many objects and no garbage. Searching them would add a fifth to a short run."""
    if "cnflow.detection" in sys.modules:
        return
    gc.disable()
    try:
        import_module("cnflow.readers.opening")
        import_module("cnflow.detection")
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


def _choose_channels(recording: "xr.Dataset", patterns: tuple[str, ...]) -> "xr.Dataset":
    names = [str(name) for name in recording.data_vars]
    chosen: set[str] = set()
    for pattern in patterns:
        # Brackets are common in names, as in "Current [A]", so they are tried literally first.
        literal = pattern.replace("[", "[[]")
        matches = (
            [name for name in names if name == pattern]
            or [name for name in names if fnmatchcase(name, literal)]
            or [name for name in names if fnmatchcase(name, pattern)]
        )
        if not matches:
            close = get_close_matches(pattern, names)
            hint = f"did you mean {_listed(close)}?" if close else f"there are {_listed(names)}"
            raise OptionError(f"--channel {pattern!r} matches no channel; {hint}")
        chosen.update(matches)
    return recording[[name for name in names if name in chosen]] if patterns else recording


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


def _summary(knots: "xr.Dataset") -> Iterator[str]:
    from cnflow.report import words
    from cnflow.table import ANALYSED

    for note in json.loads(knots.attrs["cnflow_notes"]):
        yield f"Note: {note}"
    status, count = knots["status"].values, knots.sizes["knot"]
    used, missing = (int(knots[name].sum()) for name in ("samples_used", "samples_missing"))
    yield (
        f"Analysed {(status == ANALYSED).sum():,} of {words.counted(len(status), 'channel')} "
        f"({words.counted(used, 'sample')}{f', {missing:,} more missing' if missing else ''})."
    )
    for reason in sorted(set(status) - {ANALYSED}):
        yield f"Not analysed, {reason}: {_listed(knots['channel_id'].values[status == reason])}"
    if not count:
        yield "Found no knots."
        return
    channels = words.counted(len(set(knots["channel_index"].values)), "channel")
    yield (
        f"Found {words.counted(count, 'knot')} in {channels}: "
        f"{words.kinds_counted(knots['order'].values)}."
        + (f" The {_KNOTS_SHOWN} most severe:" if count > _KNOTS_SHOWN else "")
    )
    rows = words.by_severity(knots)[:_KNOTS_SHOWN]
    shown = words.describe(knots, rows[knots["time"].values[rows].argsort()])
    cells = [
        [knot["time"], f"± {knot['time_margin']}", knot["channel"], knot["kind"], knot["jump"]]
        for knot in shown
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()


def _listed(names: Any) -> str:
    more = f" and {len(names) - _NAMES_SHOWN:,} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more
