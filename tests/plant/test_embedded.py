"""The commands as a new user meets them: no server, no cluster, no settings."""

import os
import re
import signal
import socket
import subprocess
from pathlib import Path

import psutil
import pytest

from cnflow import open_knots
from cnflow.cli.plant import checked_plant
from tests.plant.services import cnflow, environment, invoke, running, talking_to, wait_for
from tests.plant.site import MACHINE, Site, record, samples_of


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefect")
    env = environment(folder, CNFLOW_TEST_HOSTS=str(folder / "hosts"))
    for name in ("CI", "DO_NOT_TRACK"):  # either would silence Prefect without cnflow's doing
        env.pop(name, None)
    yield env
    hosts = set((folder / "hosts").read_text().split())
    assert "127.0.0.1" in hosts and hosts <= {"127.0.0.1", "::1", "localhost"}


def test_the_demo_twice(tmp_path, env, monkeypatch):
    first = cnflow("demo", env=env, cwd=tmp_path)
    complaints = re.sub(
        r".* periods, about .* left\n", "", first.stderr
    )  # progress, on a slow host
    assert (first.returncode, complaints) == (0, "")
    score = re.search(r"Of (\d+) true knots: found \1, missed 0, false 0", first.stdout)
    assert score and int(score[1]) > 500, first.stdout
    assert "new drift: 'position: rise 1, duration' has risen" in first.stdout
    assert re.search(r"most severe new knot: temperature: .* UTC\n", first.stdout)
    assert set(open_knots(tmp_path / "cnflow-demo/results")["order"].values) == {0, 1, 2}
    assert "bearing_temperature" in (tmp_path / "cnflow-demo/report.html").read_text()

    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*") if path.is_file()}

    before = stamps()
    for name in ("PREFECT_HOME", "PYTHONPATH", "CNFLOW_TEST_HOSTS"):  # for its server
        monkeypatch.setenv(name, env[name])
    second = invoke("demo", tmp_path / "cnflow-demo")
    assert second.exit_code == 0 and score[0] in second.stdout
    assert stamps() == before


def test_the_demo_leaves_a_real_plant_alone(tmp_path):
    site = Site(tmp_path)
    done = invoke("demo", tmp_path)
    assert done.exit_code == 2 and "not the demo's" in done.stderr
    assert site.toml.read_text() == MACHINE


@pytest.mark.parametrize("writable", [True, False])
def test_prefect_gets_a_temporary_home_only_if_it_must(tmp_path, monkeypatch, writable):
    site, home = Site(tmp_path), tmp_path / "home"
    home.mkdir() if writable else home.touch()  # a file stops root too, as permissions would not
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.delenv("PREFECT_HOME")
    checked_plant(site.toml)
    given = os.environ.pop("PREFECT_HOME", None)
    assert (given is None) == writable
    assert Path(given or home / ".prefect").is_dir()


def test_serve_runs_on_its_schedule_and_leaves_nothing_behind(tmp_path, env):
    site = Site(tmp_path, f'schedule = "* * * * * */2"\n{MACHINE}')
    site.drop("first.nc", record(2_000, [700]))
    quick = env | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    with running("cnflow", "serve", site.toml, env=quick, stdout=subprocess.PIPE) as serving:
        assert b"Serving" in serving.stdout.readline()
        (server,) = psutil.Process(serving.pid).children()
        wait_for(lambda: list(site.results.glob("press/.sample-counts")), "a scheduled run")
    assert serving.returncode == -signal.SIGKILL
    wait_for(lambda: not server.is_running() or server.status() == "zombie", "the server to stop")
    assert samples_of(site.knots(), "pressure") == [700]


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("absent", ["Prefect server", "dask scheduler"])
def test_an_unreachable_service_is_a_clear_error(tmp_path, monkeypatch, absent, frozen):
    """The port refuses connections, or takes them and never answers."""
    monkeypatch.setattr("cnflow.workers.cluster.CONNECT_SECONDS", 0.5)
    monkeypatch.setattr("cnflow.plant.prefect.server.ANSWER_SECONDS", 0.5)
    monkeypatch.setattr("distributed.Client", lambda *_, **__: pytest.fail("a client would wait"))
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if frozen:
            port.listen()
        place = f"127.0.0.1:{port.getsockname()[1]}"
        cluster = f'cluster = "tcp://{place}"\n' if absent == "dask scheduler" else ""
        site = Site(tmp_path, cluster + MACHINE)
        with talking_to(f"http://{place}/api"):
            done = invoke("run", site.toml)
        if frozen:  # by themselves both libraries try again and again, for 30 s or more
            port.setblocking(False)
            port.accept()[0].close()
            with pytest.raises(BlockingIOError):
                port.accept()
    assert done.exit_code == 1 and not site.results.exists()
    assert re.fullmatch(f"Error: cannot reach the {absent} at .*{place}.*\n", done.stderr)
