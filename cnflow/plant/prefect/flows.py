"""The Prefect flows: one task per machine, with dask inside."""

import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from prefect import flow
from prefect.artifacts import create_table_artifact
from prefect.futures import PrefectFuture
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.types.entrypoint import EntrypointType

from cnflow.errors import CnflowError
from cnflow.plant.config import read_plant
from cnflow.plant.config.machines import Machine, Plant
from cnflow.plant.inputs.pulse import silent_ones
from cnflow.plant.outcome import Outcome, abridged, artifact_rows
from cnflow.plant.prefect.server import prefect_server
from cnflow.plant.prefect.tasks import secret_block, update_machine
from cnflow.plant.publish.derived import refresh_derived
from cnflow.storage.interruptions import Stop
from cnflow.workers.cluster import Cluster, ClusterError

ARTIFACT_KEY = "cnflow-run"
_MOST_MACHINES_AT_ONCE = 8  # by default; each process keeps as many large files parsed


class RunError(CnflowError):
    """Part of a run failed. The rest was done, and `outcomes` tells of all machines."""

    def __init__(self, failures: list[str], outcomes: list[Outcome] | None = None) -> None:
        super().__init__(failures)
        self.failures, self.outcomes = failures, outcomes or []

    def __str__(self) -> str:
        return "\n".join(abridged(self.failures))


def _is_unforeseen(record: logging.LogRecord) -> bool:
    """A bad file needs no traceback in each run's log; the line on the run's end names it."""
    return not (record.exc_info and isinstance(record.exc_info[1], RunError | ClusterError))


logging.getLogger("prefect.flow_runs").addFilter(_is_unforeseen)


@flow(name="cnflow-scan", persist_result=False)
def scan_plant(plant: Path, report: str | None = None) -> list[Outcome]:
    """Analyse whatever is new or changed in a plant.

    Parameters
    ----------
    plant
        The path of a plant.toml.
    report
        An HTML report to keep up to date, in place of the one that plant.toml names.

    Returns
    -------
    list
        For each machine, an object with the columns of the run's artifact as attributes.

    Raises
    ------
    CnflowError
        After all else is done, if any input failed.
    """
    return _run(read_plant(plant).reporting_to(report), None)


@flow(name="cnflow-backfill", persist_result=False)
def backfill_plant(
    plant: Path,
    machines: list[str] | None = None,
    start: str | None = None,
    end: str | None = None,
) -> list[Outcome]:
    """Analyse a range of time afresh, changed or not. Otherwise like `scan_plant`.

    Parameters
    ----------
    plant
        The path of a plant.toml.
    machines
        Names or globs; by default all.
    start, end
        As for `cnflow.open_knots`; by default the whole record.
    """
    return _run(read_plant(plant).for_backfill(machines, start, end), (start, end))


def serve_plant(path: Path, schedule: str, on_ready: Callable[[], None]) -> None:
    """Run the scan on a schedule, each time in a new process, with no work pool."""
    # Plants that share a server must not take over each other's deployment.
    name = f"plant-{hashlib.blake2b(bytes(path), digest_size=4).hexdigest()}"
    with prefect_server(scheduling=True):
        on_ready()
        scan_plant.serve(
            name=name,
            cron=schedule,
            parameters={"plant": str(path)},
            limit=1,
            print_starting_message=False,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )


def _run(plant: Plant, redo: tuple[Any, Any] | None) -> list[Outcome]:
    with Cluster.configured(plant.cluster, plant.tls) as cluster:
        at_once = plant.machines_at_once or min(max(cluster.threads, 2), _MOST_MACHINES_AT_ONCE)
        with ThreadPoolTaskRunner[Outcome](max_workers=at_once) as runner:
            stop = Stop()
            shared = {"cluster": cluster, "redo": redo, "stop": stop, "notify": plant.notify}
            try:
                futures = [
                    runner.submit(update_machine, {"machine": machine, **shared})
                    for machine in plant.machines
                ]
                outcomes = [_outcome(*each) for each in zip(plant.machines, futures, strict=True)]
                # Only now is it known which loggers lag behind the others.
                silences = silent_ones([each.pulse for each in outcomes]) if redo is None else []
                for machine, outcome, silent in zip(
                    plant.machines, outcomes, silences, strict=False
                ):
                    if outcome.pulse and outcome.pulse.is_silent != silent:
                        given = {"machine": machine, "silent": silent, **shared}
                        outcome.follow(_outcome(machine, runner.submit(update_machine, given)))
            finally:
                stop.set()  # the runner waits for its threads, and a backlog can take hours
        create_table_artifact(artifact_rows(outcomes), key=ARTIFACT_KEY)
        failures = [f"{each.machine}: {line}" for each in outcomes for line in each.failures]
        failures += refresh_derived(plant, cluster, secret_block)
    if failures:
        raise RunError(failures, outcomes)
    return outcomes


def _outcome(machine: Machine, future: PrefectFuture[Outcome]) -> Outcome:
    """Even an error that nobody foresaw stops only its own machine."""
    result = future.result(raise_on_failure=False)
    if isinstance(result, Outcome):
        return result
    return Outcome(machine.name, failures=[f"{type(result).__name__}: {result}"])
