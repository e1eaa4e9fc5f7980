"""Some tests import Prefect into this process: keep it silent, and out of the user's own home."""

import os
import tempfile

import cnflow.plant  # noqa: F401 (switches Prefect's usage reporting off)

_HOME = tempfile.TemporaryDirectory(prefix="prefect-")
for _name in [name for name in os.environ if name.startswith(("PREFECT_API_", "PREFECT_PROFILE"))]:
    del os.environ[_name]
os.environ.pop("DASK_SCHEDULER_ADDRESS", None)
os.environ["PREFECT_HOME"] = _HOME.name
os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"
