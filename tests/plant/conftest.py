"""Some tests import Prefect into this process: keep it silent, and out of the user's own home."""

import gc
import os
import tempfile

import pytest

import cnflow.plant  # noqa: F401 (switches Prefect's usage reporting off)

_HOME = tempfile.TemporaryDirectory(prefix="prefect-")
for _name in [name for name in os.environ if name.startswith(("PREFECT_API_", "PREFECT_PROFILE"))]:
    del os.environ[_name]
os.environ.pop("DASK_SCHEDULER_ADDRESS", None)
os.environ["PREFECT_HOME"] = _HOME.name
os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"


@pytest.fixture(scope="module", autouse=True)
def _no_needless_waits():
    """For the disk, since no test cuts the power, and for searches of the libraries for garbage."""
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: None)
        yield
    gc.set_threshold(*thresholds)
