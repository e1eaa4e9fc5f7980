"""``cnflow inspect``, and the options on the command line and in Python."""

import json
from dataclasses import fields
from pathlib import Path

import pytest
from click.testing import CliRunner

import cnflow
from cnflow.cli import main
from cnflow.readers.options import ReadOptions

TEXT = "time;p [bar];off\n01/02/2024 10:00;Bad;\n01/02/2024 10:01;1,5;\n01/02/2024 10:02;2,5;\n"


@pytest.fixture
def inspect(tmp_path):
    (tmp_path / "log.csv").write_text(TEXT)
    return lambda *flags: CliRunner().invoke(main, ["inspect", str(tmp_path / "log.csv"), *flags])


def test_json(inspect):
    result = inspect("--json", "--date-order", "dmy", "--timezone", "Europe/Vienna")
    shared = {"samples": 3, "start": "2024-02-01T09:00:00", "end": "2024-02-01T09:02:00"}
    assert json.loads(result.stdout)["channels"] == [
        {"name": "p", "units": "bar", "missing": 1, "first": 1.5, "last": 2.5, **shared},
        {"name": "off", "units": "", "missing": 3, "first": None, "last": None, **shared},
    ]


def test_the_table_shows_what_was_guessed(inspect):
    lines = inspect(
        "--date-order", "mdy", "--units", "p=kPa", "--missing", "2.5"
    ).stdout.splitlines()
    assert " ".join(lines[1].split()) == "p kPa 3 2 2024-01-02T10:00:00 2024-01-02T10:02:00 1.5 1.5"
    assert "- numbers have a decimal comma" in lines


def test_rate_needs_no_date_order(inspect):
    assert json.loads(inspect("--json", "--rate", "2").stdout)["channels"][0]["end"] == 1.0


def test_exit_statuses(inspect):
    ambiguous = inspect()
    assert (ambiguous.exit_code, ambiguous.stderr.count("\n")) == (1, 1)
    assert "--date-order" in ambiguous.stderr
    assert inspect("--timezone", "Vienna").exit_code == 2


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"time_zone": "UTC"}, "use timezone"),
        ({"timezone": "../x"}, "Europe/Vienna"),
        ({"rate": 0}, "above 0"),
        ({"rate": 1, "time": "t"}, "give one"),
        ({"date_order": "dym"}, "dmy mdy ymd"),
        ({"delimiter": "::"}, "one ASCII character"),
        ({"encoding": "hex"}, "utf-8"),
        ({"header_row": "1"}, "line number"),
        ({"header_row": 3, "data_row": 2}, "below header_row"),
        ({"units": "bar"}, "CHANNEL=UNITS"),
    ],
)
def test_wrong_options(options, remedy):
    with pytest.raises(cnflow.OptionError, match=remedy):
        cnflow.open_recording("absent.csv", **options)


def test_every_option_is_documented():
    page = (Path(cnflow.__file__).parents[1] / "docs/inputs.md").read_text("utf-8")
    for option in fields(ReadOptions):
        assert f"| `{option.name}`" in page
        assert f"``{option.name}``" in cnflow.open_recording.__doc__
