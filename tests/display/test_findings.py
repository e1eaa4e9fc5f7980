"""A plant's findings, as the report and the view show them in a browser."""

import json
import re
import shutil
from pathlib import Path

import matplotlib.dates as mdates
import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from playwright.sync_api import expect

import cnflow
from cnflow.cli import main
from cnflow.display.cycle_plots import draw_early_and_late
from cnflow.display.drift_plots import draw_finding
from cnflow.display.drift_words import rows_of
from cnflow.display.subject import stored_subject
from cnflow.plant.config import read_plant
from cnflow.plant.publish.derived import refresh_derived
from cnflow.plant.update import update
from tests.cycling import machines
from tests.display.browser import chromium
from tests.plant.site import START, Site, record

GATE, NOTE = "<i>gate", "<img src=x> ordered"
PLANT = f"""report = "report.html"
[[machine]]
name = "pump"
source = "data/*.csv"
timezone = "Asia/Tokyo"
channels.level.min_jump = 5
[[machine]]
name = "{GATE}"
source = "data/*.nc"
cycles.limits = {{ "force: rise 1, duration" = 50 }}
windows = false
"""
OLD = Path(__file__).parents[1] / "results/format-1"
expect.set_options(timeout=20_000)


def cnflow_says(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The gate wears from its 30th cycle on. The pump's pressure steps at 11:00 in Tokyo."""
    site = Site(tmp_path_factory.mktemp("plant"), PLANT)
    run = machines.stamping(np.random.default_rng(0), 60, 0.4 * np.maximum(np.arange(60) - 30, 0))
    site.drop("gate.nc", run.array().assign_coords(time=START + run.x.astype("m8[s]")).to_dataset())
    pump = record(1200, [720], seconds=10, start=START + np.timedelta64(9, "h"))
    pump["level"] += 2 * (abs(np.arange(1200) - 330) < 30)
    pump.to_pandas().to_csv(site.data / "pump.csv")
    plant = read_plant(site.toml)
    assert not any(update(machine).failures for machine in plant.machines)
    assert not refresh_derived(plant)
    return site


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    page, trouble = browser.new_page(), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: message.type == "log" or trouble.append(message.text))
    yield page
    page.close()
    assert not trouble


def assert_leads_as_status_does(page, site):
    status = json.loads(cnflow_says("status", site.toml, "--json"))
    sentences = [each["sentence"] for machine in status for each in machine["findings"]]
    assert page.locator(".sentence").all_inner_texts() == sentences and len(sentences) == 2
    headings = page.locator(".health h2").all_inner_texts()
    assert headings == [f"{machine['machine']} 1 finding" for machine in status]
    gate = page.locator(".health", has_text=GATE).locator(".finding")
    assert "how long each rise 1 lasts" in gate.inner_text()
    gate.get_by_text("an early cycle").click()
    for picture in (gate.locator("img").first, gate.locator(".overlay img")):
        expect(picture).to_be_visible()
        expect(picture).to_have_js_property("naturalWidth", 840)


def test_the_report_leads_with_the_findings_on_each_machines_clock(page, site):
    page.goto((site.folder / "report.html").as_uri())
    assert_leads_as_status_does(page, site)
    page.locator(".health", has_text="pump").get_by_text("Show the signal").click()
    expect(page.locator(":target")).to_contain_text("pressure")
    expect(page.locator(":target .onset")).to_be_attached()
    expect(page.locator(":target")).to_be_in_viewport()
    assert re.match(
        r"A step in pressure of pump at \S+ 10:59:55 JST", page.inner_text("#unusual li")
    )
    assert "10:59:55 JST" in page.inner_text("#knots tr")
    assert re.search(r"Times in Asia/Tokyo.*11:00", page.inner_text("#overview"), re.DOTALL)


def test_a_decision_reaches_the_next_report_and_its_note_stays_text(
    page, site, tmp_path, monkeypatch
):
    monkeypatch.setattr("cnflow.report.page._PICTURES", 0)  # which take most of the time
    copy = shutil.copytree(site.folder, tmp_path / "plant")
    (report := copy / "report.html").write_text("up to date")
    assert not refresh_derived(read_plant(copy / "plant.toml"))
    assert report.read_text() == "up to date"
    worst = cnflow.open_findings(copy / "results")["finding_id"].values[0]
    cnflow_says("ack", copy / "plant.toml", worst, "--note", NOTE)
    assert not refresh_derived(read_plant(copy / "plant.toml"))
    page.goto(report.as_uri())
    assert re.search(
        f"{NOTE}.*Acknowledged.*{worst}", page.locator(".finding").last.inner_text(), re.S
    )


