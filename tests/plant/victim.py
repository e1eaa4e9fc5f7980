"""A program that forks runs on request, so that killing one costs no start-up.

Each line of input is a plant.toml and the number of the file operation at which the run kills
itself (0 for never). It answers with the run's process id, and then with its exit status.
"""

import itertools
import json
import os
import signal
import sys
import tempfile
from pathlib import Path

import dask

from cnflow.plant.config import read_plant
from cnflow.plant.update import update
from tests.plant.site import from_scratch, record


def run(toml, fatal):
    machine, operations = read_plant(toml).machines[0], itertools.count(1)

    def strike(event, arguments):
        changing = event in ("os.rename", "os.remove")
        changing |= event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
        if changing and str(machine.output) in str(arguments[0]) and next(operations) == fatal:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(strike)
    failures = update(machine).failures
    print(*failures, file=sys.stderr, flush=True)
    return len(failures)


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")  # threads do not survive a fork
    with tempfile.TemporaryDirectory() as scratch:  # imports and loads all that a run needs
        from_scratch(Path(scratch), record(1_000, [500]))
    for line in sys.stdin:
        if not (child := os.fork()):
            os._exit(run(*json.loads(line)))
        print(child, flush=True)
        os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
        print("ended", flush=True)
        sys.stdin.readline()  # until now its id cannot pass to another process
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
