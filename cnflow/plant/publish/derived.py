"""What a run makes from the results of all machines: the HTML report and the Parquet table."""

import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from cnflow.display.health import Health, stored_health
from cnflow.display.recordings import Reopened
from cnflow.errors import CnflowError
from cnflow.plant.config.machines import Plant
from cnflow.plant.inputs.sources import time_written
from cnflow.plant.publish.table import refresh_table
from cnflow.plant.store.ledger import read_entry
from cnflow.readers.locate.files import find
from cnflow.results import layout
from cnflow.results.copies import copy_results, remembered
from cnflow.results.excerpt import REPORTED_KNOTS
from cnflow.results.findings import DECISIONS, FINDINGS
from cnflow.results.folder import joined_results, machine_folders
from cnflow.results.selection import select
from cnflow.results.stored_cycles import CYCLES
from cnflow.storage.atomic import replacing
from cnflow.storage.interruptions import Stop
from cnflow.storage.locking import locked
from cnflow.storage.paths import Place
from cnflow.storage.placeholders import Blocks
from cnflow.storage.sending import Parcel
from cnflow.storage.urls import Url
from cnflow.workers.cluster import Cluster
from cnflow.workers.share import Workers


def refresh_derived(
    plant: Plant, cluster: Cluster | None = None, blocks: Blocks | None = None
) -> list[str]:
    """Returns the failures."""
    if not (plant.report or plant.table):
        return []
    try:
        with ExitStack() as stack:
            workers = Workers(cluster or stack.enter_context(Cluster()), Stop(), lambda _: None)
            stack.enter_context(workers.in_use())
            if plant.remote:
                (home := plant.output.parent).mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.enter_context(locked(home, Stop()))
                with remembered(home / "copied") as copied:
                    copy_results(plant.remote.revealed(blocks), plant.output, copied)
            return _refresh(plant, workers, blocks)
    except (CnflowError, OSError) as error:
        return [f"the {'table' if plant.table else 'report'}: {error}"]


def _refresh(plant: Plant, workers: Workers, blocks: Blocks | None) -> list[str]:
    failures = []
    for what, given in (("table", plant.table), ("report", plant.report)):
        if given is None or not plant.output.is_dir():
            continue
        try:
            place = given.revealed(blocks) if isinstance(given, Url) else given
            if what == "table":
                refresh_table(plant.output, place, workers)
            else:
                _refresh_report(plant, place, workers, blocks)
        except (CnflowError, OSError) as error:
            failures.append(f"the {what}: {error}")
    return failures


def _source_urls(plant: Plant, blocks: Blocks | None) -> dict[str, list[Parcel]]:
    urls = defaultdict(list)
    for machine in plant.machines:
        for source in (each for each in machine.source if isinstance(each, Url)):
            with suppress(CnflowError):  # which its machine has reported
                urls[machine.name].append(Parcel(source.revealed(blocks)))
    return urls


def _refresh_report(plant: Plant, report: Place, workers: Workers, blocks: Blocks | None) -> None:
    """Machines whose times are not dates cannot share a time line, and get a page beside it.

    The first page leads with the findings of all machines, as ``cnflow status`` does.
    """
    by_kind: dict[str, dict[str, list[tuple[layout.Tick, Path]]]] = defaultdict(dict)
    for name, folder in machine_folders(plant.output).items():
        by_kind[layout.axis_kind(folder)][name] = layout.period_files(folder)
    for kind, machines in by_kind.items():
        page, watched = report, plant.machines[0].neighbours
        if kind != min(by_kind):  # "M" sorts first
            page = page.with_name(f"{page.stem}-{layout.AXIS_NAMES[kind]}{page.suffix}")
            watched = tuple(name for name in watched if name in machines)
        sources = [plant.path, *(path for files in machines.values() for _, path in files)]
        sources += plant.output.glob(f"*/{CYCLES}/*/*.nc")
        sources += [
            each for name in (FINDINGS, DECISIONS) for each in plant.output.glob(f"*/{name}")
        ]
        changed = max(max(stat.st_mtime, stat.st_ctime) for stat in map(Path.stat, sources))
        with suppress(FileNotFoundError):
            if time_written(find(page).paths if isinstance(page, Url) else [page]) > changed:
                continue
        start = None
        if plant.report_days and kind == "M":
            newest = max(read_entry(*files[-1]).reach for files in machines.values())
            newest = min(newest, time.time_ns())  # one logger's clock may be years ahead
            start = np.datetime64(max(int(newest - plant.report_days * layout.DAY), 0), "ns")
        knots, _ = joined_results(plant.output, list(machines), start, None, REPORTED_KNOTS)
        knots = select(knots, None, None, start, None)
        healths = [stored_health(n, layout.machine_folder(plant.output, n)) for n in watched]
        text = workers.run(partial(_page, knots, healths, _source_urls(plant, blocks)))
        with replacing(page) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="replace")


def _page(knots: xr.Dataset, healths: list[Health], sources: dict[str, list[Parcel]]) -> str:
    from cnflow.display.subject import Subject  # these import Matplotlib
    from cnflow.report.page import page_of

    urls = defaultdict(list)
    for machine, parcels in sources.items():
        with suppress(CnflowError):  # a worker that lacks a secret, as its machine has reported
            urls[machine] = [each.opened() for each in parcels]
    return page_of(Subject(knots, Reopened(knots, urls=urls), healths))
