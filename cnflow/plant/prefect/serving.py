"""Run the scan on a schedule, each time in a new process, with no work pool."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from prefect.types.entrypoint import EntrypointType

from cnflow.plant.prefect.flows import scan_plant
from cnflow.plant.prefect.server import prefect_server


def serve_plant(path: Path, schedule: str, on_ready: Callable[[], None]) -> None:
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
