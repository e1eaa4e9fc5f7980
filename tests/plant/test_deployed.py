"""The flows on a real Prefect server, shared by all tests here."""

import errno
import json
import queue
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import httpx
import pytest
import xarray as xr
import yaml
from distributed import Client
from markdown_it import MarkdownIt
from prefect import flow
from prefect.blocks.system import Secret

from cnflow import open_knots, open_recording
from cnflow.plant import backfill_plant, detect_knots, load_recording, store_knots
from cnflow.plant.outcome import Outcome
from tests.chamber import assert_chamber_corners
from tests.plant.services import (
    BIN,
    PATIENCE,
    cnflow,
    dask_cluster,
    invoke,
    prefect_server,
    running,
    talking_to,
    wait_for,
)
from tests.plant.site import MACHINE, PERIOD, Site, from_scratch, record, samples_of
from tests.plant.test_cycles import DATA as WEARING
from tests.stores import SECRET, Line, connection, postgresql

FLOWS = Path(__file__).resolve().parents[2] / "flows"
STEPS = [5_000, PERIOD, 30_000]
RECORD = record(40_000, STEPS)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    eager = {"PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "0.5"}
    with prefect_server(tmp_path_factory.mktemp("prefect"), **eager) as server:
        yield server


def test_a_scheduled_run_picks_up_a_new_file(tmp_path, server):
    """Server, process worker, dask scheduler and two workers, deployed from prefect.yaml."""
    site = Site(tmp_path / "plant")
    shutil.copytree(FLOWS, site.folder, dirs_exist_ok=True)
    deployments = yaml.safe_load((FLOWS / "prefect.yaml").read_text())
    deployments["deployments"][0]["schedules"] = [{"interval": 5}]
    (site.folder / "prefect.yaml").write_text(yaml.dump(deployments))
    site.toml.write_text(MACHINE)
    site.drop("first.nc", RECORD.isel(time=slice(PERIOD)))
    site.run()

    def completed(name):
        states = {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}}
        ended = server.read("flow_runs", flows={"name": {"any_": [name]}}, flow_runs=states)
        assert all(each["state_type"] == "COMPLETED" for each in ended), ended
        return ended

    def scan_begun():
        begun = {"state": {"type": {"not_any_": ["SCHEDULED"]}}}
        return server.read("flow_runs", flows={"name": {"any_": ["cnflow-scan"]}}, flow_runs=begun)

    pool = ["--pool", "plant", "--type", "process", "--install-policy", "never", "--limit", "2"]
    quick = {"PREFECT_WORKER_QUERY_SECONDS": "1", "PREFECT_WORKER_PREFETCH_SECONDS": "1"}
    with (
        dask_cluster(tmp_path, workers=2) as (address, _, _),
        running("prefect", "worker", "start", *pool, env=server.env | quick),
    ):
        site.toml.write_text(f'cluster = "{address}"\n{MACHINE}')
        wait_for(lambda: server.read("work_pools"), "the worker's pool")
        deploy = [BIN / "prefect", "--no-prompt", "deploy", "--all"]
        site.drop("second.nc", RECORD.isel(time=slice(PERIOD, None)))
        subprocess.run(deploy, cwd=site.folder, env=server.env, check=True)
        wait_for(scan_begun, "the schedule")
        (scan,) = server.read("deployments", deployments={"name": {"any_": ["scheduled"]}})
        server.post(f"deployments/{scan['id']}/pause_deployment")  # one scan is enough
        assert wait_for(lambda: completed("cnflow-scan"), "the scan's end", 1)[0]["auto_scheduled"]
        wait_for(lambda: completed("cnflow-on-knots"), "the flow that the event starts", 1)
        with Client(address, set_as_default=False) as client:
            assert len(client.nthreads()) == 2
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
            assert sum(done.values()) > 0
    xr.testing.assert_equal(site.knots(), from_scratch(tmp_path / "scratch", RECORD))
    assert samples_of(open_knots(site.results / "shortlists/press.nc"), "pressure") == STEPS[1:]


