"""Real servers and workers for the tests, on loopback only."""

import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from importlib import import_module
from pathlib import Path

import httpx
from click.testing import CliRunner

from cnflow.cli import main
from cnflow.plant.prefect.server import send_what_is_queued

BIN = Path(sys.executable).parent
PASSWORD = "admin:only-for-this-test"
_FORKED = "tests.plant.forked"
PATIENCE = 240  # seconds; met only when something is broken


def environment(folder, **more):
    """The caller's, without any Prefect or dask settings of theirs."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "DASK_"))}
    paths = filter(None, [str(Path(__file__).with_name("startup")), inherited.get("PYTHONPATH")])
    inherited |= {"PATH": f"{BIN}:{os.environ['PATH']}", "PYTHONPATH": ":".join(paths)}
    return inherited | {"PREFECT_HOME": str(folder)} | more


def offline(folder, **more):
    """For Prefect's own commands, which cnflow cannot keep from reporting to the outside."""
    return environment(
        folder,
        DO_NOT_TRACK="1",
        PREFECT_SERVER_ANALYTICS_ENABLED="false",
        PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
        PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS="false",
        PREFECT_SERVER_UI_ENABLED="false",
        PREFECT_SERVER_API_HOST="127.0.0.1",
        PREFECT_RUNNER_SERVER_HOST="127.0.0.1",
        PREFECT_WORKER_WEBSERVER_HOST="127.0.0.1",
        **more,
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, what, pause=0.5):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting for {what}"
        time.sleep(pause)
    return result


@contextmanager
def running(program, *arguments, **options):
    """A process that is killed afterwards, with its children."""
    command = [BIN / program, *map(str, arguments)]
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)


def _call(name, *arguments):
    getattr(import_module(_FORKED), name)(*arguments)


@contextmanager
def forked(name, *arguments):
    """A process that runs this function of `forked.py`, and is killed afterwards."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([_FORKED, __name__])
    process = context.Process(target=_call, args=(name, *arguments))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def cnflow(*arguments, env, **options):
    command = [BIN / "cnflow", *map(str, arguments)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, **options)
    # Whichever test is the first to detect anything is told that numba is at work.
    done.stderr = re.sub(r"(?m)^cnflow: compiling.*\n", "", done.stderr)
    return done


def invoke(*words):
    """The command in this process, which saves seconds of imports."""
    return CliRunner().invoke(main, [str(word) for word in words])


@contextmanager
def talking_to(url, password=PASSWORD):
    """Point this process's Prefect at a server."""
    from prefect import settings

    updates = {settings.PREFECT_API_URL: url, settings.PREFECT_API_AUTH_STRING: password}
    with settings.temporary_settings(updates):
        try:
            yield
        finally:
            send_what_is_queued()


class Server:
    def __init__(self, folder, port):
        self.url = f"http://127.0.0.1:{port}/api"
        self.env = offline(folder, PREFECT_API_URL=self.url, PREFECT_API_AUTH_STRING=PASSWORD)
        self.client = httpx.Client(base_url=self.url, auth=tuple(PASSWORD.split(":")), timeout=60)

    def post(self, path, **body):
        def answer():
            response = self.client.post(path, json=body)
            return response.status_code != httpx.codes.SERVICE_UNAVAILABLE and response

        return wait_for(answer, "a database that is busy").raise_for_status()

    def read(self, what, **filters):
        return self.post(f"{what}/filter", **filters).json()

    def answers(self):
        try:
            return self.client.get("health").is_success
        except httpx.TransportError:
            return False


@contextmanager
def prefect_server(folder, **settings):
    """On SQLite, or on the empty database that CNFLOW_TEST_DATABASE_URL names."""
    port = free_port()
    server = Server(folder, port)
    env = server.env | {"PREFECT_SERVER_API_AUTH_STRING": PASSWORD} | settings
    if database := os.environ.get("CNFLOW_TEST_DATABASE_URL"):
        env["PREFECT_SERVER_DATABASE_CONNECTION_URL"] = database
    start = ["server", "start", "--port", port, "--analytics-off"]
    with running("prefect", *start, env=env), closing(server.client):
        wait_for(server.answers, "the Prefect server")
        yield server


@contextmanager
def dask_cluster(folder, workers, scheme="tcp", settings=None):
    """Yields the address, the scheduler's process and the workers' processes."""
    port = free_port()
    address = f"{scheme}://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [address, "--nthreads", 1, "--no-nanny", "--local-directory", folder]

    def start(name, *words):
        words = [*map(str, words), *local]
        return stack.enter_context(forked("dask_command", name, words, settings or {}))

    with ExitStack() as stack:
        scheduler = start("scheduler", "--port", port, "--protocol", scheme)
        yield address, scheduler, [start("worker", *worker) for _ in range(workers)]
