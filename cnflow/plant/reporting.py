"""Keep a plant's HTML report as new as its results."""

import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from cnflow.plant.config import Plant
from cnflow.plant.ledger import read_entry
from cnflow.report import write_report
from cnflow.results import layout
from cnflow.results.folder import joined_results, machine_folders
from cnflow.results.selection import select


def refresh_report(plant: Plant) -> None:
    """Machines whose times are not dates cannot share a time line, and get a page beside it."""
    if plant.report is None or not plant.output.is_dir():
        return
    by_kind: dict[str, dict[str, list[tuple[layout.Tick, Path]]]] = defaultdict(dict)
    for name, folder in machine_folders(plant.output).items():
        by_kind[layout.axis_kind(folder)][name] = layout.period_files(folder)
    for kind, machines in by_kind.items():
        page = plant.report
        if kind != min(by_kind):  # "M" sorts first
            page = page.with_stem(f"{page.stem}-{layout.AXIS_NAMES[kind]}")
        sources = [plant.path, *(path for files in machines.values() for _, path in files)]
        changed = max(path.stat().st_mtime_ns for path in sources)
        if page.exists() and page.stat().st_mtime_ns > changed:
            continue
        start = None
        if plant.report_days and kind == "M":
            newest = max(read_entry(*files[-1]).reach for files in machines.values())
            newest = min(newest, time.time_ns())  # one logger's clock may be years ahead
            start = np.datetime64(max(int(newest - plant.report_days * layout.DAY), 0), "ns")
        table, _ = joined_results(plant.output, list(machines), start, None)
        write_report(select(table, None, None, start, None), page)
