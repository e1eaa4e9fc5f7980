"""The profile, the spline, the plot and the report at size."""

import io
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import xarray as xr
from playwright.sync_api import sync_playwright
from scipy.signal import oaconvolve

import cnflow
from benchmarks.figures import Figure
from tests.analysis.signals import signal, table_of
from tests.report.plant_table import plant_table

SAMPLES, KNOTS = 10_000_000, 1000


def seconds(work: Callable[[], object]) -> float:
    """The least processor time of three runs."""
    spent = []
    for _ in range(3):
        start = time.process_time()
        work()
        spent.append(time.process_time() - start)
    return min(spent)


def zigzag(samples: int, count: int) -> tuple[xr.DataArray, xr.Dataset]:
    x = np.arange(float(samples))
    corners = np.linspace(0, samples, count + 2) + 0.5
    y = np.interp(x, corners, np.resize([0, 300], count + 2))
    y += np.random.default_rng(0).standard_normal(samples)
    return signal(y, x), table_of(corners[1:-1], 1)


def measure() -> Iterator[Figure]:
    (record, knots), (tenth, fewer) = zigzag(SAMPLES, KNOTS), zigzag(SAMPLES // 10, KNOTS // 10)
    unit = seconds(lambda: oaconvolve(record.values, np.ones(256), "valid"))

    jitter = np.random.default_rng(1).uniform(-0.3, 0.3, tenth.size)
    grids = {"regular": tenth, "jittered": tenth.assign_coords(time=tenth["time"] + jitter)}
    for name, data in grids.items():
        narrow, wide = (seconds(partial(data.cn.profile, 1, support)) for support in (32, 2048))
        yield Figure(f"profile, {name} time: million samples per second", data.size / narrow / 1e6)
        yield Figure(f"profile, {name} time: support 2048 over 32", wide / narrow, at_most=2)

    whole = seconds(lambda: record.cn.spline(knots))
    yield Figure("spline, 1e7 samples and 1,000 knots: seconds", whole)
    growth = whole / seconds(lambda: tenth.cn.spline(fewer))
    yield Figure("spline: ten times the samples and knots", growth, at_most=12)

    drawing = seconds(lambda: _draw(record, knots))
    yield Figure("plot to PNG, 1e7 samples and 1,000 knots: seconds", drawing)
    yield Figure("plot: in convolutions of the same samples", drawing / unit, at_most=10)

    yield from _large_report()


def _draw(record: xr.DataArray, knots: xr.Dataset) -> None:
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    figure = record.cn.plot(knots).figure
    figure.savefig(io.BytesIO())
    plt.close(figure)


def _large_report() -> Iterator[Figure]:
    title = "report, 1,000 channels and 100,000 knots"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        small, large = (
            seconds(partial(cnflow.write_report, plant_table(machines, 20, 2000 * machines), path))
            for machines in (5, 50)
        )
        yield Figure(f"{title}: seconds to write", large)
        yield Figure("report: ten times the channels and knots", large / small, at_most=11)
        yield Figure(f"{title}: MB", path.stat().st_size / 1e6, at_most=2)
        if chromium := shutil.which("chromium"):
            with sync_playwright() as playwright:
                page = playwright.chromium.launch(executable_path=chromium).new_page(offline=True)
                page.goto(path.as_uri())
                loaded = page.evaluate("performance.getEntriesByType('navigation')[0].duration")
            yield Figure(f"{title}: seconds to open", loaded / 1000)
