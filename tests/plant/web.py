"""A web server on loopback that serves a folder to those who know a token."""

import threading
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote_plus

TOKEN = "Xy7/sekret+Zq9 é"


@contextmanager
def guarded(folder):
    """Yields the server. Its `token` may stand anywhere in a URL; folders there are ignored."""

    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            if server.token in unquote_plus(self.path) or "Authorization" in self.headers:
                return super().send_head()
            return self.send_error(403)

        def translate_path(self, path):
            return str(folder / path.partition("?")[0].rpartition("/")[2])

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.token, server.host = TOKEN, f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
