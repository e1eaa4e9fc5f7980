"""Keep a plant's HTML report as new as its results."""

import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from cnflow.plant.config import Plant
from cnflow.plant.results import read_result
from cnflow.report import write_report
from cnflow.results import layout, open_knots
from cnflow.results.folder import machine_folders


def refresh_report(plant: Plant) -> None:
    """Machines whose times are not dates cannot share a time line, and get a page beside it."""
    if plant.report is None or not plant.output.is_dir():
        return
    by_kind: dict[str, dict[str, list[Path]]] = defaultdict(dict)
    for name, folder in machine_folders(plant.output).items():
        by_kind[layout.axis_kind(folder)][name] = [path for _, path in layout.period_files(folder)]
    for kind, machines in by_kind.items():
        page = plant.report
        if kind != min(by_kind):  # "M" sorts first
            page = page.with_stem(f"{page.stem}-{layout.AXIS_NAMES[kind]}")
        sources = [plant.path, *(path for paths in machines.values() for path in paths)]
        changed = max(path.stat().st_mtime_ns for path in sources)
        if page.exists() and page.stat().st_mtime_ns > changed:
            continue
        start = None
        if plant.report_days and kind == "M":
            newest = max(read_result(paths[-1]).end for paths in machines.values())
            newest = min(newest, time.time_ns())  # one logger's clock may be years ahead
            start = np.datetime64(max(int(newest - plant.report_days * layout.DAY), 0), "ns")
        write_report(open_knots(plant.output, machine=list(machines), start=start), page)
