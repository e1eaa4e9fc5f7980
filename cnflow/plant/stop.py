"""Ask the threads of a run to end early, which Prefect cannot do for them."""

import threading

from cnflow.errors import CnflowError


class Stop(threading.Event):
    """Set by Ctrl-C or a cancellation, and checked between files and between periods."""

    def check(self) -> None:
        if self.is_set():
            raise CnflowError("the run was stopped; the next one carries on")