def test_a_selection_is_named_and_drawn_alone_and_moves_no_onset(page, site, tmp_path):
    whole = stored_subject(site.results, (), {"machine": GATE})
    late = stored_subject(site.results, (), {"machine": GATE, "start": "2024-03-01T02:30"})
    assert late.machines[0].condition.open == whole.machines[0].condition.open
    assert late.onsets == whole.onsets and late.onsets[0][0] < late.axis.span[0]

    times = ["--start", "2024-03-01T00:30", "--end", "2024-03-01T01:00"]
    cnflow_says("report", site.results, "--machine", "pump", *times, "-o", tmp_path / "r.html")
    page.goto((tmp_path / "r.html").as_uri())
    assert re.fullmatch(
        r"Selection: \S+ 09:30:00 JST to \S+ 10:00:00 JST", page.inner_text("#period")
    )
    assert page.inner_text(".health h2") == "pump 1 finding, none in this selection"
    assert re.search(r"pressure\s+\S+ to 0\.\d", page.inner_text("#overview"))  # before its step


def test_the_view_leads_with_them_and_explains_a_click_under_the_machines_options(page, site):
    with cnflow.open_view(site.results) as view:
        page.goto(view.url)
        assert_leads_as_status_does(page, site)
        page.locator(".health", has_text="pump").get_by_text("Show the signal").click()
        panel = page.locator(".panel:visible")
        expect(panel).to_have_text(
            re.compile("pump · pressure.*times in JST"), use_inner_text=False
        )
        expect(panel).to_be_in_viewport()
        page.get_by_label("pump · level").check()
        page.keyboard.press("a")
        expect(page.locator("body")).to_have_attribute("aria-busy", "false")
        at = (START + np.timedelta64(9 * 3600 + 3005, "s")).astype("M8[ms]").astype(float)
        place = """([at, canvas]) => [...Bokeh.index].find((view) => canvas.contains(view.el))
            .frame.x_scale.compute(at)"""
        plot = page.locator(".panel", has_text="pump · level").locator(".plot")
        plot.click(position={"x": page.evaluate(place, [at, plot.element_handle()]), "y": 60})
        expect(page.locator("#figures")).to_contain_text(re.compile("below min_jump.*09:50:05 JST"))


@pytest.mark.parametrize("kind", ["cycles", "drift"])
def test_a_file_of_cycles_or_drift_opens_with_its_signal(site, tmp_path, kind):
    table = cnflow.open_cycles(site.results)
    table.attrs["cnflow_inputs"] = cnflow.open_recording(site.data / "gate.nc").cnflow_inputs
    cnflow.write_knots(table if kind == "cycles" else table.cn.drift(), tmp_path / "table.nc")
    with cnflow.open_view(tmp_path / "table.nc") as view:
        scene = view._scene
    (stored,) = cnflow.open_findings(site.results, machine=GATE)["sentence"].values
    assert stored.replace("'", "&#39;") in scene.page and "Show the signal" in scene.page
    filters = {"order": [], "min_severity": 0, "min_jump": []}
    assert max(scene.window([0], *scene.contents()["span"], filters)["panels"][0]["y"]) > 1.9


def test_a_large_plant_folds_its_healthy_machines_and_names_pictures_left_out(
    page, site, tmp_path, monkeypatch
):
    monkeypatch.setattr("cnflow.report.page._PICTURES", 0)
    cycles = cnflow.open_cycles(site.results)
    calm = cycles.isel(cycle=slice(25))
    healthy = [calm.cn.drift({}).assign_attrs(machine="calm")] * 15
    beyond = calm.cn.drift({"force: hold 1, level": ">1"}).assign_attrs(machine="beyond")
    cnflow.write_report(cycles, tmp_path / "r.html", cycles=[*healthy, beyond])
    page.goto((tmp_path / "r.html").as_uri())
    assert page.inner_text("#headline") == f"17 machines: 2 with findings. beyond, {GATE}"
    assert page.locator(".health:visible").count() == 2
    assert "has been above its limit of 1" in page.inner_text(".finding")
    assert "The course of force: rise 1, duration: left out" in page.inner_text("#findings")


def test_the_pictures_show_what_the_sentence_says(site):
    cycles = cnflow.open_cycles(site.results)
    drift = cycles.cn.drift()
    row, (course, overlay) = next(rows_of(drift, "drift")), Figure().subplots(2)
    draw_finding(course, drift, row)
    (onset,) = course.patches
    assert onset.get_width() * 86400 == pytest.approx(2 * 1.96 * row["onset_sd"], rel=1e-3)
    assert onset.get_center()[0] == pytest.approx(mdates.date2num(row["onset"]), abs=1e-6)
    assert [each.get_ydata()[0] for each in course.lines if each.get_label() == "limit"] == [50]

    draw_early_and_late(overlay, cycles, 0, row["onset"].astype(int))
    early, late = (each.get_xdata()[np.argmax(each.get_ydata() > 1.9)] for each in overlay.lines)
    assert late / early > 1.25


@pytest.mark.parametrize("release", ["1.0.0", "1.1.0"])
def test_results_of_earlier_releases_open_in_both(release, tmp_path):
    cnflow.write_report(OLD / release, tmp_path / "r.html")
    with cnflow.open_view(OLD / release) as view:
        for page in ((tmp_path / "r.html").read_text("utf-8"), view._scene.page):
            assert {"1.0.0": "no run has judged it yet", "1.1.0": "<summary>Cycles"}[
                release
            ] in page
