"""Nothing that is filled into a URL is shown, stored, or sent in clear."""

import json
import os
import pickle
import sqlite3
from contextlib import closing
from urllib.parse import quote

import fsspec
import pytest
import xarray as xr
from distributed import Client

from cnflow import CnflowError, open_knots, open_recording
from cnflow.display.recordings import Reopened
from cnflow.plant.config import read_plant
from cnflow.plant.publish.derived import refresh_derived
from cnflow.readers.locate.files import find
from cnflow.readers.locate.names import Names
from cnflow.storage.sending import Parcel, sending
from cnflow.storage.urls import Url
from cnflow.workers import cluster as cluster_module
from cnflow.workers.cluster import Cluster, is_private
from tests.plant.services import dask_cluster, free_port, invoke
from tests.plant.site import Site, record
from tests.plant.web import TOKEN, guarded
from tests.stores import Line

FRAME = record(3_000, [700, 2_300]).to_pandas()
FORMS = [
    "http://HOST/a.csv?code=${TOKEN}",
    "http://HOST/a.csv?x=1&auth=Bearer+${PLAIN}",
    "http://${PLAIN}@HOST/a.csv",
    "http://HOST/${PLAIN}/a.csv",
    "${WHOLE}",
]


@pytest.fixture
def web(tmp_path, monkeypatch):
    (folder := tmp_path / "served").mkdir()
    FRAME[:1_500].to_csv(folder / "a.csv")
    FRAME[1_500:].to_csv(folder / "b.csv")
    monkeypatch.setattr("cnflow.storage.urls._DELAYS", ())
    with guarded(folder) as server:
        server.folder, server.token = folder, "sekret"
        whole = f"http://{server.host}/hooks/sekret-path/a.csv?code=sekret-code"
        for name, value in {"TOKEN": TOKEN, "PLAIN": "Xy7sekretZq9", "WHOLE": whole}.items():
            monkeypatch.setenv(name, value)
        yield server


def plant(*sources, more=""):
    return f'report = "r.html"\n[[machine]]\nname = "press"\nsource = {json.dumps(sources)}\n{more}'


def leaks(site):
    files = (each for each in site.folder.rglob("*") if each.is_file())
    return [each.name for each in files if b"sekret" in each.read_bytes()]


@pytest.mark.parametrize("form", FORMS)
def test_a_recording_and_its_errors_name_the_url_as_written(web, monkeypatch, form):
    url = form.replace("HOST", web.host)
    assert json.loads(open_recording(url).attrs["cnflow_inputs"])[0]["name"] == url

    def assert_fails(url):
        with pytest.raises(CnflowError) as caught:
            open_recording(url)
        error = caught.value
        assert url in str(error)
        while error is not None:
            assert "sekret" not in str(error) and "Zq9" not in str(error)
            error = error.__cause__ or error.__context__

    (web.folder / "a.csv").unlink()
    assert_fails(url)
    web.token = "another"
    assert_fails(url)
    assert_fails(form.replace("HOST", f"127.0.0.1:{free_port()}"))


def test_a_library_may_escape_a_secret_in_its_own_way(web):
    options = {"http": {"headers": {"X-Pass": "${PLAIN}"}}}
    url = Url("http://host/a.csv?code=${TOKEN}", storage=options).revealed()
    for said in (TOKEN, quote(TOKEN), quote(TOKEN, "").lower().replace("%20", "+"), "Xy7sekretZq9"):
        assert url.cause(OSError(f"refused {said} here")) == "refused *** here"


def test_a_plant_stores_none_and_a_new_token_changes_nothing(web, tmp_path, monkeypatch):
    block = "{{ prefect.blocks.secret.logger }}"
    sources = [f"http://{web.host}/a.csv?code=${{TOKEN}}", f"http://{web.host}/b.csv?c={block}"]
    site, blocks = Site(tmp_path / "site", plant(*sources)), {"logger": "sekret-block"}.get
    outcome = site.run(blocks=blocks)
    assert outcome.new_knots == 2 and not refresh_derived(read_plant(site.toml), blocks=blocks)
    assert not leaks(site) and "sekret" not in repr(outcome)
    knots, urls = open_knots(site.results), [Url(each).revealed(blocks) for each in sources]
    time = knots["time"].values[0]
    assert Reopened(knots, urls={"press": urls})("press", time).sizes["time"] == len(FRAME)
    assert Reopened(knots, urls={"another": urls})("press", time) is None
    assert Reopened(knots)("press", time) is None  # a stored name is never filled in
    monkeypatch.setenv("TOKEN", "another-sekret")
    again = site.run(blocks=blocks)
    assert (again.files_read, again.periods_written) == (0, 0)


