import dask
import pytest

from cnflow import open_recording


@pytest.fixture(autouse=True)
def _without_threads():
    """The arrays here are tiny, and a thread pool would cost more than their work."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, open it, and load it."""

    def read(content, name="export.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return open_recording(path, **options).load()

    return read


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a few thousand rows behave as a large file does: many pieces, and a temporary file."""
    monkeypatch.setattr("cnflow.readers.text.lines.BLOCK_BYTES", 4096)
    monkeypatch.setattr("cnflow.readers.text.head._HEAD_BYTES", 4096)
    monkeypatch.setattr("cnflow.readers.formats.arrow._CELLS_AT_ONCE", 1)
    monkeypatch.setattr("cnflow.readers.formats.mdf._VALUES_AT_ONCE", 1000)
    monkeypatch.setattr("cnflow.readers.spool.MEMORY_BYTES", 5000)
    monkeypatch.setattr("cnflow.readers.opening.INDEXED_SAMPLES", 0)
    for name in ("tracks", "join.dataset", "formats.tdms"):
        monkeypatch.setattr(f"cnflow.readers.{name}.PIECE_SAMPLES", 300)
    monkeypatch.setattr("cnflow.readers.join.dataset._SHORTEST_CHUNK", 100)
