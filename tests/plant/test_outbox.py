"""What a run has stored is told at least once, whenever it is killed and whoever is away."""

import shutil

import pytest

from cnflow.errors import CnflowError
from cnflow.plant.store.outbox import DRIFT_EVENT, KNOTS_EVENT, WITHDRAWAL_EVENT
from tests.plant import frozen
from tests.plant.services import forked
from tests.plant.site import MACHINE, PERIOD, Receiver, Site, record


def test_a_kill_at_any_moment_loses_no_event(tmp_path):
    site = Site(tmp_path, MACHINE + "cycles = true\n")
    frozen.gate()[0][4_000:].iloc[::4].to_csv(site.data / "0.csv")
    with forked("run_with_snapshots", site.toml, tmp_path / "moments") as run:
        run.join()
    moments = sorted((tmp_path / "moments").iterdir())
    # A commit that is listed is as good as done, so only the moments round such a list differ.
    listed = [any(each.glob("press/.commit")) for each in moments]
    chosen = [
        m for m, now, then in zip(moments, listed, [False, *listed], strict=False) if now != then
    ]
    assert run.exitcode == 0 and len(chosen) >= 8
    for moment in chosen:
        shutil.rmtree(site.results)
        shutil.copytree(moment, site.results)
        outcome = site.run(listener=(receiver := Receiver()))
        (drift,) = receiver.payloads(DRIFT_EVENT)
        assert drift["findings"] == outcome.new_drifts == outcome.drifts != []
        assert sum(each["new_knots"] for each in receiver.payloads(KNOTS_EVENT)) == outcome.knots


@pytest.mark.parametrize("arrives", [False, True], ids=["request lost", "answer lost"])
def test_what_was_not_acknowledged_is_sent_again_with_its_id(tmp_path, arrives):
    class Absent(Receiver):
        def deliver(self, messages):
            super().deliver(messages * arrives)
            raise CnflowError("nobody answers")

    site, absent, receiver = Site(tmp_path), Absent(), Receiver()
    for steps in ([700, 900], [700, 1_500]):
        site.drop("a.nc", record(2_000, steps))
        assert "nobody answers" in site.attempt(listener=absent).failures[0]
    for _ in range(2):
        site.run(listener=receiver)
    assert [each["new_knots"] for each in receiver.payloads(KNOTS_EVENT)] == [2, 1]
    assert [each["withdrawn_knots"] for each in receiver.payloads(WITHDRAWAL_EVENT)] == [1]
    assert receiver.deliveries == 1 and absent.received == (receiver.received if arrives else {})


def test_many_commits_make_one_event(tmp_path):
    site, receiver = Site(tmp_path), Receiver()
    site.drop("a.nc", record(3 * PERIOD, [5_000, 30_000, 50_000]))
    assert site.run(listener=receiver).periods_written == 3
    (payload,) = receiver.payloads(KNOTS_EVENT)
    assert payload["new_knots"] == 3 and payload["since"].startswith("2024-03-01T01:23:19")


def test_a_damaged_outbox_is_named_once(tmp_path):
    site = Site(tmp_path)
    site.drop("a.nc", record(2_000, [700]))
    site.run()
    (site.results / "press/outbox.json").write_text("[{")
    assert "outbox.json was damaged" in site.attempt().failures[0]
    site.run()
