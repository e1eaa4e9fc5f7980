"""What a run makes from the results of all machines: the HTML report and the Parquet table."""

import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from cnflow.errors import CnflowError
from cnflow.paths import Place
from cnflow.placeholders import Blocks
from cnflow.plant.interruptions import Stop
from cnflow.plant.ledger import read_entry
from cnflow.plant.machines import Plant
from cnflow.plant.sources import time_written
from cnflow.plant.store import locked
from cnflow.plant.table import refresh_table
from cnflow.readers.locate.files import find
from cnflow.report import write_report
from cnflow.report.recordings import Reopened
from cnflow.results import layout
from cnflow.results.copies import copy_results, remembered
from cnflow.results.folder import joined_results, machine_folders
from cnflow.results.selection import select
from cnflow.results.stored_cycles import CYCLES, DRIFT, plant_cycles
from cnflow.urls import Url


def refresh_derived(plant: Plant, blocks: Blocks | None = None) -> list[str]:
    """Returns the failures."""
    if plant.remote is None or not (plant.report or plant.table):
        return _refresh(plant, blocks)
    try:
        (home := plant.output.parent).mkdir(mode=0o700, parents=True, exist_ok=True)
        with locked(home, Stop()):
            with remembered(home / "copied") as copied:
                copy_results(plant.remote.revealed(blocks), plant.output, copied)
            return _refresh(plant, blocks)
    except (CnflowError, OSError) as error:
        return [f"the {'table' if plant.table else 'report'}: {error}"]


def _refresh(plant: Plant, blocks: Blocks | None) -> list[str]:
    failures = []
    for what, given in (("table", plant.table), ("report", plant.report)):
        if given is None or not plant.output.is_dir():
            continue
        try:
            place = given.revealed(blocks) if isinstance(given, Url) else given
            if what == "table":
                refresh_table(plant.output, place)
            else:
                _refresh_report(plant, place, blocks)
        except (CnflowError, OSError) as error:
            failures.append(f"the {what}: {error}")
    return failures


def _source_urls(plant: Plant, blocks: Blocks | None) -> dict[str, list[Url]]:
    urls = defaultdict(list)
    for machine in plant.machines:
        for source in (each for each in machine.source if isinstance(each, Url)):
            with suppress(CnflowError):  # which its machine has reported
                urls[machine.name].append(source.revealed(blocks))
    return urls


def _refresh_report(plant: Plant, report: Place, blocks: Blocks | None) -> None:
    """Machines whose times are not dates cannot share a time line, and get a page beside it."""
    by_kind: dict[str, dict[str, list[tuple[layout.Tick, Path]]]] = defaultdict(dict)
    for name, folder in machine_folders(plant.output).items():
        by_kind[layout.axis_kind(folder)][name] = layout.period_files(folder)
    for kind, machines in by_kind.items():
        page = report
        if kind != min(by_kind):  # "M" sorts first
            page = page.with_name(f"{page.stem}-{layout.AXIS_NAMES[kind]}{page.suffix}")
        sources = [plant.path, *(path for files in machines.values() for _, path in files)]
        sources += plant.output.glob(f"*/{CYCLES}/*/{DRIFT}")
        changed = max(max(stat.st_mtime, stat.st_ctime) for stat in map(Path.stat, sources))
        with suppress(FileNotFoundError):
            if time_written(find(page).paths if isinstance(page, Url) else [page]) > changed:
                continue
        start = None
        if plant.report_days and kind == "M":
            newest = max(read_entry(*files[-1]).reach for files in machines.values())
            newest = min(newest, time.time_ns())  # one logger's clock may be years ahead
            start = np.datetime64(max(int(newest - plant.report_days * layout.DAY), 0), "ns")
        table, _ = joined_results(plant.output, list(machines), start, None)
        cycles = plant_cycles(plant.output, list(machines), None, None)
        knots = select(table, None, None, start, None)
        recordings = Reopened(knots, urls=_source_urls(plant, blocks))
        write_report(knots, page, recordings=recordings, cycles=cycles)
