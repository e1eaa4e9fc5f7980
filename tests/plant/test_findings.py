"""One cause is one finding from its onset to its repair, and people hear of it sparingly."""

import http.server
import json
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

from cnflow import OptionError, open_cycles, open_findings, open_recording
from cnflow.cli import main
from cnflow.errors import CnflowError
from cnflow.plant.config import read_plant
from cnflow.plant.inputs.pulse import silent_ones
from cnflow.plant.publish.derived import refresh_derived
from cnflow.plant.publish.notices import notify
from cnflow.plant.store.outbox import DRIFT_EVENT
from cnflow.plant.update import Listener, update
from cnflow.storage.interruptions import Stop
from cnflow.storage.locking import locked
from tests.plant.site import MACHINE, START, Receiver, Site

PER_DAY = 48


class Pump(Site):
    """Its bearing's excess heat follows `course`, which is pairs of a day and a value."""

    def __init__(self, folder, course, options=""):
        super().__init__(folder, MACHINE + 'windows.given = "load"\n' + options)
        self.course, self.day, self.receiver = np.transpose(course), 0, Receiver()

    def rows(self, first, stop):
        days = np.arange(round(first * PER_DAY), round(stop * PER_DAY)) / PER_DAY
        rng = np.random.default_rng(round(first * PER_DAY))
        load = rng.uniform(0, 100, len(days))
        heat = 50 + 0.2 * load + np.interp(days, *self.course) + rng.normal(0, 0.3, len(days))
        clock = START + np.rint(days * 1440).astype("m8[m]")
        return xr.Dataset({"load": ("time", load), "heat": ("time", heat)}, {"time": clock})

    def until(self, day, listener=None):
        """The earlier files are gone by then."""
        for path in self.data.iterdir():
            path.unlink()
        self.drop(f"{self.day}.nc", self.rows(self.day, day))
        self.day = day
        self.outcome = self.attempt(listener=listener or self.receiver)
        assert listener or not self.outcome.failures
        return self.outcome.findings

    def told(self):
        payloads = self.receiver.payloads(DRIFT_EVENT)
        return [fields["finding_id"] for each in payloads for fields in each["details"]]

    def command(self, verb, *words):
        return CliRunner().invoke(main, [verb, str(self.toml), *words])


def test_a_finding_keeps_its_id_and_is_told_as_it_doubles(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (20, 0), (60, 20)])
    assert not pump.until(19)
    seen = [pump.until(day) for day in range(25, 61, 3)]
    (only,) = {each["finding_id"] for (each,) in seen}
    assert pump.told() == [only] * 3
    assert seen[-1][0]["onset"][:10] in ("2024-03-20", "2024-03-21")
    assert seen[-1][0]["change"] == pytest.approx(19, rel=0.05)


def test_a_repair_ends_it_and_new_wear_is_a_new_finding(tmp_path):
    course = [(0, 0), (15, 0), (30, 8), (30.01, 0), (40, 0), (55, 8)]
    pump = Pump(tmp_path, course, 'windows.limits = { heat = ">67" }\n')
    (first,) = pump.until(30)
    assert first["limit_status"] == "reached" and not pump.until(32)
    (second,) = pump.until(55)
    assert pump.told() == [first["finding_id"], second["finding_id"]]
    assert second["limit_status"] == "reached"
    rows = open_findings(pump.results).cn.to_dataframe()
    assert rows["state"].tolist() == ["active", "past"]
    assert abs(rows["end"][1] - pd.Timestamp("2024-03-31")) < pd.Timedelta("6h")


def test_a_repair_between_two_runs_is_noticed_too(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (15, 0), (30, 8), (30.01, 0), (40, 0), (55, 8)])
    (first,), (second,) = pump.until(28), pump.until(55)
    assert pump.told() == [first["finding_id"], second["finding_id"]] and first != second


def test_a_fault_that_is_never_mended_stays_open_however_old_it_gets(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (5, 0), (5.01, 6)])
    ids = {each["finding_id"] for day in (8, 40, 200, 400) for (each,) in [pump.until(day)]}
    assert pump.told() == list(ids)
    assert (pump.results / "press/condition/windows.npz").stat().st_size < 1.5e6


def test_ack_needs_no_lock_outlasts_a_backfill_and_gives_way_to_a_limit(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (50, 20)], "windows.limits.heat = 76\n")
    (found,) = pump.until(34)
    with locked(pump.results / "press", Stop()):
        assert pump.command("ack", found["finding_id"], "--note", "=ordered").exit_code == 0
    (later,) = pump.until(37)
    assert (later["state"], later["note"]) == ("acknowledged", "=ordered")
    assert pump.run(redo=(None, None), listener=pump.receiver).findings == [later]
    assert len(pump.told()) == 1
    assert "above its limit of 76" in pump.until(50)[0]["sentence"] and len(pump.told()) == 2


