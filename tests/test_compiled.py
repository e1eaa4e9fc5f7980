"""The cache of compiled code."""

import pytest

from cnflow.compiled import kernel


def fresh_kernel():
    def doubled(x):
        return 2 * x

    return kernel(doubled)


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-40], lambda b: bytes(len(b))])
def test_a_damaged_file_is_made_again(tmp_path, monkeypatch, suffix, damage):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))
    assert fresh_kernel()(2) == 4
    (path,) = tmp_path.rglob(f"*{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert fresh_kernel()(3) == 6
    mended = fresh_kernel()
    assert mended(4) == 8 and mended.stats.cache_hits.total() == 1
