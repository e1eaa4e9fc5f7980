"""The manual's page on a robot needs a recording that the repository does not hold."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

PAGE = Path(__file__).parents[2] / "docs/phases.md"


def numbers(text):
    return [float(each) for each in re.findall(r"-?\d+\.?\d*", text)]


def test_the_page_prints_what_it_claims(data_dir, monkeypatch, capsys):
    monkeypatch.chdir(data_dir / "robot_tx40")
    code = "".join(
        re.findall(r"^```python no-run\n(.*?)^```", PAGE.read_text("utf-8"), re.S | re.M)
    )
    exec(code, {})
    plt.close("all")
    claimed = numbers(" ".join(re.findall(r"^print.*  # (.*)$", code, re.M)))
    assert numbers(capsys.readouterr().out) == pytest.approx(claimed, rel=0.05, abs=2)
