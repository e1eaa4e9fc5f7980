import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import cnflow
from cnflow.cli import main


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t, noise = np.arange(600), 0.02 * np.random.default_rng(0).standard_normal((2, 600))
    columns = {
        "time": pd.date_range("2026-03-01 08:00", periods=600, freq="s"),
        "pressure": 4 + 2 * (t > 200) + noise[0],
        "oil": 40 + 0.02 * np.maximum(t - 400.5, 0) + noise[1],
        "stuck": 1.0,
        "operator": "nobody",
    }
    pd.DataFrame(columns).to_csv("press.csv", index=False)


def test_writes_the_table_and_sums_up():
    result = run("detect", "press.csv", "-o", "out/knots.nc")
    assert result.exit_code == 0
    assert cnflow.open_knots("out/knots.nc")["order"].values.tolist() == [0, 1]
    for line in ("Analysed 2 of 3 channels", "Not analysed, constant: stuck", "1 step, 1 kink"):
        assert line in result.stdout
    assert "2026-03-01 08:03:20.5" in result.stdout
    assert any(
        line.startswith("Note:") and "operator" in line for line in result.stdout.split("\n")
    )


@pytest.mark.parametrize(
    ("flags", "found"),
    [
        (["--order", 1], ["oil"]),
        (["--channel", "pr*", "--channel", "stuck"], ["pressure"]),
        (["--min-jump", 1], ["pressure"]),
        (["--min-jump", "1=0.01", "--min-jump", 3], ["oil"]),
        (["--noise-sd", 100], []),
    ],
)
def test_flags_reach_the_detector(flags, found):
    assert run("detect", "press.csv", "-o", "knots.csv", *flags).exit_code == 0
    assert pd.read_csv("knots.csv")["channel_name"].tolist() == found


def test_flags_reach_the_reader():
    run("detect", "press.csv", "-o", "knots.parquet", "--timezone", "Europe/Vienna")
    assert pd.read_parquet("knots.parquet")["time"][0] == pd.Timestamp("2026-03-01 07:03:20.5")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["absent.csv", "-o", "k.nc"], 1, "absent.csv: no such file"),
        (["press.csv", "-o", "./press.csv"], 2, "would overwrite the input"),
        (["*.csv", "-o", "press.csv"], 2, "would overwrite the input"),
        (["press.csv", "-o", "k.xlsx"], 2, ".nc or .csv or .parquet"),
        (["press.csv", "-o", "."], 2, "is a folder"),
        (["press.csv", "-o", "k.nc", "--report", "k.nc"], 2, ".html"),
        (["press.csv", "-o", "k.nc", "--channel", "presure"], 2, "did you mean pressure?"),
        (["press.csv", "-o", "k.nc", "--order", 7], 2, "from 0 to 3"),
        (["press.csv", "-o", "k.nc", "--min-jump", "big"], 2, "such as 0.2"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(tmp_path, arguments, status, message):
    before = (tmp_path / "press.csv").read_bytes()
    result = run("detect", *arguments)
    assert (result.exit_code, result.stderr.count("\n")) == (status, 1)
    assert message in result.stderr
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_the_output_is_checked_before_the_input_is_read(tmp_path):
    (tmp_path / "broken.nc").write_bytes(b"\x89HDF")
    (tmp_path / "link.csv").symlink_to("press.csv")
    assert "cannot write" in run("detect", "broken.nc", "-o", "press.csv/k.nc").stderr
    assert "would overwrite" in run("detect", "press.csv", "-o", "link.csv").stderr
    assert run("detect", "broken.nc", "-o", "k.nc").exit_code == 1


def test_a_later_report_reads_the_recording_as_detect_did(tmp_path):
    def close_ups(*arguments):
        assert run(*arguments).exit_code == 0
        return (tmp_path / "r.html").read_text("utf-8").count('class="close-up')

    zone = ["--timezone", "Asia/Tokyo"]
    assert close_ups("detect", "press.csv", "-o", "k.nc", "--report", "r.html", *zone) == 2
    assert close_ups("report", "k.nc", "-o", "r.html") == 2
    assert close_ups("report", "k.nc", "-o", "r.html", "--channel", "oil") == 1
    (tmp_path / "press.csv").rename("moved.csv")
    assert close_ups("report", "k.nc", "-o", "r.html") == 0
    assert close_ups("report", "k.nc", "-o", "r.html", "--recording", "moved.csv") == 2
    assert run("report", "moved.csv", "-o", "r.html").exit_code == 1


def test_a_terminal_gets_a_progress_bar_and_prefect_is_not_imported():
    script = (
        "import sys; from cnflow.cli import main; "
        "main('detect press.csv -o k.nc'.split(), standalone_mode=False); "
        "sys.exit(bool({'prefect', 'matplotlib'} & set(sys.modules)))"
    )
    ours, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=terminal, env=environment
    ) as child:
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # how Linux reports that the other end has closed
            os.close(ours)
    assert child.returncode == 0
    assert b"Reading" in shown
