"""The view's web server: loopback only, and every path begins with a random token."""

import json
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

from cnflow.display.subject import Subject
from cnflow.errors import CnflowError, OptionError
from cnflow.options import checked_count
from cnflow.view.scene import Scene

_HOST = "127.0.0.1"
_QUESTIONS = ("contents", "window", "neighbour", "knot", "explain", "picture")  # methods of `Scene`
_TYPES = {".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self' 'unsafe-eval'; "  # Bokeh's tick labels need eval
    "style-src 'self' 'unsafe-inline'; img-src 'self' data:",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class View:
    """A running view; see `open_view`."""

    def __init__(self, make_subject: Callable[[], Subject], port: int) -> None:
        """The subject may take long to make, so all else that can fail comes first."""
        self._files, self._token = _files(), secrets.token_urlsafe(24)
        self._one_at_a_time = threading.Lock()
        address = (_HOST, checked_count("port", port, 0, 65_535))
        try:
            self._server = ThreadingHTTPServer(address, partial(_Request, self._answer))
        except OSError as error:
            raise OptionError(f"port {port}: {error.strerror}; choose another, or none") from None
        try:
            self._scene = Scene(make_subject())
        except BaseException:
            self._server.server_close()
            raise
        self.url = f"http://{_HOST}:{self._server.server_port}/{self._token}/"
        threading.Thread(target=self._server.serve_forever, args=[0.1], daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<cnflow view at {self.url}>"

    def _repr_html_(self) -> str:
        return f'<iframe src="{self.url}" style="width:100%;height:720px;border:0"></iframe>'

    def _answer(self, target: str) -> tuple[HTTPStatus, str, bytes]:
        """For ``/TOKEN/FILE``, or ``/TOKEN/QUESTION?ARGUMENTS`` with the arguments in JSON."""
        path, _, query = target.partition("?")
        token, _, name = path.removeprefix("/").partition("/")
        if not secrets.compare_digest(token.encode(), self._token.encode()):
            return HTTPStatus.FORBIDDEN, "text/plain", b"Open the whole address that cnflow gave."
        if not name:
            return HTTPStatus.OK, "text/html", self._scene.page.encode(errors="replace")
        if file := self._files.get(name):
            return HTTPStatus.OK, _TYPES[file.suffix], file.read_bytes()
        if name not in _QUESTIONS:
            return HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page."
        try:
            with self._one_at_a_time:
                answer = getattr(self._scene, name)(**json.loads(unquote(query)))
            if isinstance(answer, bytes):
                return HTTPStatus.OK, "image/png", answer
            return HTTPStatus.OK, "application/json", json.dumps(answer, allow_nan=False).encode()
        except Exception as error:  # the page shows it; a user's own function may raise anything
            return HTTPStatus.INTERNAL_SERVER_ERROR, "text/plain", repr(error).encode()


class _Request(BaseHTTPRequestHandler):
    def __init__(self, answer: Callable[[str], tuple[HTTPStatus, str, bytes]], *rest: Any) -> None:
        self._answer = answer
        with suppress(ConnectionError):  # the page was closed meanwhile
            super().__init__(*rest)

    def do_GET(self) -> None:
        status, kind, body = self._answer(self.path)
        self.send_response(status)
        about = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for header in (_HEADERS | about).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A log would hold the token."""


def _files() -> dict[str, Path]:
    """The page's scripts, and Bokeh's from its installed package."""
    try:
        from bokeh.util.paths import static_path
    except ImportError as error:
        raise CnflowError(
            f"the view needs the 'view' extra ({error}); "
            'in your clone of cnflow, run: pip install ".[view]"'
        ) from None
    own = Path(__file__).with_name("static")
    files = {name: static_path() / "js" / name for name in ("bokeh.min.js", "bokeh-api.min.js")}
    return files | {path.name: path for path in own.iterdir()}
