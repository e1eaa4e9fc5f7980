"""``cnflow cycles``, and its tables and pictures."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import cnflow
from cnflow.cli import main
from tests.cycling import machines
from tests.results.tables import assert_follows_cf

NAME = "=<b>$x$"  # a formula to a spreadsheet, markup to a browser, mathematics to Matplotlib
CLOSING = f"{NAME}: rise 1, duration"


def cnflow_cycles(*arguments):
    return CliRunner().invoke(main, ["cycles", *map(str, arguments)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cycles")
    slower = 0.05 * np.maximum(np.arange(200) - 100, 0)
    run = machines.stamping(np.random.default_rng(0), 200, slower)
    clock = pd.Timestamp("2024-03-05") + pd.to_timedelta(run.x, "s")
    pd.DataFrame({"time": clock, f"{NAME} [kN]": run.y}).to_csv(folder / "press.csv", index=False)
    result = cnflow_cycles(
        *(folder / "press.csv", "-o", folder / "cycles.nc", "--drift", folder / "drift.nc"),
        *("--timezone", "Asia/Tokyo", "--limit", f"{CLOSING}=38", "--report"),
    )
    assert result.exit_code == 0, result.output
    (folder / "said.txt").write_text(result.output)
    return folder


def test_the_findings_are_plain_sentences_on_the_inputs_clock(folder):
    said = (folder / "said.txt").read_text()
    assert "200 cycles of about 3.3 min, from Tue 2024-03-05 00:00:30 JST" in said
    risen = r"' has risen from (30|29\.\d) to 3[45](\.\d)? ± 0\.\d s since Tue 2024-03-05 05:\d\d"
    assert re.search(re.escape(CLOSING) + risen, said)
    assert "will reach its limit of 38 s at about Tue 2024-03-05 1" in said


def test_the_report_leads_with_them_and_names_stay_text(folder):
    page = (folder / "cycles.html").read_text()
    assert "<b>" not in page and page.count("<img") == 3 and "Findings in press.csv" in page
    assert page.index("has risen") < page.index("will reach") < page.index("<img")


def test_both_tables_follow_cf(folder):
    assert_follows_cf([folder / "cycles.nc", folder / "drift.nc"])


@pytest.mark.parametrize("name", ["cycles.nc", "drift.nc"])
def test_both_tables_come_back_exactly(folder, name, tmp_path):
    table = cnflow.open_cycles(folder / name)
    cnflow.write_knots(table, tmp_path / name)
    assert cnflow.open_cycles(tmp_path / name).identical(table)
    with pytest.raises(cnflow.InputError, match=r"read it with cnflow\.open_cycles"):
        cnflow.open_knots(folder / name)


def test_a_stored_table_is_the_one_that_was_made(folder):
    made = cnflow.open_recording(folder / "press.csv", timezone="Asia/Tokyo").cn.cycles()
    stored = cnflow.open_cycles(folder / "cycles.nc")
    assert stored.equals(made)
    assert stored.cn.drift().identical(cnflow.open_cycles(folder / "drift.nc"))


def test_exports_have_a_row_for_each_cycle_and_no_formula(folder, tmp_path):
    cycles = cnflow.open_cycles(folder / "cycles.nc")
    cnflow.export_knots(cycles, tmp_path / "c.csv")
    cnflow.export_knots(cycles.cn.drift(), tmp_path / "d.parquet")
    rows = pd.read_csv(tmp_path / "c.csv")
    np.testing.assert_allclose(rows[f"'{CLOSING}"], cycles["value"].sel(feature=CLOSING))
    assert pd.read_parquet(tmp_path / "d.parquet")["feature_name"].tolist() == [CLOSING]


def test_the_plot_names_the_phases_and_draws_the_drift(folder):
    cycles = cnflow.open_cycles(folder / "cycles.nc")
    overlay, course = cycles.cn.plot()
    overlay.figure.canvas.draw()
    assert [text.get_text() for text in overlay.texts] == ["rise 1", "hold 1", "fall 1", "pause"]
    assert 110 < overlay.get_xlim()[1] < 130  # seconds: the stroke, and little of the pause
    assert len({str(line.get_color()) for line in overlay.lines}) > 40
    assert "steady drift" in course.get_legend_handles_labels()[1]
    assert len(cycles.isel(cycle=slice(50)).cn.plot(feature="*hold 1, s*")) == 2
    plt.close("all")


def test_a_recording_without_cycles_is_said_to_have_none(tmp_path):
    pd.DataFrame({"t": range(900), "flow": 3.0}).to_csv(tmp_path / "flat.csv", index=False)
    result = cnflow_cycles(tmp_path / "flat.csv", "-o", tmp_path / "c.nc", "--report")
    assert result.exit_code == 0 and "No cycles: nothing repeats" in result.output
    assert cnflow.open_cycles(tmp_path / "c.nc").sizes["cycle"] == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--limit", "38"], "give a feature and a value"), (["-o", "{}/press.csv"], "overwrite")],
)
def test_wrong_flags_are_refused(folder, flags, cause):
    result = cnflow_cycles(folder / "press.csv", *(flag.format(folder) for flag in flags))
    assert result.exit_code == 2 and cause in result.output
