"""How a task runs on a dask worker, and how it shares out a graph that is too large for one."""

import pickle
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from dask.system import CPU_COUNT

from cnflow.storage.sending import sending

_this_thread = threading.local()
_lock, _setting, _running = threading.Lock(), ExitStack(), set[int]()


def execute(task: bytes, private: bool) -> Any:
    _this_thread.is_workers = True
    with sending(private), _computing_in_place():
        return pickle.loads(task)()


@contextmanager
def _computing_in_place() -> Iterator[None]:
    """Or each small read would go round by the scheduler. dask's setting holds for all threads."""
    with _lock:
        if not _running:
            _setting.enter_context(dask.config.set(scheduler="synchronous"))
        _running.add(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _running.remove(threading.get_ident())
            if not _running:
                _setting.close()


def compute_large(graphs: Any) -> Any:
    """On all workers of the cluster that this task runs on, or else on this host's cores."""
    if not hasattr(_this_thread, "is_workers"):
        return dask.compute(graphs, pool=_tile_threads)[0]
    from distributed import Client, get_worker, rejoin, secede

    worker = get_worker()
    secede()  # which lets the worker start another task while this one waits
    try:
        address, security = worker.scheduler.address, worker.security
        with Client(address, security=security, set_as_default=False) as client:
            return client.compute(dask.delayed(graphs, pure=False)).result()
    finally:
        rejoin()


_tile_threads = ThreadPoolExecutor(CPU_COUNT, "cnflow-tiles")
