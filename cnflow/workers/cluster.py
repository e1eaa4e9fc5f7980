"""Where tasks run: on this host's cores, or on a dask cluster that is given by its address."""

import asyncio
import pickle
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Self
from uuid import uuid4

import dask
from dask.system import CPU_COUNT

from cnflow.errors import CnflowError, OptionError
from cnflow.storage.interruptions import Stop
from cnflow.storage.sending import is_private, sending
from cnflow.workers import memory
from cnflow.workers.on_worker import execute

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
        self.name = uuid4().hex  # with which the names of its runs begin
        self.users: set[str] = set()  # the runs that share it just now
        self._client: Any = None
        self._pool = ThreadPoolExecutor(CPU_COUNT, "cnflow")
        self._ends: list[str] = []  # where we reach the scheduler, and where it listens
        self._asked, self._answer = -float("inf"), dict[str, Any]()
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
        self._pool.shutdown(cancel_futures=True)
        if self._client is not None:
            if self._answer and not self._failure:
                with suppress(Exception):  # a worker that misses this holds them a little longer
                    self._client.run(memory.forget, self.name, callback_timeout=CONNECT_SECONDS)
            with suppress(OSError):
                self._client.close(timeout=CONNECT_SECONDS)

    @property
    def threads(self) -> int:
        if self._client is None:
            return CPU_COUNT
        return max(sum(each["nthreads"] for each in self._workers().values()), 1)

    def submit(self, task: partial[Any], urgent: bool = False) -> Any:
        """A future, for `result`."""
        if self._client is None:
            return self._pool.submit(task)
        with self._reached(), sending(private := self._is_private()):
            # As bytes, since dask would search all arguments for its own objects.
            call = partial(execute, pickle.dumps(task), private)
            key = "-".join(["cnflow", *task.func.__name__.strip("_").split("_"), uuid4().hex])
            return self._client.submit(call, key=key, priority=int(urgent))

    def compute(self, graphs: Any) -> Any:
        """The nested structure `graphs`, with each dask object replaced by its value."""
        if self._client is None:
            return dask.compute(graphs)[0]
        with self._reached(), sending(self._is_private()):
            future = self._client.compute(dask.delayed(graphs, pure=False))
        return self.result(future, Stop())

    def result(self, future: Any, stop: Stop) -> Any:
        """The scheduler moves a lost worker's tasks, but would wait for ever if none can work."""
        staffed = time.monotonic()
        with self._reached():
            while True:
                with suppress(TimeoutError):
                    return future.result(timeout=_POLL_SECONDS)
                if future.done():
                    return future.result()
                stop.check()
                if self._client is None or any(map(_is_at_work, self._workers().values())):
                    staffed = time.monotonic()
                elif time.monotonic() - staffed > WORKERLESS_SECONDS:
                    raise self._failed(
                        "has only paused workers; give them more memory"
                        if self._workers()
                        else "has no workers; start some with `dask worker`"
                    )

    @contextmanager
    def _reached(self) -> Iterator[None]:
        if self._failure:  # the other machines need not each wait to learn it
            raise self._failure
        try:
            yield
        except Exception as error:
            if self._client is None or isinstance(error, ClusterError):
                raise
            from distributed import KilledWorker

            if isinstance(error, KilledWorker):
                raise ClusterError(
                    f"dask workers at {self.address} keep dying; give them more memory"
                ) from error
            if isinstance(error, CancelledError) or self._client.status != "running":
                raise self._failed("was lost; start it again") from error
            raise

    def _is_private(self) -> bool:
        return all(map(is_private, [*self._ends, *self._workers()]))

    def _workers(self) -> dict[str, Any]:
        if time.monotonic() > self._asked + _POLL_SECONDS:
            try:
                ask = partial(self._client.scheduler.identity, n_workers=-1)
                self._answer = self._client.sync(ask, callback_timeout=SILENT_SECONDS)["workers"]
            except (OSError, AttributeError) as error:  # a client that has closed has no scheduler
                raise self._failed("does not answer; check it and the network") from error
            self._asked = time.monotonic()
        return self._answer

    def _failed(self, what: str) -> ClusterError:
        self._failure = ClusterError(f"the dask scheduler at {self.address} {what}")
        return self._failure


def _is_at_work(worker: Mapping[str, Any]) -> bool:
    """One that is paused for lack of memory may yet free some when its task ends."""
    return worker["status"] == "running" or worker["metrics"]["task_counts"].get("executing", 0)


async def _greet(address: str, security: Any) -> None:
    """A client would wait for ever on a frozen scheduler, which accepts but never answers."""
    from distributed.comm import connect

    arguments = security.get_connection_args("client")
    (await asyncio.wait_for(connect(address, **arguments), CONNECT_SECONDS)).abort()
