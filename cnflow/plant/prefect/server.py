"""The Prefect server for the command line: the configured one, or else one of our own.

Prefect's temporary server has no scheduler, takes requests from any local user, and lives on
for ever when its parent is killed. Ours is this module run as a program, and does none of that.
"""

import atexit
import errno
import gc
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from cnflow.errors import CnflowError
from cnflow.storage.paths import user_path

ANSWER_SECONDS = 5
_RETRIES = 2  # of each request in a single run: 6 s, where Prefect would try for a minute
_STOP_SECONDS = 10
_LOOPBACK = "127.0.0.1"
_ROOM_BYTES = 2**22  # a new database and one run's history take about half of it
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def provide_prefect_home() -> None:
    """If need be, a temporary one: it holds only history. Call this before importing Prefect."""
    if "PREFECT_HOME" in os.environ:
        return
    usual = user_path("~/.prefect")
    try:
        usual.mkdir(mode=0o700, exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except OSError:
        if os.access(profiles := usual / "profiles.toml", os.R_OK):  # which may name a server
            os.environ.setdefault("PREFECT_PROFILES_PATH", str(profiles))
        os.environ["PREFECT_HOME"] = temporary = tempfile.mkdtemp(prefix="cnflow-prefect-")
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)


def _check_room(home: Path) -> None:
    """Prefect reports a full disk as a failed request, or as a database error."""
    try:
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=home) as probe:
            probe.write(os.urandom(_ROOM_BYTES))  # which no file system can compress
    except OSError as error:
        state = "is full" if error.errno in _NO_ROOM else "cannot be written"
        raise CnflowError(
            f"PREFECT_HOME, {home}, {state} ({error.strerror}); it holds only Prefect's history, "
            "so empty it or name another folder. The next run catches up"
        ) from error


@contextmanager
def prefect_server(scheduling: bool = False) -> Iterator[None]:
    """Within this block Prefect talks to a server that is known to answer."""
    import httpx
    from prefect import settings

    if url := settings.get_current_settings().api.url:
        _check_answers(url)
        patience: dict[Any, Any] = {settings.PREFECT_CLIENT_MAX_RETRIES: _RETRIES}
        try:
            with settings.temporary_settings(set_defaults={} if scheduling else patience):
                yield
        except httpx.TransportError as error:
            raise CnflowError(
                f"the Prefect server at {url} was lost; start it again, and the next run catches up"
            ) from error
        except httpx.HTTPStatusError as error:
            raise CnflowError(
                f"the Prefect server at {url} fails with HTTP status {error.response.status_code}; "
                "see its log, and whether its PREFECT_HOME or its database is full"
            ) from error
        return
    home = settings.get_current_settings().home
    _check_room(home)
    try:
        with _talking_to_own_server(scheduling):
            yield
    except Exception:
        _check_room(home)  # it may have filled up meanwhile
        raise


@contextmanager
def _talking_to_own_server(scheduling: bool) -> Iterator[None]:
    from prefect import settings

    password = f"cnflow:{secrets.token_hex(16)}"
    # A proxy would be asked even for our own address.
    os.environ["no_proxy"] = (
        f"{os.environ.get('no_proxy') or os.environ.get('NO_PROXY', '')},{_LOOPBACK}"
    )
    with _own_server(password, scheduling) as url:
        updates: dict[Any, Any] = {
            settings.PREFECT_API_URL: url,
            settings.PREFECT_API_AUTH_STRING: password,
            settings.PREFECT_UI_URL: "",  # it has no pages for the log to point to
        }
        with settings.temporary_settings(updates):
            try:
                yield
            finally:
                send_what_is_queued()


def _check_answers(url: str) -> None:
    import httpx
    from prefect import get_client, settings

    once: dict[Any, Any] = {
        settings.PREFECT_CLIENT_MAX_RETRIES: 0,
        settings.PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED: False,
    }
    patience = {"timeout": ANSWER_SECONDS}
    try:
        with settings.temporary_settings(once), get_client(patience, sync_client=True) as client:
            client.read_flows(limit=1)  # unlike the health check, this needs the password
    except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
        status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
        if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
            raise CnflowError(
                f"the Prefect server at {url} refuses us; set PREFECT_API_AUTH_STRING to its own"
            ) from error
        cause = f"HTTP status {status}" if status else str(error) or type(error).__name__
        raise CnflowError(
            f"cannot reach the Prefect server at {url} ({cause}); start it, or unset "
            "PREFECT_API_URL to run without one"
        ) from error


@contextmanager
def _own_server(password: str, scheduling: bool) -> Iterator[str]:
    environment = os.environ | {
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_SERVER_UI_ENABLED": "false",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    }
    command = [sys.executable, "-P", "-m", __name__, *["--scheduling"] * scheduling]
    with tempfile.TemporaryFile("w+") as log:
        # In a session of its own, so that after Ctrl-C it can still record how the run ended.
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
        with subprocess.Popen(
            command, env=environment, start_new_session=True, text=True, **pipes
        ) as server:
            assert server.stdin and server.stdout
            try:
                import_module("cnflow.plant.prefect.flows")  # takes seconds too, so do it meanwhile
                port = next(
                    (line.strip() for line in server.stdout if line.strip().isdigit()), None
                )
                if port is None:
                    log.seek(0)
                    cause = ["no reason given", *log.read().strip().splitlines()][-1]
                    raise CnflowError(
                        f"cannot start a Prefect server ({cause}); set PREFECT_HOME to a folder "
                        "that you can write, or PREFECT_API_URL to a running server"
                    )
                yield f"http://{_LOOPBACK}:{port}/api"
            finally:
                server.stdin.close()
                try:
                    server.wait(_STOP_SECONDS)
                except subprocess.TimeoutExpired:
                    server.kill()


def send_what_is_queued() -> None:
    """Prefect sends logs and events in the background, and the server is about to stop."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    for worker in (APILogWorker, EventsWorker):
        worker.drain_all(timeout=_STOP_SECONDS)


def _serve(scheduling: bool) -> None:
    """Print the port once it answers, and stop when standard input closes: the parent is gone."""
    gc.disable()  # start-up makes millions of objects that stay, and collecting them takes seconds
    import uvicorn
    from filelock import FileLock
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    starting = FileLock(home / "cnflow-start.lock", thread_local=False)
    starting.acquire()  # two servers must not both set up the database
    listener = socket.create_server((_LOOPBACK, 0))
    app = create_app(ephemeral=not scheduling, final=True)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_graceful_shutdown=2))

    def attend() -> None:
        pause = threading.Event()
        while not server.started:
            pause.wait(0.05)
        starting.release()
        gc.freeze()
        gc.enable()
        try:
            print(listener.getsockname()[1], flush=True)
            sys.stdin.read()
        finally:
            server.should_exit = True
        pause.wait(_STOP_SECONDS)
        os._exit(1)

    threading.Thread(target=attend, daemon=True).start()
    server.run([listener])


if __name__ == "__main__":
    _serve("--scheduling" in sys.argv)