def test_what_is_accepted_is_the_new_normal(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (10.01, 6), (40, 6), (50, 12)])
    (found,) = pump.until(20)
    pump.command("accept", found["finding_id"])
    assert json.loads(pump.command("status", "--json").output)[0]["findings"] == []
    assert not pump.run().findings and not pump.until(38)
    (later,) = pump.until(50)
    assert later["before"] == pytest.approx(66, abs=1) and len(set(pump.told())) == 2
    for verb, name in [("ack", found["finding_id"]), ("accept", "f123")]:
        assert pump.command(verb, name).exit_code == 2


def test_a_limit_keeps_its_side_across_an_overhaul(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (10.01, 25)], "windows.limits.heat = 72\n")
    assert not pump.until(10)
    with pump.toml.open("a") as file:
        file.write("cycles.overhauls = [2024-03-11T01:00:00]\n")
    (found,) = pump.until(15)
    assert found["kind"] == "limit" and "above its limit of 72" in found["sentence"]


def test_windows_from_deleted_files_equal_those_of_the_whole_record(tmp_path):
    pump, parts = Pump(tmp_path, [(0, 0), (60, 0), (200, 9)]), []
    for day in (50.3, 90.7, 90.9, 150.1, 200):
        parts.append(pump.rows(pump.day, day))
        pump.until(day)
    stored = open_cycles(pump.results / "press/condition/drift.nc")
    whole = xr.concat(parts, "time").cn.drift(given="load")
    xr.testing.assert_allclose(stored.drop_attrs(), whole.drop_attrs())


def test_corrected_and_dropped_data_end_a_finding(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (10.01, 6)])
    assert pump.until(15)
    healthy = Pump(tmp_path / "other", [(0, 0)]).rows(0, 15)
    faulty = open_recording(pump.data).load()
    pump.drop("0.nc", healthy)
    assert not pump.run().findings
    pump.drop("0.nc", faulty)
    assert pump.run().findings
    with pump.toml.open("a") as file:
        file.write("drop = { start = 2024-03-11, end = 2024-04-01 }\n")
    assert not pump.run().findings


@pytest.mark.parametrize("name", ["windows.npz", "drift.nc", "findings.json", ".state"])
def test_a_damaged_file_is_made_again(tmp_path, name):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (20, 6)])
    pump.until(20)
    (pump.results / "press/condition" / name).write_text("[{")
    pump.drop("more.nc", pump.rows(20, 21))
    assert all("damaged" in each for each in pump.attempt().failures)
    assert len(pump.run().findings) == 1


def test_status_never_calls_well_what_it_has_not_judged(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (20, 6)])
    assert "press: not judged" in pump.command("status").output
    pump.until(0.25)
    assert "12 windows cannot show a drift" in pump.command("status").output
    pump.until(9)
    assert "press: nothing has changed up to 2024-03-09T23:30" in pump.command("status").output
    pump.toml.write_text(pump.toml.read_text() + "windows.limits.haet = 70\n")
    assert len(pump.until(20, Listener())) == 1
    assert "failed: its windows: limits: no feature matches 'haet'" in pump.command("status").output
    pump.toml.write_text(MACHINE + 'windows.given = "laod"\n')
    assert "did you mean 'load'" in pump.attempt().failures[0] and pump.attempt().findings


def test_findings_are_in_the_table_and_the_artifact(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (20, 6)])
    pump.toml.write_text('table = "table"\n' + pump.toml.read_text())
    (found,) = pump.until(20)
    assert found["finding_id"] in pump.outcome.artifact_row(True)["drift"]
    for state in ("active", "acknowledged"):
        assert not refresh_derived(read_plant(pump.toml))
        (row,) = pd.read_parquet(tmp_path / "table-findings").itertuples()
        assert (row.machine, row.finding_id, row.state) == ("press", found["finding_id"], state)
        pump.command("ack", found["finding_id"])


def test_a_logger_that_falls_silent_beside_the_others(tmp_path):
    one, other, seldom = (Pump(tmp_path / name, [(0, 0)]) for name in "abc")

    def run(*days):
        for pump, day in zip((one, other, seldom), days, strict=True):
            pump.until(day) if day > pump.day else None
        pumps = [(p, read_plant(p.toml).machines[0]) for p in (one, other, seldom)]
        verdicts = silent_ones([update(machine).pulse for _, machine in pumps])
        for (pump, machine), silent in zip(pumps, verdicts, strict=True):
            update(machine, listener=pump.receiver, silent=silent)
        return verdicts

    assert run(5, 5, 4.5) == [False] * 3
    assert run(8, 8, 4.5) == run(9, 9, 4.5) == [False, False, True] and len(seldom.told()) == 1
    assert "delivered nothing since Tue 2024-03-05 11:30" in seldom.command("status").output
    # All its data came after all, so such a delay is usual for it.
    assert run(11, 11, 11) == run(16, 16, 11) == [False] * 3 and not seldom.run().findings


