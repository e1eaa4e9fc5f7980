"""A file on a web server."""

import threading
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

import pytest

from cnflow import open_recording
from tests.plant.logger import days, noons, stored_days
from tests.plant.site import Site


@pytest.mark.parametrize("headers", [[], ["Content-Length"], ["Last-Modified"], ["ETag"]], ids=str)
def test_it_is_read_again_when_it_changes_whatever_the_server_tells(tmp_path, headers):
    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            told = {"Content-Length": len(body), "Last-Modified": formatdate(day), "ETag": day}
            self.send_response(200)
            for name in headers:
                self.send_header(name, told[name])
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/log.csv"
        site = Site(tmp_path, f'[[machine]]\nname = "press"\nsource = "{url}"\n')
        for day in range(3):  # always of one size
            body = days(day, day + 1).to_csv(index=False, float_format="%07.2f").encode()
            site.run()
        assert site.run().periods_written == 0
        server.shutdown()
    assert stored_days(site) == noons(0, 3)


def test_a_live_address_with_no_suffix_may_answer_differently_each_time():
    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_response(200)
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(f"# answer {next(answers)}\ntime,p\n0,5\n1,6\n2,8\n".encode())

        def log_message(self, *_):
            pass

    answers = count()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        recording = open_recording(f"http://127.0.0.1:{server.server_port}/export")
        server.shutdown()
    assert recording["p"].values.tolist() == [5, 6, 8]
