import pytest

from tests.tiling.records import SMALL_HALO


@pytest.fixture(scope="module")
def small_tiles():
    """A grid 64 times finer, so that a short record has several tiles and batches."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cnflow.tiling.grid.halo_samples", lambda options: SMALL_HALO)
        patch.setattr("cnflow.tiling.graph._TASK_SAMPLES", 40 * SMALL_HALO)
        yield