def test_a_run_tells_what_it_found_and_what_failed(tmp_path, server):
    name, channel = "<script>alert(1)</script>", "<img src=x> `[a](b)`"
    more = '[[machine]]\nname = "idle"\nsource = "nowhere/*.csv"\n'
    site = Site(tmp_path, MACHINE.replace("press", name) + more)
    frame = RECORD.isel(time=slice(8_000)).to_pandas()
    frame.rename(columns={"pressure": f"{channel} x"}).to_parquet(site.data / "good.parquet")
    (site.data / "bad.nc").write_text("not a recording")
    done = cnflow("run", site.toml, "--report", "page.html", env=server.env, cwd=tmp_path)

    assert done.returncode == 1
    assert f"{name}: 1 file, 16,000 samples, 1 knot (1 new)" in done.stdout
    bad, idle = done.stderr.splitlines()
    assert "bad.nc" in bad and "nowhere/*.csv matches no file" in idle
    assert "&lt;script&gt;alert(1)" in (tmp_path / "page.html").read_text()
    assert site.knots()["machine"].values.tolist() == [name]
    failed = server.read("flow_runs", flow_runs={"state": {"type": {"any_": ["FAILED"]}}})
    assert any("bad.nc" in each["state"]["message"] for each in failed)
    logs = server.read("logs", logs={"flow_run_id": {"any_": [each["id"] for each in failed]}})
    logged = "".join(each["message"] for each in logs)
    assert "bad.nc" in logged and "Traceback" not in logged

    artifact = server.read("artifacts/latest", artifacts={"key": {"any_": ["cnflow-run"]}})[0]
    row, idle_row = json.loads(artifact["data"])
    assert (row["files"], row["samples"], row["knots"], idle_row["files"]) == (1, 16_000, 1, 0)
    assert "bad.nc" in row["failures"] and row["age of newest data"].endswith(" d")
    for column, text in (("machine", name), ("most severe", channel)):
        (shown,) = MarkdownIt().parseInline(row[column])[0].children
        assert shown.type == "code_inline" and text in shown.content

    wanted = {
        "event": {"name": ["cnflow.knots.detected"]},
        "resource": {"id": [f"cnflow.machine.{name}"]},
    }
    (event,) = wait_for(lambda: server.read("events", filter=wanted)["events"], "the event")
    assert event["payload"]["new_knots"] == 1


def test_withdrawn_knots_are_printed_and_sent_as_an_event(tmp_path, server):
    site = Site(tmp_path)
    site.drop("a.nc", record(2_000, [700]))
    site.run()
    site.drop("a.nc", record(2_000))
    with talking_to(server.url):
        done = invoke("run", site.toml)
    assert done.exit_code == 0 and "1 knot withdrawn: their samples were corrected" in done.stdout
    wanted = {"event": {"name": ["cnflow.knots.withdrawn"]}}
    (event,) = wait_for(lambda: server.read("events", filter=wanted)["events"], "the event")
    assert event["payload"]["withdrawn_knots"] == 1 and "set-aside" in event["payload"]["why"]


def test_an_event_that_the_server_does_not_take_fails_the_run_and_is_sent_again(tmp_path, server):
    site = Site(tmp_path, MACHINE.replace("press", "patient") + "windows = false")
    site.drop("a.nc", record(2_000, [700]))
    with Line(httpx.URL(server.url).port) as line, talking_to(f"http://127.0.0.1:{line.port}/api"):
        line.alters = lambda sent: sent.replace(b"POST /api/events", b"POST /api/absent")
        refused = invoke("run", site.toml)
        (waiting,) = json.loads((site.results / "patient/outbox.json").read_bytes())
        line.alters = lambda sent: sent
        assert invoke("run", site.toml).exit_code == 0
    assert refused.exit_code == 1 and "did not take its events" in refused.stderr
    wanted = {"event": {"prefix": ["cnflow."]}, "resource": {"id": ["cnflow.machine.patient"]}}
    (event,) = wait_for(lambda: server.read("events", filter=wanted)["events"], "the event")
    assert event["id"] == waiting["id"] and event["payload"]["new_knots"] == 1
    assert not (site.results / "patient/outbox.json").exists()


