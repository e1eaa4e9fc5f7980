"""Zooming in ``cnflow view`` on a long record, and the report's signals in many channels."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import numpy as np
import psutil
import xarray as xr

import cnflow
from benchmarks.figures import Figure
from benchmarks.scale import SPACING, lazy_record
from benchmarks.timing import least_seconds

SAMPLES = 10**8
ZOOMS = 3  # at each width
NO_FILTER = {"order": [0, 1, 2], "min_severity": 0, "min_jump": []}


def measure() -> Iterator[Figure]:
    yield from zooming()
    yield from wide_report()


def zooming(samples: int = SAMPLES) -> Iterator[Figure]:
    """The real command on a recording, which it detects first. Times are the server's."""
    lazy_record(SPACING).cn.detect()  # so that nothing below has to compile
    with TemporaryDirectory() as folder:
        path = Path(folder, "record.nc")
        encoding = {"time": {"units": "milliseconds since 2025-01-01", "dtype": "int64"}}
        lazy_record(samples)[0].to_netcdf(path, encoding=encoding)
        (detection,) = least_seconds(lambda: cnflow.open_recording(path).cn.detect(), repeats=1)
        command = [sys.executable, "-m", "cnflow", "view", path]
        with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                first_pass, zooms = _zoom_seconds(server, samples)
                status = Path(f"/proc/{server.pid}/status")
                peak = status.exists() and re.search(r"VmHWM:\s*(\d+)", status.read_text())
            finally:
                server.terminate()
    title = f"{samples:,} samples in NetCDF"
    yield Figure(f"{title}: seconds to detect", detection)
    yield Figure(f"{title}: first drawing over a detection", first_pass / detection)
    yield Figure(f"{title}: seconds for the dearest zoom", max(zooms))
    yield Figure(f"{title}: dearest zoom over a detection", max(zooms) / detection, at_most=0.05)
    if peak:  # only Linux tells
        yield Figure(f"{title}: peak GB, detection included", int(peak[1]) * 1024e-9, at_most=1)


def _zoom_seconds(server: psutil.Popen, samples: int) -> tuple[float, list[float]]:
    """The first drawing; then zooms to random places, from the whole record to ten samples."""
    url = re.search(r"http\S+", server.stdout.readline())[0]
    fetch = build_opener(ProxyHandler({})).open

    def ask(question: str, **values: object) -> dict:
        with fetch(f"{url}{question}?{quote(json.dumps(values))}") as response:
            return json.load(response)

    def cost(start: float, width: float) -> float:
        before = sum(server.cpu_times()[:2])
        where = {"channels": [0], "start": start, "end": start + width, "filters": NO_FILTER}
        while not (answer := ask("window", **where))["complete"]:
            pass
        assert answer["panels"][0]["x"]
        return sum(server.cpu_times()[:2]) - before

    first, last = ask("contents")["span"]
    length, rng = last - first, np.random.default_rng(0)
    widths = np.repeat(np.geomspace(length, 10 * length / samples, 15), ZOOMS)
    return cost(first, length), [cost(first + rng.random() * (length - w), w) for w in widths]


def wide_report(channels: int = 1000, samples: int = 20_000) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    levels = rng.normal(0, 10, (channels, 20)).repeat(samples // 20, axis=1)
    rows = levels + rng.standard_normal(levels.shape)
    title = f"report with the signals of {channels:,} channels"
    with TemporaryDirectory() as folder:
        path, page = Path(folder, "record.nc"), Path(folder, "report.html")
        xr.Dataset({f"sensor_{i}": ("time", row) for i, row in enumerate(rows)}).to_netcdf(path)
        knots = cnflow.open_recording(path).cn.detect()
        (seconds,) = least_seconds(partial(cnflow.write_report, knots, page), repeats=1)
        assert page.read_text("utf-8").count('class="band"') == channels
        yield Figure(f"{title}: seconds to write", seconds)
        yield Figure(f"{title}: MB", page.stat().st_size / 1e6, at_most=2)
