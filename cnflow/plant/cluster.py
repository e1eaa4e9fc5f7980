"""Where dask graphs run: on this process's threads, or on a cluster given by its address."""

import asyncio
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from ipaddress import ip_address
from typing import Any, Self
from urllib.parse import urlsplit

import dask

from cnflow.errors import CnflowError, OptionError
from cnflow.sending import sending

CONNECT_SECONDS = 5
WORKERLESS_SECONDS = 15  # long enough for a lost worker's replacement to start
SILENT_SECONDS = 60  # a scheduler may be busy with a large graph for a while
_POLL_SECONDS = 1
_TLS_KEYS = {"tls_ca_file": "ca_file", "tls_client_cert": "cert", "tls_client_key": "key"}


class ClusterError(CnflowError):
    """The cluster, and not any input, is at fault."""


class Cluster:
    """A context manager. It may be shared by threads, and never becomes dask's default."""

    def __init__(self, address: str | None = None, tls: Mapping[str, str] | None = None) -> None:
        self.address, self._tls = address, tls
        self._client: Any = None
        self._ends: list[str] = []  # where we reach the scheduler, and where it listens
        self._failure: ClusterError | None = None

    @classmethod
    def configured(cls, address: str | None, tls: Mapping[str, str] | None = None) -> Self:
        """With no `address`, that of dask's own configuration (DASK_SCHEDULER_ADDRESS), if any."""
        return cls(address or dask.config.get("scheduler-address", None), tls)

    def __enter__(self) -> Self:
        if self.address is None:
            return self
        from distributed import Client, Security

        given = {}
        if self._tls:
            if not self.address.startswith("tls://"):
                raise OptionError(f"[tls] is given, so {self.address} must begin with tls://")
            given = {name: self._tls[key] for name, key in _TLS_KEYS.items()}
        try:
            security = Security(require_encryption=True, **given) if given else Security()
            with ThreadPoolExecutor(1) as thread:  # the caller's own event loop may be running
                thread.submit(asyncio.run, _greet(self.address, security)).result()
            self._client = Client(self.address, set_as_default=False, security=security)
            self._ends = [self._client.scheduler.address, self._client.scheduler_info()["address"]]
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            cause = str(error) or f"no answer in {CONNECT_SECONDS} s"
            raise ClusterError(
                f"cannot reach the dask scheduler at {self.address} ({cause}); start it, check "
                "the address and its TLS settings, or leave cluster out to work on this machine"
            ) from error
        return self

    def __exit__(self, *_: object) -> None:
        if self._client is not None:
            with suppress(OSError):
                self._client.close(timeout=CONNECT_SECONDS)

    def compute(self, graphs: Any) -> Any:
        """The nested structure `graphs`, with each dask object replaced by its value."""
        if self._client is None:
            return dask.compute(graphs)[0]
        from distributed import KilledWorker

        if self._failure:  # the other machines need not each wait to learn it
            raise self._failure
        try:
            with sending(private=all(map(is_private, [*self._ends, *self._workers()]))):
                future = self._client.compute(dask.delayed(graphs, pure=False))
            return self._awaited(future)
        except KilledWorker as error:
            raise ClusterError(
                f"dask workers at {self.address} keep dying; give them more memory"
            ) from error
        except CancelledError as error:
            raise self._failed("was lost; start it again") from error
        except Exception as error:
            if self._client.status != "running":
                raise self._failed("was lost; start it again") from error
            raise

    def _awaited(self, future: Any) -> Any:
        """The scheduler moves a lost worker's tasks, but would wait for ever if none is left."""
        staffed = time.monotonic()
        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                if future.done():
                    return future.result()
            if self._workers():
                staffed = time.monotonic()
            if time.monotonic() - staffed > WORKERLESS_SECONDS:
                raise self._failed("has no workers; start some with `dask worker`")

    def _workers(self) -> list[str]:
        try:
            ask = self._client.scheduler.ncores
            return list(self._client.sync(ask, callback_timeout=SILENT_SECONDS))
        except OSError as error:
            raise self._failed("does not answer; check it and the network") from error

    def _failed(self, what: str) -> ClusterError:
        self._failure = ClusterError(f"the dask scheduler at {self.address} {what}")
        return self._failure


def is_private(address: str) -> bool:
    """Whether nobody on the network can read what is sent there."""
    parts = urlsplit(address if "://" in address else f"tcp://{address}")
    if parts.scheme in ("tls", "wss", "inproc") or parts.hostname == "localhost":
        return True
    try:
        return ip_address(parts.hostname or "").is_loopback
    except ValueError:
        return False


async def _greet(address: str, security: Any) -> None:
    """A client would wait for ever on a frozen scheduler, which accepts but never answers."""
    from distributed.comm import connect

    arguments = security.get_connection_args("client")
    (await asyncio.wait_for(connect(address, **arguments), CONNECT_SECONDS)).abort()
