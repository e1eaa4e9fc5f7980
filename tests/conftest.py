import os
from pathlib import Path

import pytest
from hypothesis import settings

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

os.environ["MPLBACKEND"] = "Agg"
# Whatever a test forgets, the S3 client finds no real keys and no address but loopback.
for _name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[_name]
os.environ |= {"AWS_EC2_METADATA_DISABLED": "true", "AWS_ENDPOINT_URL": "http://127.0.0.1:9"}
os.environ |= {"AWS_CONFIG_FILE": os.devnull, "AWS_SHARED_CREDENTIALS_FILE": os.devnull}
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real recordings, which lies beside the checkout and is not part of it."""
    if not DATA.is_dir():
        pytest.skip("the real recordings are absent: no ../shared/data beside the checkout")
    return DATA


def pytest_collection_modifyitems(items):
    """The slowest files start first. Started last, one would run on while a core stands idle."""
    slowest = ("test_embedded", "test_deployed", "test_object_store", "test_starts")
    items.sort(key=lambda item: (item.path.stem not in slowest, item.path.parent.name != "plant"))