@pytest.mark.parametrize("kind", ["files", "rows"])
def test_results_that_hold_a_value_carry_on_without_it(web, tmp_path, monkeypatch, kind):
    """A source that is written out gets the names that release 1.1.0 gave one that is filled in."""

    def arrive(rows):
        with closing(sqlite3.connect(tmp_path / "sekret.db")) as database:
            FRAME[rows].to_sql("t", database, if_exists="append")

    if kind == "files":
        old = [f"http://{web.host}/a.csv?code=old-sekret"]
        new, more = [f"http://{web.host}/{name}.csv?code=${{TOKEN}}" for name in "ab"], ""
    else:
        old, new, more = [f"sqlite:///{tmp_path}/sekret.db"], ["${DATABASE}"], 'table = "t"'
        monkeypatch.setenv("DATABASE", old[0])
        arrive(slice(1_500))
    site = Site(tmp_path / "site", plant(*old, more=more))
    assert site.run().new_knots == 1 and ".recent-samples" in leaks(site)
    before = open_knots(site.results)
    site.toml.write_text(plant(new[0], more=more).replace("press", "renamed"))
    outcome = site.run()
    assert (outcome.new_knots, outcome.withdrawn_knots, outcome.periods_written) == (0, 0, 0)
    assert not leaks(site)
    labels = ["machine", "channel_machine"]
    xr.testing.assert_equal(open_knots(site.results).drop_vars(labels), before.drop_vars(labels))
    arrive(slice(1_500, None))
    site.toml.write_text(plant(*new, more=more).replace("press", "renamed"))
    outcome = site.run()
    assert (outcome.knots, outcome.new_knots, outcome.withdrawn_knots) == (2, 1, 0)


@pytest.fixture
def store(tmp_path):
    """The URL of a folder with two recordings, in a file system of fsspec's."""
    system, folder = fsspec.filesystem("memory"), f"/{tmp_path.name}/sekret"
    system.pipe({f"{folder}/{name}": FRAME[:50].to_csv().encode() for name in ("a1.csv", "a2.csv")})
    yield f"memory://{folder[1:]}"
    system.rm(folder, recursive=True)


@pytest.mark.parametrize(
    ("written", "ending"),
    [("${A}", ""), ("${A}", "/"), ("${A}", "/a*.csv"), ("${A}/*.csv", ""), ("${A}a?.csv", "/")],
)
def test_the_files_of_a_folder_or_a_pattern(store, monkeypatch, written, ending):
    monkeypatch.setenv("A", store + ending)
    found, names = find(written).paths, Names([Url(written).revealed()])
    assert list(map(str, found)) == ["${A}/a1.csv", "${A}/a2.csv"]
    assert [names.url_of(str(each)) for each in found] == found
    assert names.url_of(f"{store}-other/a1.csv") is None
    assert names.current(f"{store}/a3.csv") == "${A}/a3.csv"


def test_a_placeholder_within_a_pattern(store, monkeypatch):
    monkeypatch.setenv("A", "a")
    found, names = find(written := store + "/${A}*").paths, Names([Url(written).revealed()])
    assert str(found[0]) == names.current(f"{store}/a1.csv") == store + "/${A}1.csv"
    assert [names.url_of(str(each)) for each in found] == found


def test_places_are_compared_by_their_values(store, tmp_path, monkeypatch):
    monkeypatch.setenv("A", store)
    done = invoke("detect", "${A}", "-o", f"{store}/a1.csv")
    assert done.exit_code == 2 and "would overwrite the input ${A}/a1.csv" in done.output
    assert Site(tmp_path, plant("${A}/a1.csv", f"{store}/a1.csv")).run().files == 1


