"""Sources and results on a real S3 server."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from io import BytesIO
from uuid import uuid4

import pyarrow.parquet as pq
import pytest
import s3fs
import xarray as xr

from cnflow import InputError, OptionError, export_knots, open_knots, open_recording
from cnflow.plant.config import read_plant
from cnflow.plant.products.detection import detect_window
from cnflow.plant.publish.derived import refresh_derived
from cnflow.plant.update import update
from cnflow.workers.cluster import Cluster
from tests.plant.services import dask_cluster, free_port, invoke
from tests.plant.site import PERIOD, Site, from_scratch, record, samples_of
from tests.stores import KEYS, Line, s3_server

STEPS = [5_000, PERIOD, 30_000, 50_000]
RECORD = record(60_000, STEPS)


@pytest.fixture(scope="module")
def port():
    with s3_server() as port:
        yield port


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return from_scratch(tmp_path_factory.mktemp("local"), RECORD)


class Cloud(Site):
    """A plant whose inputs and results lie in a bucket of its own, at the end of `line`."""

    def __init__(self, folder, line):
        self.line, self.name = line, uuid4().hex
        self.url = f"s3://{self.name}"
        self.s3 = s3fs.S3FileSystem(
            endpoint_url=f"http://127.0.0.1:{line.target}", use_listings_cache=False
        )
        self.s3.mkdir(self.name)
        machine = f'[[machine]]\nname = "press"\nsource = "{self.url}/data/*"\n'
        super().__init__(folder, f'output = "{self.url}/results"\n{machine}')
        self.results = f"{self.url}/results"

    def drop(self, name, data):
        self.s3.put_file(path := super().drop(name, data), f"{self.name}/data/{name}")
        path.unlink()
        return f"{self.url}/data/{name}"

    def change_host(self):
        shutil.rmtree(self.folder / "cache")


@pytest.fixture
def cloud(tmp_path, port, monkeypatch):
    monkeypatch.setattr("cnflow.storage.urls._DELAYS", (0.01, 0.01))
    with Line(port) as line:
        own = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{line.port}"}
        for name, value in (KEYS | own | {"XDG_CACHE_HOME": str(tmp_path / "cache")}).items():
            monkeypatch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        monkeypatch.chdir(tmp_path)
        yield Cloud(tmp_path, line)
    assert not list(tmp_path.glob("s3*"))


def test_results_equal_those_of_local_files_and_outlive_inputs_and_host(cloud, expected):
    first = cloud.drop("a.nc", RECORD.isel(time=slice(25_000)))
    assert cloud.run().new_knots == 2
    cloud.s3.rm(first)
    cloud.change_host()
    cloud.drop("b.nc", RECORD.isel(time=slice(25_000, None)))
    assert cloud.run().new_knots == 2
    xr.testing.assert_allclose(cloud.knots(), expected)
    cloud.line.received = 0
    again = cloud.run()
    assert (again.files_read, again.periods_written) == (0, 0) and cloud.line.received < 30_000


def test_more_objects_than_one_listing_holds(cloud, expected):
    """The first page of 1,000 ends among the recordings."""
    cloud.s3.pipe({f"{cloud.name}/data/.{number}": b"" for number in range(995)})
    cloud.drop_split(RECORD, range(5_000, 60_000, 5_000))
    assert cloud.run().files == 12
    xr.testing.assert_allclose(cloud.knots(), expected)


@pytest.mark.parametrize(
    ("sign", "occurrence"),
    [(b"/data/0025000.nc", 1), (b"/press/2024-03-01T06", 1), (b"/press/.recent", 1)],
    ids=["reading", "storing a result", "storing the rest"],
)
def test_a_line_that_stays_cut_loses_nothing(cloud, expected, monkeypatch, sign, occurrence):
    monkeypatch.setattr("cnflow.results.bucket.LEASE_SECONDS", 1)
    cloud.drop("0000000.nc", RECORD.isel(time=slice(25_000)))
    cloud.run()
    cloud.drop("0025000.nc", RECORD.isel(time=slice(25_000, None)))
    dropped = cloud.line.cut_at(sign, occurrence)
    (failure,) = cloud.attempt().failures
    assert dropped and "cannot reach s3://" in failure
    cloud.line.mend()
    assert samples_of(cloud.knots(), "pressure") in (STEPS[:2], STEPS)
    cloud.change_host()
    cloud.run()
    xr.testing.assert_allclose(cloud.knots(), expected)


@pytest.mark.parametrize("occurrence", [1, 4, 7, 9])
def test_a_lost_answer_is_asked_for_again(cloud, expected, occurrence):
    cloud.drop("a.nc", RECORD)
    dropped = cloud.line.cut_at(b"HTTP/1.1 200", occurrence, pieces=1)
    assert cloud.run().new_knots == 4 and dropped
    xr.testing.assert_allclose(cloud.knots(), expected)


def test_two_hosts_at_once(cloud, expected, tmp_path):
    cloud.drop_split(RECORD, [25_000])
    (machine,) = read_plant(cloud.toml).machines
    hosts = [replace(machine, output=tmp_path / host / "results") for host in "ab"]
    with ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(update, hosts))
    assert sorted(each.new_knots for each in outcomes) == [0, 4]
    xr.testing.assert_allclose(cloud.knots(), expected)


def test_a_run_that_has_lost_its_turn_changes_nothing(cloud, expected, tmp_path, monkeypatch):
    """It sleeps past its lease, while another host takes over and stores later samples."""
    monkeypatch.setattr("cnflow.results.bucket.LEASE_SECONDS", 0.5)
    monkeypatch.setattr("cnflow.results.bucket.Bucket._keep", lambda *_: None)
    first = cloud.drop("a.nc", RECORD.isel(time=slice(25_000)))
    other = [replace(read_plant(cloud.toml).machines[0], output=tmp_path / "other/results")]

    def slow(*arguments):
        if other:
            cloud.drop("b.nc", RECORD.isel(time=slice(25_000, None)))
            assert not update(other.pop()).failures
            cloud.s3.rm(first)
        return detect_window(*arguments)

    monkeypatch.setattr("cnflow.plant.products.knots.detect_window", slow)
    (failure,) = cloud.attempt().failures
    assert "another run has written" in failure
    cloud.run()
    xr.testing.assert_allclose(cloud.knots(), expected)


def test_stores_that_cannot_keep_runs_apart_are_refused(cloud):
    cloud.drop("a.nc", RECORD.isel(time=slice(8_000)))
    cloud.line.alters = lambda e: e.replace(b"If-Match", b"X-Absent").replace(b"If-None", b"X-None")
    (failure,) = cloud.attempt().failures
    assert "does not honour conditional writes" in failure and cloud.url in failure
    assert not cloud.s3.glob(f"{cloud.name}/results/**/*.nc")
    cloud.toml.write_text(cloud.toml.read_text().replace('output = "s3', 'output = "ftp'))
    with pytest.raises(OptionError, match="two runs apart on ftp://"):
        read_plant(cloud.toml)


def test_a_cluster_needs_no_shared_disk(cloud, expected, tmp_path):
    cloud.drop_split(RECORD, [25_000])
    settings = f'[storage.s3]\nendpoint_url = "http://127.0.0.1:{cloud.line.port}"\n'
    cloud.toml.write_text(f'{cloud.toml.read_text()}{settings}key = "a"\nsecret = "b"\n')
    with dask_cluster(tmp_path, workers=1) as (address, _, _), Cluster.configured(address) as own:
        cloud.run(cluster=own)
    xr.testing.assert_allclose(cloud.knots(), expected)


def test_commands_and_functions_take_urls(cloud, tmp_path):
    cloud.drop_split(RECORD, [25_000])
    xr.testing.assert_equal(open_recording(f"{cloud.url}/data").compute(), RECORD)
    outputs = ["-o", f"{cloud.url}/knots.nc", "--report", f"{cloud.url}/page.html"]
    done = invoke("detect", f"{cloud.url}/data/*.nc", *outputs)
    assert done.exit_code == 0, done.output
    knots = open_knots(f"{cloud.url}/knots.nc")
    assert samples_of(knots, "pressure") == STEPS
    assert b"pressure" in cloud.s3.cat(f"{cloud.name}/page.html")
    export_knots(knots, f"{cloud.url}/knots.csv")
    assert len(cloud.s3.cat(f"{cloud.name}/knots.csv").splitlines()) == 1 + len(STEPS)


def test_the_table_and_the_report_in_the_store(cloud):
    derived = f'table = "{cloud.url}/table"\nreport = "{cloud.url}/page.html"\n'
    cloud.toml.write_text(derived + cloud.toml.read_text())
    cloud.drop("a.nc", RECORD)
    cloud.run()
    assert not refresh_derived(read_plant(cloud.toml))
    table = pq.read_table(BytesIO(cloud.s3.cat(f"{cloud.name}/table/press/2024-03.parquet")))
    assert table["knot_id"].to_pylist() == open_knots(cloud.results)["knot_id"].values.tolist()
    assert b"pressure" in cloud.s3.cat(f"{cloud.name}/page.html")


def test_faults_are_named_and_keys_are_not(cloud, monkeypatch):
    with pytest.raises(FileNotFoundError, match="no-such-bucket"):
        open_recording("s3://no-such-bucket/a.csv")
    with pytest.raises(InputError, match="holds keys") as caught:
        open_recording(f"s3://me:hunter2@{cloud.name}/a.csv")
    assert "hunter2" not in str(caught.value)
    plain = cloud.toml.read_text() + '[storage.s3]\nkey = "me"\nsecret = "${KEY}"\n'
    cloud.toml.write_text(plain)
    assert "${KEY} has no value" in cloud.attempt().failures[0]
    monkeypatch.setenv("KEY", "hunter2")
    with s3_server(INITIAL_NO_AUTH_ACTION_COUNT="0") as strict:
        for port, cause in ((strict, "credentials"), (free_port(), "cannot reach")):
            cloud.toml.write_text(f'{plain}endpoint_url = "http://127.0.0.1:{port}"\n')
            (failure,) = cloud.attempt().failures
            assert cause in failure and "hunter2" not in failure
