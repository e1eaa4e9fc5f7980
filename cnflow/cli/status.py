"""``cnflow status``, ``ack`` and ``accept``: a plant's findings, from its results alone."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from cnflow.cli.plant import checked_plant, plant_argument
from cnflow.cli.terminal import show
from cnflow.errors import MissingInputError, OptionError

if TYPE_CHECKING:
    from cnflow.plant.config.machines import Plant
    from cnflow.results.findings import Condition
    from cnflow.storage.paths import Place

_note = click.option("--note", default="", metavar="TEXT", help="Keep these words with it.")


@click.command()
@plant_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of sentences.")
def status(plant: Path, as_json: bool) -> None:
    """Say which machines of PLANT need attention, the worst first."""
    machines = conditions(checked_plant(plant))
    if not as_json:
        return show(status_lines(machines))
    rows = [
        {"machine": name, "findings": list(map(own.fields, own.open))}
        | {"judged": own.judged, "remarks": own.remarks, "failures": own.failures}
        for name, own in machines.items()
    ]
    click.echo(json.dumps(rows, indent=1))


@click.command()
@plant_argument
@click.argument("finding_id", metavar="ID")
@_note
def ack(plant: Path, finding_id: str, note: str) -> None:
    """Say that somebody knows of a finding. It is sent again only if it gets much worse."""
    _decide(plant, finding_id, "acknowledged", note)


@click.command()
@plant_argument
@click.argument("finding_id", metavar="ID")
@_note
def accept(plant: Path, finding_id: str, note: str) -> None:
    """End a finding as the new normal. Later drift of its channels counts from here."""
    _decide(plant, finding_id, "accepted", note)


def conditions(plant: "Plant") -> dict[str, "Condition"]:
    """By machine, the worst first."""
    from cnflow.results.findings import NEVER_JUDGED, Condition, findings_in
    from cnflow.results.layout import machine_folder

    found = {each.name: Condition(remarks=[NEVER_JUDGED]) for each in plant.machines}
    with suppress(MissingInputError), findings_in(_results(plant)) as output:
        found = {name: Condition.shown(machine_folder(output, name)) for name in found}
    return dict(sorted(found.items(), key=lambda each: each[1].urgency, reverse=True))


def status_lines(machines: dict[str, "Condition"]) -> Iterator[str]:
    from cnflow.plant.outcome import abridged
    from cnflow.results.findings import headline

    yield headline(machines.values())
    for name, own in machines.items():
        yield f"{name}: {own.verdict}" + f" up to {own.spelt(own.last)}" * own.is_healthy
        for each in own.open:
            yield f"  {each.finding_id} ({each.state}, severity {each.severity:.1f})"
            yield f"    {each.sentence}"
            yield from [f"    note: {each.note}"] * bool(each.note)
        yield from (f"  note: {each}" for each in own.remarks)
        yield from (f"  failed: {each}" for each in abridged(own.failures))


def _results(plant: "Plant") -> "Place":
    return plant.remote.revealed(_secret_block) if plant.remote else plant.output


def _secret_block(name: str) -> str:
    from cnflow.plant.prefect.server import prefect_server

    with prefect_server():
        from cnflow.plant.prefect.tasks import secret_block

        return secret_block(name)


def _decide(path: Path, finding_id: str, state: str, note: str) -> None:
    from cnflow.results.findings import Decision
    from cnflow.results.layout import machine_folder

    plant, finding_id = checked_plant(path), finding_id.strip().lower()
    found = [
        (n, e)
        for n, own in conditions(plant).items()
        for e in own.findings
        if e.finding_id == finding_id
    ]
    if not found:
        raise OptionError(f"no finding has the id {finding_id!r}; see `cnflow status` for the ids")
    name, finding = found[0]
    if not finding.is_open:
        raise OptionError(f"finding {finding_id} of {name!r} is already {finding.state}")
    decision = Decision(finding_id, state, note, finding.last_seen, finding.channels, finding.sizes)
    decision.store(machine_folder(_results(plant), name))
    show([f"{name}: {finding_id} is {state}."])