def test_a_worker_finds_the_same_file_by_its_own_values(store, monkeypatch):
    monkeypatch.setenv("A", f"{store}/a*.csv")
    monkeypatch.setenv("B", "sekret-key")
    options = {"memory": {"key": "me", "client": {"secret": "${B}"}}}
    url = find(Url("${A}", storage=options).revealed()).paths[1]
    sent = pickle.dumps(Parcel(url))
    with sending(private=True):
        assert b"sekret" not in sent and b"sekret" in pickle.dumps(Parcel(url))
    monkeypatch.setenv("A", "memory://elsewhere/a*.csv")
    own = pickle.loads(pickle.dumps(pickle.loads(sent))).opened()  # by way of a scheduler
    assert (own.text, own.stamp, own.storage) == (
        "memory://elsewhere/a2.csv",
        url.stamp,
        url.storage,
    )


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("postgresql://me:sekret@host/plant", {}),
        ("https://host/a.csv?token=sekret", {}),
        ("https://host/a.csv?code={{ prefect.blocks.secret.a }}", {}),
        ("https://host/a.csv", {"headers": {"Authorization": "Bearer sekret"}}),
        ("s3://plant/a.csv", {"key": "me", "secret": "sekret"}),
        ("s3://plant/a.csv", {"key": "me", "secret": "{{ prefect.blocks.secret.a }}"}),
        ("s3://plant/a.csv", {"endpoint_url": "https://me:sekret@host"}),
    ],
)
def test_what_no_worker_can_fill_in_is_not_sent_either(text, options):
    url = Url(text, storage={Url(text).scheme: options}).revealed(lambda _: "sekret")
    sent = pickle.dumps(Parcel(url))
    assert b"sekret" not in sent
    with pytest.raises(CnflowError, match="not sent to dask workers in clear"):
        pickle.loads(sent).opened()


def test_which_addresses_are_private():
    assert all(
        map(is_private, ["tls://far:1", "tcp://127.0.0.2:1", "localhost:1", "tcp://[::1]:1"])
    )
    public = ["tcp://far:1", "192.0.2.1:1", "tcp://0.0.0.0:1", "tcp://127.0.0.1.example:1"]
    assert not any(map(is_private, public))


def test_what_passes_on_the_line_to_a_cluster(web, tmp_path, monkeypatch):
    """Each of its three addresses counts as one on the network in turn, though all are loopback."""
    monkeypatch.setattr("cnflow.readers.spool.CARRIED_BYTES", 0)  # so that the worker fetches it
    site, passed = Site(tmp_path / "site", plant(f"http://{web.host}/a.csv?code=${{OWN}}")), []

    def attempt(public, address):
        passed.clear()
        monkeypatch.setattr(cluster_module, "is_private", lambda e: e != public and is_private(e))
        with Cluster(address) as cluster:
            outcome = site.attempt(cluster=cluster, redo=(None, None))
        return outcome, b"sekret" in b"".join(passed)

    with (
        dask_cluster(tmp_path, workers=1) as (scheduler, _, _),
        Client(scheduler, set_as_default=False, timeout=120) as watcher,
        Line(int(scheduler.rpartition(":")[2])) as line,
    ):
        monkeypatch.setenv("OWN", "sekret-of-the-flow")
        line.alters, near = lambda e: passed.append(e) or e, f"tcp://127.0.0.1:{line.port}"
        watcher.wait_for_workers(1, timeout=120)
        for public in (near, scheduler, *watcher.nthreads()):
            outcome, was_seen = attempt(public, near)
            (failure,) = outcome.failures
            assert "${OWN} has no value; set that variable on every dask worker" in failure
            assert not was_seen and not outcome.periods_written
        outcome, was_seen = attempt(None, near)
        assert was_seen and not outcome.failures and outcome.new_knots == 1

        web.token = "sekret-of-the-"
        watcher.run(lambda: os.environ.update(OWN="sekret-of-the-worker"))
        outcome, was_seen = attempt(near, near)
        assert not was_seen and not outcome.failures and outcome.knots == 1
        watcher.run(lambda: os.environ.update(OWN="sekret-that-is-refused"))
        outcome, was_seen = attempt(near, near)
        assert not was_seen and "403" in outcome.failures[0] and outcome.knots == 1
