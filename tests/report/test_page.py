"""The report as a browser shows it."""

import re

import numpy as np
import pytest
import xarray as xr

import cnflow
from tests.analysis.signals import signal, stamps, table_of
from tests.display.browser import chromium
from tests.report.plant_table import plant_table

T = np.arange(600.0)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(600)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def show(browser, tmp_path):
    """Write a report and open it; the page must raise no error and ask for nothing else."""
    path, trouble = tmp_path / "report.html", []
    page = browser.new_page(offline=True)
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: trouble.append(message.text))
    page.on("request", lambda r: r.url == path.as_uri() or trouble.append(r.url))

    def open_report(knots, **keywords):
        cnflow.write_report(knots, path, **keywords)
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert not trouble


@pytest.fixture(scope="module")
def press():
    columns = {
        "pressure": 4 + 2 * (T > 200) + NOISE,
        "oil": 40 + 0.02 * np.maximum(T - 400.5, 0) + NOISE[::-1],
        "calm": NOISE,
        "stuck": np.ones(600),
        "unplugged": NOISE * np.nan,
    }
    return xr.Dataset({name: signal(y, stamps(T), units="bar") for name, y in columns.items()})


def test_answers_where_when_how_severe_and_what_was_not_analysed(show, press):
    page = show(press.cn.detect(), recordings=press)
    verdict = page.inner_text("#verdict")
    assert "2 knots in 2 of 5 channels: 1 step, 1 kink" in verdict
    assert "2 channels were not analysed" in verdict
    assert page.locator("#overview div.row", has_text="calm").locator(".band").count() == 1
    assert re.search(r"Constant.*stuck.*Empty.*unplugged", page.inner_text("#skipped"), re.DOTALL)
    card = page.locator(".card", has_text="pressure")
    assert "2026-03-01 08:03:20.5" in card.inner_text()
    signal_box, fit_box = (card.locator(name).bounding_box() for name in (".signal", ".fit"))
    assert 0.7 * signal_box["height"] < fit_box["height"] < signal_box["height"]
    row = page.locator("#overview div.row", has_text="pressure")
    strip, mark = row.locator(".strip").bounding_box(), row.locator(".mark").bounding_box()
    middle = mark["x"] + mark["width"] / 2
    assert (middle - strip["x"]) / strip["width"] == pytest.approx(200.5 / 599, abs=0.005)


def test_close_ups_come_from_the_named_files_and_are_left_out_when_those_are_gone(
    show, press, tmp_path
):
    press.to_netcdf(tmp_path / "press.nc")
    knots = cnflow.open_recording(tmp_path / "press.nc").cn.detect()
    assert show(knots).locator(".close-up").count() == 2
    (tmp_path / "press.nc").unlink()
    page = show(knots)
    assert (page.locator(".card").count(), page.locator(".close-up").count()) == (2, 0)
    assert "the recording was not found" in page.inner_text("#undrawn")
    assert re.search(r"No knots in\s+calm", page.inner_text("#overview"))
    (tmp_path / "press.nc").write_bytes(b"\x89HDF cut short")
    assert "No close-up from this recording" in show(knots).inner_text("#severe")


def test_a_signal_keeps_a_spike_of_one_sample_and_breaks_at_a_gap(show):
    y = 0.01 * np.resize(NOISE, 100_000)
    y[25_000], y[60_000:80_000] = 7, np.nan
    page = show(table_of([1e4], 0, channel_start=0, channel_end=99_999), recordings=signal(y))
    assert "to 7" in page.inner_text("#overview")
    filled = """(band, points) => points.map(([x, y]) => band.isPointInStroke({ x, y }))"""
    assert page.locator(".band").evaluate(filled, [[150, 116], [300, 116]]) == [True, False]
    assert page.get_attribute(".band", "d").count("M") == 2


def test_events_come_first_and_a_repeated_curve_shares_its_close_up(show, press):
    more = {"kPa": 100 * press["pressure"], "flow": signal(NOISE[::-1] - (T > 200), stamps(T))}
    data = press.assign(more)
    page = show(data.cn.detect(), recordings=data)
    step, kink = sorted(page.locator("#unusual li").all_inner_texts(), reverse=True)
    assert re.match(r"A step in pressure at 2026-03-01 08:03:20.*bar, together with flow.$", step)
    assert kink.startswith("A kink in oil")
    assert sorted(page.locator(".card h3").all_inner_texts()) == ["flow", "oil", "pressure"]
    assert "kPa" in page.locator(".card", has_text="pressure").inner_text()


def test_a_recording_may_start_elsewhere_but_must_hold_the_knot(show, press):
    page = show(
        press.cn.detect(), recordings=lambda machine, time: press.isel(time=slice(300, None))
    )
    assert page.locator(".card", has_text="oil").locator(".close-up").count() == 1
    assert "no samples round that time" in page.locator(".card", has_text="pressure").inner_text()


