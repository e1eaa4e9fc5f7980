"""Compiled code is kept on disk where that is possible, and runs where it is not."""

import runpy

import numba
import pytest

SOURCE = """
from cnflow.compiled import kernel

@kernel
def double(x):
    return 2 * x
"""


@pytest.mark.parametrize("writable", [True, False])
def test_a_kernel_runs_with_or_without_a_cache(tmp_path, monkeypatch, writable):
    (tmp_path / "module.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    if not writable:  # a file where a folder belongs stops root too, as permissions would not
        (tmp_path / "__pycache__").touch()
        (tmp_path / "home").touch()
    double = runpy.run_path(str(tmp_path / "module.py"), run_name=__name__)["double"]
    assert double(21) == 42
    assert (double.stats.cache_path is not None) == writable
    assert bool(list(tmp_path.rglob("*.nbi"))) == writable
