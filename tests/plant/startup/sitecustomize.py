"""Loaded by every Python process that a test starts."""

import gc
import os
import sys

gc.set_threshold(200_000)  # or a third of Prefect's start-up goes into looking for garbage


def guard(event, arguments):
    """Note each host that is asked for, and stop any attempt to leave loopback."""
    if event in ("socket.connect", "socket.bind", "socket.sendto"):
        host = arguments[1][0] if isinstance(arguments[1], tuple) else None
    else:
        host = arguments[0] if event in ("socket.getaddrinfo", "socket.gethostbyname") else None
    if host is not None:
        host = host.decode() if isinstance(host, bytes) else host
        with open(os.environ["CNFLOW_TEST_HOSTS"], "a") as hosts:  # noqa: PTH123
            print(host, file=hosts)
        if host not in ("127.0.0.1", "::1", "localhost"):
            raise OSError("not loopback")


if "CNFLOW_TEST_HOSTS" in os.environ:
    sys.addaudithook(guard)
