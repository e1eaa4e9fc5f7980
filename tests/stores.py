"""An S3 server, a PostgreSQL server, and a line to them that can be cut; on loopback only."""

import os
import shutil
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg
import pytest

from tests.plant.services import free_port, running, wait_for

SECRET = "hunter2 @/:%#"
KEYS = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy-secret"}


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def s3_server(**settings):
    """Yields its port."""
    port, quiet = free_port(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with running("moto_server", "-H", "127.0.0.1", "-p", port, env=os.environ | settings, **quiet):
        wait_for(lambda: _listens(port), "the S3 server", 0.1)
        yield port


@contextmanager
def postgresql():
    """Yields its port. The user cnflow has the password `SECRET`."""
    found = [
        *filter(None, [shutil.which("initdb")]),
        *Path("/usr/lib").glob("postgresql/*/*/initdb"),
    ]
    if not found:
        pytest.skip("PostgreSQL is not installed")
    programs, port = Path(found[-1]).resolve().parent, free_port()
    with TemporaryDirectory() as folder:
        how = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        Path(folder, "password").write_text(SECRET)
        Path(folder, "password").chmod(0o644)
        if os.geteuid() == 0:  # as whom it refuses to run
            shutil.chown(folder, "nobody")
            how["user"] = "nobody"
        made = ["-N", "-U", "cnflow", "--pwfile", "password", "-A", "scram-sha-256", "-E", "UTF8"]
        subprocess.run([programs / "initdb", *made, "data"], check=True, **how)
        served = ["-D", "data", "-h", "127.0.0.1", "-p", port, "-k", folder, "-F"]
        with running(programs / "postgres", *served, **how) as server:

            def answers():
                with suppress(psycopg.OperationalError), connection(port):
                    return True

            wait_for(answers, "PostgreSQL", 0.1)
            try:
                yield port
            finally:
                server.send_signal(3)  # at once, but with its children
                server.wait()


def connection(port):
    login = {"user": "cnflow", "password": SECRET, "dbname": "postgres"}
    return psycopg.connect(host="127.0.0.1", port=port, autocommit=True, **login)


class Line(socketserver.ThreadingTCPServer):
    """Passes connections on. It drops those for which `cuts`, told of each piece, says so."""

    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.port = target, self.server_address[1]
        self.cuts = lambda piece: False
        self.alters = lambda piece: piece
        self.received = 0  # bytes, by the clients
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def finish_request(self, near, _):
        def carry(source, sink):
            with suppress(OSError):
                while (piece := source.recv(2**16)) and not self.cuts(piece):
                    self.received += len(piece) * (sink is near)
                    sink.sendall(self.alters(piece))
            for end in (source, sink):
                with suppress(OSError):
                    end.shutdown(socket.SHUT_RDWR)

        with socket.create_connection(("127.0.0.1", self.target)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=carry, args=[far, near], daemon=True).start()
            carry(near, far)

    def cut_at(self, sign, occurrence=1, pieces=float("inf")):
        """From that occurrence of `sign` on, drop so many pieces. Returns those dropped."""
        seen, dropped = [], []

        def cuts(piece):
            seen.extend([piece] if sign in piece else [])
            if due := len(seen) >= occurrence and len(dropped) < pieces:
                dropped.append(piece)
            return due

        self.cuts = cuts
        return dropped

    def mend(self):
        self.cuts = lambda piece: False
