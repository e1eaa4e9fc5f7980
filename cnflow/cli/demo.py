"""``cnflow demo``."""

from pathlib import Path

import click

from cnflow.cli.plant import checked_plant, run_flow
from cnflow.cli.status import conditions, status_lines
from cnflow.cli.terminal import show
from cnflow.errors import OptionError


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path), default="cnflow-demo")
def demo(folder: Path) -> None:
    """Simulate a small plant in FOLDER, run it, and say which machines need attention."""
    from cnflow.cli import simulation
    from cnflow.display.words import KINDS
    from cnflow.results import open_knots
    from cnflow.storage.atomic import replacing

    plant = folder.resolve() / "plant.toml"
    heading = simulation.CONFIGURATION.splitlines()[0].encode()
    if not (plant.exists() and plant.read_bytes().startswith(heading)):
        for name in ("plant.toml", "data", "results", "report.html"):
            if (folder / name).exists():
                raise OptionError(f"{folder / name} is not the demo's; name a new folder")
        with replacing(plant) as temporary:
            temporary.write_text(simulation.CONFIGURATION)
    click.echo(f"Simulating three days of a furnace, a pump, a tank, a gate and a fan in {folder}")
    machines = simulation.simulate()
    simulation.write_recordings(machines, folder / "data")
    checked = checked_plant(plant)
    run_flow("scan_plant", checked, notes=False)

    knots = simulation.compare(machines, open_knots(checked.output))
    counts = {verdict: sum(knots["verdict"] == verdict) for verdict in ("found", "missed", "false")}
    planted = counts["found"] + counts["missed"]
    click.echo(f"Of {planted} true knots: " + ", ".join(f"{k} {n}" for k, n in counts.items()))
    for knot in knots[knots["verdict"] != "found"].itertuples():
        where = f"{knot.machine} {knot.channel_name}"
        click.echo(f"  {knot.verdict}: {where}, {KINDS[knot.order]} at {knot.time:%F %T}")
    click.echo(f"\ncnflow status {folder / 'plant.toml'}")
    show(status_lines(conditions(checked)))
