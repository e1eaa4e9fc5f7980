"""Programs that are forked from one warm process, so that starting one costs no imports."""

import itertools
import os
import shutil
import sys
import tempfile
from pathlib import Path

import dask
from distributed.cli import dask_scheduler, dask_worker

from cnflow.plant.config import read_plant
from cnflow.plant.update import update
from tests.plant.site import from_scratch, record


def run(toml):
    sys.exit(update(read_plant(toml).machines[0]).failures or None)


def run_with_snapshots(toml, folder):
    """Before each change to the results, copy them as a kill would leave them."""
    output, numbers = read_plant(toml).output, itertools.count()

    def snapshot(event, arguments):
        changing = event in ("os.rename", "os.remove")
        changing |= event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
        if changing and str(output) in str(arguments[0]):
            shutil.copytree(output, folder / f"{next(numbers):03}")

    sys.addaudithook(snapshot)
    run(toml)


def dask_command(name, words, settings):
    dask.config.set(settings)
    {"scheduler": dask_scheduler, "worker": dask_worker}[name].main(words)


# Load all that a run needs. Threads would not survive a fork.
with tempfile.TemporaryDirectory() as _scratch, dask.config.set(scheduler="synchronous"):
    from_scratch(Path(_scratch), record(1_000, [500]))