def test_a_secret_block_opens_a_database_whose_drift_is_an_event(tmp_path, server):
    with postgresql() as port, connection(port) as database, talking_to(server.url):
        database.execute("CREATE TABLE log (time timestamp, force float8)")
        with database.cursor().copy("COPY log FROM STDIN (FORMAT csv)") as copy:
            copy.write(WEARING.to_pandas().to_csv(header=False))
        Secret(value=SECRET).save("historian")
        url = "postgresql://cnflow:{{ prefect.blocks.secret.historian }}@"
        url += f"127.0.0.1:{port}/postgres"
        sound = f'[[machine]]\nname = "mill"\nsource = "{url}"\ntable = "log"\ncycles = true\n'
        wrong = sound.replace("mill", "pump").replace("/postgres", "/absent")
        site = Site(tmp_path, f'report = "page.html"\ntable = "table"\n{sound}{wrong}')
        done = invoke("run", site.toml)
    assert done.exit_code == 1 and done.stderr.count("Error") == 1 and "absent" in done.stderr
    wanted = {
        "event": {"name": ["cnflow.drift.detected"]},
        "resource": {"id": ["cnflow.machine.mill"]},
    }
    (event,) = wait_for(lambda: server.read("events", filter=wanted)["events"], "the event")
    assert "duration' has risen" in event["payload"]["findings"][0]
    assert f"mill: new drift: {event['payload']['findings'][0]}" in done.stdout
    told = [server.read(what) for what in ("logs", "artifacts", "flow_runs", "task_runs")]
    assert "absent" in str(told) and "hunter2" not in f"{told}{event}{done.output}"
    assert not any(b"hunter2" in e.read_bytes() for e in tmp_path.rglob("*") if e.is_file())


def test_the_thermal_chamber(tmp_path, server, data_dir):
    source = data_dir / "thermal_chamber/tcsweep_1vdc_test2.dsv"
    site = Site(tmp_path, f"[detect]\norder = 1\n[[machine]]\nname = 'bath'\nsource = '{source}'\n")
    with talking_to(server.url):
        done = invoke("run", site.toml)
    assert done.exit_code == 0, done.output
    assert_chamber_corners(site.knots(channel="box_temp"))


def test_the_public_tasks_in_a_flow_of_ones_own(tmp_path, server, monkeypatch):
    site, troubles = Site(tmp_path), [OSError(errno.EIO, "Input/output error")]
    site.drop_split(RECORD, [10_000])

    def flaky(source):
        if troubles:
            raise troubles.pop()
        return open_recording(source)

    @flow
    def own(source, target):
        return store_knots(detect_knots(load_recording(source), order=0), target)

    monkeypatch.setattr("cnflow.plant.prefect.tasks.open_recording", flaky)
    with talking_to(server.url):
        stored = own(site.data, tmp_path / "own.nc")
    assert not troubles and samples_of(open_knots(stored), "pressure") == STEPS


def test_a_long_backfill_shows_its_progress(tmp_path, server, monkeypatch):
    monkeypatch.setattr("cnflow.plant.prefect.messenger.PROGRESS_SECONDS", 0)
    site = Site(tmp_path)
    site.drop("a.nc", RECORD)
    with talking_to(server.url):
        assert "press: 1 of 2 periods, about" in invoke("backfill", site.toml).stderr
    wait_for(lambda: "1 of 2 periods" in str(server.read("logs", sort="TIMESTAMP_DESC")), "the log")


def test_a_backfill_of_chosen_machines_and_times(tmp_path, server):
    site = Site(tmp_path, MACHINE + MACHINE.replace("press", "pump"))
    site.drop_split(RECORD, [10_000])
    with talking_to(server.url):
        done = invoke("backfill", site.toml, "--machine", "pr*", "--end", "2024-03-01T05:00")
        assert done.exit_code == 0 and list(site.stamps("*.nc")) == ["2024-03-01T000000.nc"]
        (outcome,) = backfill_plant(site.toml, ["press"], "2024-03-01T07:00")
    assert (outcome.periods_written, outcome.new_knots) == (1, 1)
    assert samples_of(site.knots(), "pressure") == STEPS
    assert not (site.results / "pump").exists()


def test_ctrl_c_ends_a_run_that_has_long_to_go(tmp_path, server, monkeypatch):
    site, stops = Site(tmp_path), queue.SimpleQueue()

    def endless(machine, cluster, redo, stop, *_):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        stops.put(stop.wait(PATIENCE))
        return Outcome(machine.name)

    monkeypatch.setattr("cnflow.plant.prefect.tasks.update", endless)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job has none
    try:
        with talking_to(server.url):
            done = invoke("run", site.toml)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert done.exit_code == 1 and "Aborted" in done.stderr
    assert stops.get(timeout=PATIENCE)


def test_a_wrong_password_is_told_from_a_dead_server(tmp_path, server):
    assert httpx.post(f"{server.url}/flows/filter").status_code == httpx.codes.UNAUTHORIZED
    with talking_to(server.url, "admin:mistyped"):
        done = invoke("backfill", Site(tmp_path).toml)
    assert done.exit_code == 1
    assert "set PREFECT_API_AUTH_STRING" in done.stderr and len(done.stderr.splitlines()) == 1
