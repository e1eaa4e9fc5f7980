"""How much is read to draw a signal."""

import json

import numpy as np
import pytest
import xarray as xr

from cnflow import write_report
from cnflow.display import recordings, signals
from cnflow.display.envelope import envelope
from cnflow.display.signals import MachineSignals
from cnflow.display.subject import Subject
from cnflow.readers import open_recording
from cnflow.readers.locate.files import fingerprint
from cnflow.report import overview
from tests.analysis.signals import signal, stamps, table_of


def test_any_view_has_the_true_extremes_and_reads_two_pieces_at_most(monkeypatch):
    monkeypatch.setattr(signals, "PIECE_SAMPLES", 1000)
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0.5, 1.5, 20_500).cumsum(), rng.standard_cauchy(20_500)
    machine = MachineSignals(table_of([9.5], 0), lambda *_: signal(y, x), "", 50)
    assert len(list(machine.survey(machine.stretches[0], ["y"]))) == 21
    reads, read = [], signals._samples
    monkeypatch.setattr(signals, "_samples", lambda *given: reads.append(1) or read(*given))

    shown_x, shown_y = machine.outline("y", x[0], x[-1])
    assert not reads and len(shown_x) <= 200
    assert (shown_y.min(), shown_y.max()) == (y.min(), y.max())
    narrow = slice(4700, 5300)
    shown = machine.outline("y", x[narrow][0], x[narrow][-1])
    np.testing.assert_allclose(shown, envelope(x[narrow], y[narrow], 50))
    assert len(reads) == 2
    assert machine.outline("y", x[100], x[104])[1].tolist() == y[98:107].tolist()


@pytest.fixture
def plant(tmp_path):
    """A machine's table that names five files of 100 seconds each."""
    inputs = []
    for i in range(5):
        times, path = stamps(100 * i + np.arange(100)), tmp_path / f"{i}.nc"
        signal(np.arange(100.0), times).to_netcdf(path)
        start, end = times.view(np.int64)[[0, -1]].tolist()
        named = {"name": str(path), "fingerprint": fingerprint(path), "machine": "press"}
        inputs.append(named | {"start": start, "end": end})
    knots = table_of(stamps([450]), 0, channel_start=stamps(0), channel_end=stamps(499))
    knots = knots.assign(machine=("knot", ["press"]), channel_machine=("channel", ["press"]))
    return knots.assign_attrs(cnflow_inputs=json.dumps(inputs))


def test_a_plants_report_reads_only_its_newest_files_and_says_so(plant, monkeypatch):
    opened = []
    monkeypatch.setattr(overview, "_MOST_BYTES", 2.5 * overview._BYTES_PER_FILE)
    monkeypatch.setattr(
        recordings, "open_recording", lambda paths: opened.extend(paths) or open_recording(paths)
    )
    bands, remarks = overview.bands(Subject(plant, recordings.Reopened(plant)))
    assert [path.name for path in opened] == ["4.nc", "3.nc"]
    assert np.isfinite(bands[0][0]).mean() == pytest.approx(0.4, abs=0.01)
    assert "only from the newest files" in remarks[0]


def test_deleted_and_damaged_files_leave_gaps_and_a_reason(plant, tmp_path):
    (tmp_path / "1.nc").unlink()
    (tmp_path / "3.nc").write_bytes(b"\x89HDF cut short")
    bands, remarks = overview.bands(Subject(plant, recordings.Reopened(plant)))
    assert np.isfinite(bands[0][0]).mean() == pytest.approx(0.6, abs=0.01)
    assert remarks[0].startswith("No signal from 2 files")


def test_a_very_long_recording_is_not_read_again(tmp_path):
    knots = table_of([4.5], 0, channel_start=0, channel_end=9, samples_used=10**9)
    write_report(knots, tmp_path / "page.html", recordings=signal(np.arange(10.0)))
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "in all have no signal" in page and 'class="band"' not in page


def test_valves_that_fill_their_bands_alike_are_not_one_curve(tmp_path):
    count = np.arange(24_000)
    data = xr.Dataset({"a": signal(count // 7 % 2), "b": signal(count // 9 % 2)})
    about = {"channel_start": 0, "channel_end": 23_999, "sample": [7, 9]}
    write_report(table_of([6.5, 8.5], 0, ["a", "b"], **about), tmp_path / "p.html", recordings=data)
    page = (tmp_path / "p.html").read_text("utf-8")
    assert page.count('class="card"') == 2 and "Same curve" not in page


@pytest.mark.parametrize("kept", ["memory", "chunks", "xarray's file", "a recording"])
def test_one_channel_of_an_array_is_read_wherever_it_is_kept(kept, tmp_path, monkeypatch):
    monkeypatch.setattr(signals, "PIECE_SAMPLES", 16)
    values = np.arange(120.0).reshape(40, 3)
    data = xr.Dataset({"y": (("time", "probe"), values)}, {"time": stamps(np.arange(40))})
    data.to_netcdf(tmp_path / "y.nc")
    with xr.open_dataset(tmp_path / "y.nc") as lazy:
        choices = {"memory": data, "chunks": data.chunk(time=7), "xarray's file": lazy}
        given = choices[kept] if kept in choices else open_recording(tmp_path / "y.nc")
        machine = MachineSignals(table_of(stamps([9]), 0), lambda *_: given, "", 50)
        list(machine.survey(machine.stretches[0], ["y[probe=1]"]))
        assert machine.outline("y[probe=1]", 0, 2e9)[1].tolist() == values[:, 1].tolist()
