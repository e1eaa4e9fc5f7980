"""``cnflow run``, ``backfill`` and ``serve``."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cnflow.cli.terminal import show
from cnflow.errors import OptionError, masked
from cnflow.storage.paths import user_path

if TYPE_CHECKING:
    from rich.status import Status

    from cnflow.plant.config.machines import Plant


def _plant_path(context: click.Context, parameter: click.Parameter, given: Path) -> Path:
    """Links are followed, except into a hidden folder beside the link: that is how a container
    gets a file that can be edited, and paths in it must still count from the link's place."""
    given = user_path(given)
    link, target = given.parent.resolve() / given.name, given.resolve()
    inside = target.is_relative_to(link.parent) and target.relative_to(link.parent).parts
    return link if inside and len(inside) > 1 and inside[0].startswith(".") else target


plant_argument = click.argument("plant", type=click.Path(path_type=Path), callback=_plant_path)


@click.command()
@plant_argument
@click.option("--report", metavar="PATH", help="Keep this HTML page up to date.")
def run(plant: Path, report: str | None) -> None:
    """Analyse what is new or changed in PLANT, a plant.toml."""
    if report and masked(report) != report:
        raise OptionError("Prefect would store the password in --report; give it as ${VARIABLE}")
    run_flow("scan_plant", checked_plant(plant).reporting_to(report), report=report)


@click.command()
@plant_argument
@click.option("--machine", "machines", multiple=True, metavar="GLOB", help="Default: all of them.")
@click.option("--start", metavar="TIME", help="Such as 2024-03-01; UTC unless it has an offset.")
@click.option("--end", metavar="TIME", help="The first time that is left out.")
def backfill(plant: Path, machines: tuple[str, ...], start: str | None, end: str | None) -> None:
    """Analyse a range of time in PLANT afresh, changed or not."""
    chosen = checked_plant(plant).for_backfill(machines, start, end)
    run_flow("backfill_plant", chosen, machines=list(machines), start=start, end=end)


@click.command()
@plant_argument
def serve(plant: Path) -> None:
    """Run PLANT on its schedule until stopped."""
    from cnflow.plant.config import read_plant
    from cnflow.plant.prefect.server import provide_prefect_home

    provide_prefect_home()
    schedule = read_plant(plant).schedule
    if schedule is None:
        raise OptionError(f'{plant} has no schedule; add one at the top: schedule = "15 * * * *"')
    from cnflow.plant.prefect.flows import serve_plant

    serve_plant(plant, schedule, lambda: click.echo(f"Serving {plant} at {schedule!r} (UTC)."))


def run_flow(name: str, plant: "Plant", *, notes: bool = True, **parameters: Any) -> None:
    """Run one of the plant's flows and print its summary. Exit with 1 if anything failed."""
    from rich.console import Console

    from cnflow.plant.prefect.server import prefect_server
    from cnflow.workers.cluster import Cluster

    with Cluster.configured(plant.cluster, plant.tls):
        pass  # an unreachable cluster is known before a server has had to start
    console = Console(stderr=True)
    console.quiet = not console.is_terminal
    with console.status("Starting Prefect") as status, prefect_server():
        from cnflow.plant.prefect import flows

        status.update("Analysing")
        try:
            with _shown_in(status):
                outcomes, failures = getattr(flows, name)(plant.path, **parameters), []
        except flows.RunError as error:
            outcomes, failures = error.outcomes, error.failures
    for outcome in outcomes:
        show(outcome.summary(notes))
    click.echo(f"Results: {plant.remote or plant.output}")
    if plant.report and (plant.report.exists() if isinstance(plant.report, Path) else not failures):
        click.echo(f"Report: {plant.report}")
    for failure in failures:
        click.echo(f"Error: {failure}", err=True)
    if failures:
        raise SystemExit(1)


def checked_plant(path: Path) -> "Plant":
    """The plant of a command that runs a flow. Checking a schedule already imports Prefect."""
    # The summary takes the place of Prefect's log lines and tracebacks; the server gets them all.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    from cnflow.plant.config import read_plant
    from cnflow.plant.prefect.server import provide_prefect_home

    provide_prefect_home()
    return read_plant(path)


@contextmanager
def _shown_in(status: "Status") -> Iterator[None]:
    """Put cnflow's latest log line beside the spinner, and print those that name a stream."""
    from rich.text import Text

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            status.update(Text(record.getMessage()))
            if (stream := getattr(record, "stream", None)) == "out":
                show([record.getMessage()])
            elif stream and not status.console.is_terminal:
                click.echo(record.getMessage(), err=True)

    logger, handler = logging.getLogger("cnflow"), Handler()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
