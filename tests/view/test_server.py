"""The view without a browser: what it opens, whom it answers, and what it tells them."""

import json
import re
import signal as signals
import subprocess
import sys
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlsplit
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from click.testing import CliRunner

import cnflow
from cnflow.cli import main
from cnflow.plant.config import read_plant
from cnflow.view import scene
from tests.analysis.signals import signal, table_of

RESULTS = Path(__file__).parents[1] / "results/format-1"
NO_FILTER = {"order": [0, 1, 2], "min_severity": 0, "min_jump": []}
fetch = build_opener(ProxyHandler({})).open


def ask(url, question, **values):
    with fetch(f"{url}{question}?{quote(json.dumps(values))}") as response:
        return json.load(response)


def test_only_the_token_opens_it_and_closing_ends_it():
    with cnflow.open_view(table_of([5], 0)) as view, cnflow.open_view(table_of([5], 0)) as other:
        address = urlsplit(view.url)
        assert address.hostname == view._server.server_address[0] == "127.0.0.1"
        for path in ("/", "/contents?{}", "/view.js", urlsplit(other.url).path):
            with pytest.raises(HTTPError, match="403"):
                fetch(f"http://{address.netloc}{path}")
        with pytest.raises(HTTPError, match="404"):
            fetch(f"{view.url}../server.py")
        with pytest.raises(cnflow.OptionError, match="choose another"):
            cnflow.open_view(table_of([5], 0), port=address.port)
    with pytest.raises(URLError, match="refused"):
        fetch(view.url)


def test_the_command_serves_a_plants_results_until_it_is_interrupted():
    command = [sys.executable, "-m", "cnflow", "view", RESULTS / "results", "--machine", "press"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signals.signal(signals.SIGINT, signals.SIG_DFL),
    ) as process:
        try:
            contents = ask(re.search(r"http\S+", process.stdout.readline())[0], "contents")
        finally:
            process.send_signal(signals.SIGINT)
    assert process.returncode == 0
    stored = cnflow.open_knots(RESULTS / "results").sizes["knot"]
    assert sum(channel["count"] for channel in contents["channels"]) == stored


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["nowhere.csv"], 1, "no such file"),
        ([str(RESULTS / "knots.nc"), "--timezone", "UTC"], 2, "holds results"),
        (["a.csv", "--recording", "b.csv"], 2, "--recording goes with results"),
    ],
)
def test_the_command_refuses(arguments, status, message):
    result = CliRunner().invoke(main, ["view", *arguments])
    assert (result.exit_code, message in result.output) == (status, True)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "bokeh.util.paths", None)
    with pytest.raises(cnflow.CnflowError, match=r"pip install.*\[view\]"):
        cnflow.open_view(table_of([5], 0))


def test_a_long_first_reading_comes_in_parts(monkeypatch):
    monkeypatch.setattr(scene, "_PATIENCE", 0)
    monkeypatch.setattr("cnflow.display.signals.PIECE_SAMPLES", 10)
    with cnflow.open_view(table_of([5], 0), recordings=signal(np.arange(30.0))) as view:
        whole = {"channels": [0], "start": 0, "end": 30, "filters": NO_FILTER}
        answers = [ask(view.url, "window", **whole) for _ in range(4)]
    progress = [(len(each["panels"][0]["y"]), each["complete"]) for each in answers]
    assert progress == [(10, False), (20, False), (30, False), (30, True)]


def test_next_and_previous_visit_each_passing_knot_once_even_at_one_instant():
    knots = table_of([1, 5, 7, 5, 9], [0, 0, 1, 0, 0], list("aaabb"))
    asked = {"channels": [0, 1], "filters": NO_FILTER | {"order": [0]}}
    with cnflow.open_view(knots) as view:
        for step, x, expected in ((1, 0, [0, 1, 3, 4]), (-1, 10, [4, 3, 1, 0])):
            knot, rows = {"x": x, "row": -1}, []
            while knot := ask(
                view.url, "neighbour", x=knot["x"], row=knot["row"], step=step, **asked
            ):
                rows.append(knot["row"])
            assert rows == expected


def test_the_lines_for_plant_toml_reach_their_machine_from_the_files_end(tmp_path):
    name = 'Current "a" [A]\\\n'
    filters = {"order": [1], "min_severity": 0.2, "min_jump": [[0, 1, 2.5e-7]]}
    knots = table_of([5], 1, name).assign(
        machine=("knot", ["m"]), channel_machine=("channel", ["m"])
    )
    with cnflow.open_view(knots) as view:
        lines = ask(view.url, "window", channels=[0], start=0, end=9, filters=filters)["toml"]
    machine = '[[machine]]\nname = "{}"\nsource = "*.nc"\nchannels."*".max_support = 64\n'.format
    pasted = [machine("m"), machine("last"), lines.replace("0.2", "0.9"), lines]
    (tmp_path / "plant.toml").write_text("\n".join(["[detect]\norder = 0", *pasted]))
    machines = read_plant(tmp_path / "plant.toml").machines
    own, last = (each.channel_options([name])[name] for each in machines)
    assert (own.order, own.min_severity, own.min_jump[1], own.max_support) == (
        (1,),
        0.2,
        2.5e-7,
        64,
    )
    assert (last.order, last.min_severity, last.min_jump[1]) == ((0,), None, 0)
