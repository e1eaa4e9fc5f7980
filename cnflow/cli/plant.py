"""``cnflow run``, ``backfill`` and ``serve``."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from cnflow.errors import OptionError

_plant_argument = click.argument("plant", type=click.Path(path_type=Path, resolve_path=True))


@click.command()
@_plant_argument
@click.option(
    "--report", type=click.Path(resolve_path=True), help="Keep this HTML page up to date."
)
def run(plant: Path, report: str | None) -> None:
    """Analyse what is new or changed in PLANT, a plant.toml."""
    if not run_flow("scan_plant", plant, lambda each: each.reporting_to(report), report=report):
        raise SystemExit(1)


@click.command()
@_plant_argument
@click.option("--machine", "machines", multiple=True, metavar="GLOB", help="Default: all of them.")
@click.option("--start", metavar="TIME", help="Such as 2024-03-01; UTC unless it has an offset.")
@click.option("--end", metavar="TIME", help="The first time that is left out.")
def backfill(plant: Path, machines: tuple[str, ...], start: str | None, end: str | None) -> None:
    """Analyse a range of time in PLANT afresh, changed or not."""
    choice = {"machines": list(machines), "start": start, "end": end}
    if not run_flow(
        "backfill_plant", plant, lambda each: each.for_backfill(**choice), True, **choice
    ):
        raise SystemExit(1)


@click.command()
@_plant_argument
def serve(plant: Path) -> None:
    """Run PLANT on its schedule until stopped."""
    from cnflow.plant.config import read_plant
    from cnflow.plant.serving import serve_plant

    schedule = read_plant(plant).schedule
    if schedule is None:
        raise OptionError(f'{plant} has no schedule; add one at the top: schedule = "15 * * * *"')
    serve_plant(plant, schedule, lambda: click.echo(f"Serving {plant} at {schedule!r} (UTC)."))


def run_flow(
    name: str, path: Path, check: Callable[[Any], Any], notes: bool = True, **parameters: Any
) -> bool:
    """Run one of the plant's flows, print its summary, and tell whether nothing failed."""
    # The summary takes the place of Prefect's log lines and tracebacks; the server gets them all.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    from rich.console import Console

    from cnflow.plant.cluster import Cluster
    from cnflow.plant.config import read_plant
    from cnflow.plant.outcome import abridged
    from cnflow.plant.server import prefect_server

    plant = check(read_plant(path))
    with Cluster.configured(plant.cluster, plant.tls):
        pass  # an unreachable cluster is known before a server has had to start
    console = Console(stderr=True)
    console.quiet = not console.is_terminal
    with console.status("Starting Prefect") as status, prefect_server():
        from cnflow.plant import flows

        status.update("Analysing")
        try:
            outcomes, failures = getattr(flows, name)(path, **parameters), []
        except flows.RunError as error:
            outcomes, failures = error.outcomes, error.failures
    for outcome in outcomes:
        click.echo(outcome.line())
        if outcome.most_severe_new:
            click.echo(f"  most severe new knot: {outcome.most_severe_new}")
        for note in abridged(outcome.notes) if notes else []:
            click.echo(f"  note: {note}")
    click.echo(f"Results: {plant.output}")
    if plant.report is not None and plant.report.exists():
        click.echo(f"Report: {plant.report}")
    for failure in failures:
        click.echo(f"Error: {failure}", err=True)
    return not failures
