"""Prefect tasks. None is cached: hashing a recording is slow, and a path says nothing of change."""

import os
from pathlib import Path
from typing import Any, cast

import xarray as xr
from prefect import get_run_logger, task
from prefect.blocks.system import Secret
from prefect.cache_policies import NO_CACHE
from prefect.states import State

from cnflow.errors import InputError, masked
from cnflow.plant.config.machines import Machine
from cnflow.plant.outcome import Outcome, abridged
from cnflow.plant.prefect.messenger import Messenger
from cnflow.plant.update import update
from cnflow.readers import open_recording
from cnflow.readers.locate.files import Source
from cnflow.results import write_knots
from cnflow.storage.interruptions import DELAYS, Stop, is_transient
from cnflow.storage.urls import Url, is_url
from cnflow.workers.cluster import Cluster


def _may_pass(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, BaseException) and is_transient(state.data)


_retried_task = task(
    cache_policy=NO_CACHE,
    persist_result=False,
    retries=len(DELAYS),
    retry_delay_seconds=list(DELAYS),
    retry_condition_fn=_may_pass,
)


@_retried_task
def load_recording(source: Source, **options: Any) -> xr.Dataset:
    """`cnflow.open_recording` as a task. Pass its result to tasks, never to a flow."""
    return open_recording(source, **options)


@_retried_task
def detect_knots(
    recording: xr.Dataset | xr.DataArray, *, cluster: str | None = None, **options: Any
) -> xr.Dataset:
    """``recording.cn.detect(**options)`` as a task, on the dask scheduler at `cluster` if given."""
    with Cluster.configured(cluster) as workers:
        return workers.compute(recording.cn.detect(compute=False, **options))


@_retried_task
def store_knots(knots: xr.Dataset, path: str | os.PathLike[str]) -> Path | str:
    """`cnflow.write_knots` as a task. Returns the path."""
    write_knots(knots, path)
    return masked(str(path)) if is_url(path) else Path(path)


def secret_block(name: str) -> str:
    try:
        return str(cast(Secret, Secret.load(name)).get())
    except ValueError:
        raise InputError(f"Prefect has no secret block named {name!r}; make one") from None


@task(cache_policy=NO_CACHE, persist_result=False, task_run_name="{machine.name}")
def update_machine(
    machine: Machine,
    cluster: Cluster,
    redo: tuple[Any, Any] | None,
    stop: Stop,
    notify: tuple[Url, ...],
    silent: bool | None = None,
) -> Outcome:
    """One machine's share of a run, announced by events for drift and for knots."""
    messenger = Messenger(machine, notify, secret_block)
    outcome = update(machine, cluster, redo, stop, secret_block, messenger, silent)
    logger = get_run_logger()
    logger.info("%s", outcome.line())
    for level, lines in (
        (logger.info, outcome.notes),
        (logger.warning, outcome.withdrawals),
        (logger.error, outcome.failures),
    ):
        for line in abridged(lines):
            level("%s", line)
    return outcome