def test_a_close_up_reaches_across_missing_samples(show):
    data = signal(np.where(abs(T - 300) < 200, np.nan, 2 * (T > 300) + NOISE))
    page = show(data.cn.detect(), recordings=data)
    for line in (".signal", ".fit"):
        assert page.get_attribute(line, "d").count("M") == 2


def test_a_close_up_stops_at_a_gap_beside_the_knot(show):
    data = signal(2 * (T > 200) + NOISE, T + 1e5 * (T > 220))
    page = show(table_of([200.5], 0, support_left=100, support_right=20), recordings=data)
    assert page.locator(".fit").bounding_box()["width"] > 250


def test_names_stay_text(show):
    name = '</script><script>console.log(1)</script><img src=x>"{{ 7 * 7 }}<!--'
    data = signal(2 * (T > 200) + NOISE, name=name, units=name)
    knots = table_of([200.5], 0, name, axis_units=name, jump_units=name, channel_units=name)
    knots = knots.assign(machine=("knot", [name]), channel_machine=("channel", [name]))
    page = show(knots, recordings=data)
    assert (page.locator("img").count(), page.locator(".close-up").count()) == (0, 1)
    assert page.title() == f"Knots in {name}"
    for part in ("#unusual", "#overview", ".card h3", "#knots"):
        assert name in page.inner_text(part)


def test_says_whether_nothing_was_found_or_nothing_looked_at(show, press):
    assert "No knots in the 1 channel analysed" in show(press[["calm"]].cn.detect()).inner_text(
        "body"
    )
    assert "Nothing could be analysed" in show(press[["unplugged"]].cn.detect()).inner_text("body")


def test_the_list_filters_and_sorts(show):
    knots = plant_table(3, 4, 300)
    page = show(knots)
    rows = page.locator("#knots tr")
    assert rows.count() == 50
    page.click("#more")
    assert rows.count() == 200
    page.fill("#search", "press-1 sensor-2")
    page.select_option("#kind", "0")
    assert rows.count() == ((knots["channel_index"] == 6) & (knots["order"] == 0)).sum()
    page.click('[data-channel="11"]')
    page.select_option("#sort", "newest")
    times = rows.locator("td:first-child").all_inner_texts()
    assert times == sorted(times, reverse=True)
    assert len(times) == (knots["channel_index"] == 11).sum()


def test_the_list_finds_kinds_sorts_by_size_and_keeps_its_filter_after_back(show, tmp_path):
    knots = plant_table(3, 4, 300)
    page = show(knots)
    page.fill("#search", "press-1 step")
    page.select_option("#sort", "size")
    jumps = knots["jump"].values[(knots["machine"] == "press-1") & (knots["order"] == 0)]
    expected = pytest.approx(sorted(jumps, key=abs, reverse=True), rel=0.01)
    for _ in range(2):
        cells = page.locator("#knots td:nth-child(6)").all_inner_texts()
        assert [float(cell.split()[0]) for cell in cells] == expected
        page.goto("about:blank")
        page.go_back()
    assert page.input_value("#search") == "press-1 step"


def test_paper_and_a_phone_cut_nothing_off(show):
    page = show(plant_table(3, 4, 120))
    assert page.inner_text("#matches") == "Showing 50 of 120"
    beyond = """[...document.querySelectorAll("td, th, .row, select")].filter((each) =>
        each.getBoundingClientRect().right > innerWidth || each.scrollWidth > each.clientWidth + 1
        ).map((each) => each.textContent)"""
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate(beyond) == []
    page.set_viewport_size({"width": 700, "height": 800})  # A4, less its margins
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert page.evaluate(beyond) == []
    assert (page.locator("#knots tr").count(), page.locator("details:not([open])").count()) == (
        120,
        0,
    )


def test_a_stroke_that_recurs_ranks_below_a_smaller_knot_that_does_not(show):
    jumps, severities = [5, -5] * 4 + [0.5], [0.6] * 8 + [0.1]
    page = show(table_of(np.arange(9), 0, jump=jumps, severity=severities, before=0, after=jumps))
    (sentence,) = page.locator("#unusual li").all_inner_texts()
    assert sentence.endswith("0 → 0.5.")
    assert page.locator("#knots td:last-child").all_inner_texts() == [""] + ["routine"] * 8


def test_stays_small_with_a_thousand_channels_and_fits_a_phone(show, tmp_path):
    page = show(plant_table(50, 20, 100_000))
    assert (tmp_path / "report.html").stat().st_size < 2e6
    assert "100,000 knots in 1,000 of 1,000 channels" in page.inner_text("#verdict")
    assert "holds 5,000 of the 100,000 knots" in page.inner_text("#list")
    page.click("text=35 more machines")
    assert page.locator(".machine > summary:visible").count() == 50
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
