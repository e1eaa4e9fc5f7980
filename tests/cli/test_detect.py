import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import cnflow
from cnflow.cli import main
from cnflow.plant.config.machines import Machine
from tests.chamber import assert_chamber_corners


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
    for line in ("Analysed 2 of 3 channels", "Not analysed, constant: 'stuck'", "1 step, 1 kink"):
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


@pytest.mark.parametrize(
    ("pattern", "chosen"),
    [
        ("T", ["T[probe=1]", "T[probe=2]"]),
        ("T[probe=2]", ["T[probe=2]"]),
        ("T[probe=*]", ["T[probe=1]", "T[probe=2]"]),
        ("I [A]", ["I [A]"]),
        ("I [*]", ["I [A]", "I [mA]"]),
        ("I [AB]", ["I A"]),
    ],
)
def test_a_pattern_means_the_same_channels_everywhere(tmp_path, pattern, chosen):
    step = 1.0 * (np.arange(100) > 40)
    data = xr.Dataset(dict.fromkeys(("I A", "I [A]", "I [mA]"), ("time", step)))
    data.assign(T=(("probe", "time"), [step, step])).assign_coords(probe=[1, 2]).to_netcdf("rig.nc")
    run("detect", "rig.nc", "-o", "all.nc")
    run("detect", "rig.nc", "-o", "some.nc", "--channel", pattern)
    for knots in (cnflow.open_knots("some.nc"), cnflow.open_knots("all.nc", channel=pattern)):
        assert knots["channel_id"].values.tolist() == chosen
        assert knots["channel_name"].values.tolist() == chosen
    machine = Machine("rig", (), tmp_path, channels={pattern: {"order": 1}})
    options = machine.channel_options(cnflow.open_knots("all.nc")["channel_id"].values.tolist())
    assert [name for name, own in options.items() if own.order == (1,)] == chosen


def test_the_thermal_chamber(data_dir):
    source = data_dir / "thermal_chamber/tcsweep_1vdc_test2.dsv"
    result = run("detect", source, "--channel", "box_temp", "--order", 1, "-o", "knots.nc")
    assert result.exit_code == 0
    assert_chamber_corners(cnflow.open_knots("knots.nc"))


def test_a_knot_table_among_the_inputs_is_not_analysed():
    run("detect", "press.csv", "-o", "press-knots.nc")
    result = run("detect", "press*", "-o", "k.nc")
    assert result.exit_code == 0 and "press-knots.nc: it is a knot table" in result.output


def test_any_name_can_be_printed():
    pd.read_csv("press.csv").rename(columns={"oil": "温度\x1b[2J"}).to_csv("~$odd.csv", index=False)
    for arguments in (["inspect"], ["detect", "-o", "k.nc"]):
        result = CliRunner(charset="cp1252").invoke(main, [*arguments, "~$odd.csv"], color=True)
        assert result.exit_code == 0 and "???[2J" in result.stdout


def test_units_for_no_channel_are_noted():
    result = run("detect", "press.csv", "-o", "k.nc", "--units", "oil=K", "--units", "presure=bar")
    assert "units are given for 'presure', but there is no such channel" in result.stdout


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
        (["press.csv", "-o", "k.nc", "--channel", "presure"], 2, "did you mean 'pressure'?"),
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


def test_explains_a_time_with_flags_as_remedies():
    asked = ["--explain", "2026-03-01 08:03:22", "--order", "1", "--channel", "[ps]*"]
    lines = run("detect", "press.csv", *asked).stdout.split("Near 2026-03-01 08:03:22:\n")[1]
    pressure, why, stuck, _ = lines.splitlines()
    assert pressure.startswith("  pressure: step of +2 ")
    assert why.endswith("--order 0 --order 1 would report it.")
    assert stuck == "  stuck: no knot"


def test_a_time_that_cannot_be_explained_stops_before_any_work(tmp_path):
    result = run("detect", "press.csv", "-o", "knots.nc", "--explain", "01.03.2026 08:03")
    assert result.exit_code == 2
    assert "01.03.2026" in result.output
    assert not (tmp_path / "knots.nc").exists()


def test_printed_times_are_labelled_where_their_zone_is_known():
    printed = run("detect", "press.csv", "--timezone", "Asia/Tokyo").stdout
    assert "2026-02-28 23:03:20.5 UTC" in printed