class Inbox(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if is_up := self.path in self.server.up:
            self.server.messages.append((self.path, body))
        self.send_response(200 if is_up else 503)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def inbox():
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Inbox) as server:
        server.up, server.messages = {"/a"}, []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_each_target_is_told_once_even_if_another_is_down(tmp_path, inbox, monkeypatch):
    monkeypatch.setenv("HOOK", "secret-path")
    pump = Pump(tmp_path, [(0, 0), (10, 0), (20, 6)])
    targets = [
        f"json://127.0.0.1:{inbox.server_port}/{each}" for each in ("${HOOK}", "a?format=html")
    ]
    pump.toml.write_text(f"notify = {json.dumps(targets)}\n" + pump.toml.read_text())

    class Notifying(Listener):
        def deliver(self, messages):
            if failures := notify("<b>@all", messages, read_plant(pump.toml).notify, None):
                raise CnflowError(*failures)

    (found,) = pump.until(20, Notifying())
    (failure,) = pump.attempt(listener=Notifying()).failures
    assert "target 1 of notify" in failure and "secret" not in failure
    inbox.up.add("/secret-path")
    for _ in range(2):
        pump.run(listener=Notifying())
    assert [path for path, _ in inbox.messages] == ["/a", "/secret-path"]
    assert all(found["finding_id"] in body["message"] for _, body in inbox.messages)
    page = inbox.messages[0][1]
    assert not any(sign in page["message"] for sign in ("<b>", "@all"))
    assert not any(
        b"secret" in each.read_bytes() for each in pump.results.rglob("*") if each.is_file()
    )


@pytest.mark.parametrize(
    "text",
    ['windows.every = "often"', "windows.limits.a = true", "windows.given = 3", "windows.gven = 1"],
)
def test_wrong_options_are_refused(tmp_path, text):
    with pytest.raises(OptionError, match="windows: "):
        read_plant(Site(tmp_path, MACHINE + text).toml)


def test_snapshots_that_grow_louder(tmp_path):
    site, rng = Site(tmp_path), np.random.default_rng(0)
    for first in (0, 30):
        for i in range(first, first + 30):
            clock = START + np.timedelta64(i, "h") + np.arange(2048) * np.timedelta64(100, "us")
            y = rng.normal(size=2048) * (1 + max(i - 35, 0) / 20)
            site.drop(f"{i}.nc", xr.Dataset({"a": ("time", y)}, {"time": clock}))
        found = site.run().findings
        assert [each["channel_name"] for each in found] == ["a"] * bool(first)
    assert "60 windows" in open_cycles(site.results / "press/condition/drift.nc").attrs["status"]


@pytest.mark.parametrize("axis", ["numbers", "durations", "none"])
def test_a_machine_with_no_dates(tmp_path, axis):
    site, x = Site(tmp_path, 'table = "table"\n' + MACHINE), np.arange(1200)
    y = 20 + 8 * (x >= 900) + np.random.default_rng(0).normal(size=(2, len(x)))
    coords = {"numbers": {"time": x * 1.0}, "durations": {"time": x.astype("m8[s]")}, "none": {}}
    data = xr.Dataset({"heat": (("probe", "time"), y)}, coords[axis])
    for name, rows in enumerate([slice(700), slice(700, None)]):
        path = site.drop(f"{name}.nc", data.isel(time=rows))
        found = site.run().findings
        path.unlink()
    assert [each["onset"] for each in found] == open_findings(site.results)["position"] == [900]
    assert not refresh_derived(read_plant(site.toml))


def test_a_change_of_units_is_no_drift(tmp_path):
    site, pump = Site(tmp_path), Pump(tmp_path / "pump", [(0, 0)])
    for first, units, offset in [(0, "degC", 0), (10, "°C", 0), (20, "K", 273.15)]:
        rows = pump.rows(first, first + 10)
        site.drop(
            f"{first}.nc", rows.assign(heat=(rows["heat"] + offset).assign_attrs(units=units))
        )
        kinds = [each["kind"] for each in site.run().findings]
        assert kinds == ["silent"] * bool(offset)


def test_windows_of_a_given_length_or_none(tmp_path):
    pump = Pump(tmp_path, [(0, 0), (10, 0), (20, 6)])
    (found,) = pump.until(20)
    for every, count in [("6h", 80), ("1h", 480)]:
        pump.toml.write_text(f'{MACHINE}windows = {{ given = "load", every = "{every}" }}')
        assert pump.run().findings[0]["finding_id"] == found["finding_id"]
        assert f" {count} windows" in open_cycles(pump.results / "press/condition/drift.nc").status
    pump.toml.write_text(MACHINE + "windows = false")
    assert not pump.run().findings and "switched off" in pump.command("status").output
