"""Plant-wide runs: cnflow's Prefect flows, and its tasks for use in your own flows.

Importing this package switches Prefect's usage reporting off, unless the environment says
otherwise. Prefect itself is imported when one of its flows or tasks is first asked for.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cnflow.plant.prefect.flows import backfill_plant, scan_plant
    from cnflow.plant.prefect.tasks import detect_knots, load_recording, store_knots

__all__ = ["backfill_plant", "detect_knots", "load_recording", "scan_plant", "store_knots"]

for _name, _value in {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "DASK_LOGGING__DISTRIBUTED": "warning",  # Prefect's logging would let its chatter through
}.items():
    os.environ.setdefault(_name, _value)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'cnflow.plant' has no attribute {name!r}")
    home = "flows" if name.endswith("_plant") else "tasks"
    return getattr(import_module(f"cnflow.plant.prefect.{home}"), name)
