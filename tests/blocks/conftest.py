import pytest

from tests.blocks.records import SMALL_HALO


@pytest.fixture(scope="module")
def small_tiles():
    """A grid 64 times finer, so that a short record has several tiles and batches."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cnflow.blocks.halo_samples", lambda options: SMALL_HALO)
        patch.setattr("cnflow.blocks._TASK_SAMPLES", 40 * SMALL_HALO)
        yield
