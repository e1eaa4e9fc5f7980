"""The view as a person uses it."""

import re
import tomllib

import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import expect

import cnflow
from tests.analysis.signals import signal, stamps, table_of
from tests.display.browser import chromium

T = np.arange(20_000.0)
NOISE = 0.05 * np.random.default_rng(0).standard_normal(len(T))
PLOTS = "Bokeh.documents.map((each) => each.roots()[0])"
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    """It must raise no error, and ask nothing of any other host."""
    page, trouble = browser.new_page(), []
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: message.type == "log" or trouble.append(message.text))
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or trouble.append(r.url))
    yield page
    page.close()
    assert not trouble


def drawn(page):
    """Each panel's seconds in view, and the values of its line."""
    expect(page.locator("body")).to_have_attribute("aria-busy", "false")
    return page.evaluate(
        f"""{PLOTS}.map(({{ x_range, renderers }}) => [
            (x_range.end - x_range.start) / 1000,
            renderers.find((each) => each.glyph.type === "Line").data_source.data.y])"""
    )


def point_at_the_middle_marker(page):
    box = page.locator(".plot").first.bounding_box()
    page.mouse.move(box["x"] + (box["width"] + 84 - 40) / 2, box["y"] + 18, steps=2)


def test_open_zoom_to_a_knot_read_its_figures_and_filter(page, tmp_path):
    pressure = 4 + 2 * (T > 5000) - 0.5 * (T > 15_000) + NOISE
    oil = 40 + 1e-4 * np.maximum(T - 10_000, 0) + NOISE[::-1]
    columns = {"pressure": pressure, "oil": oil}
    press = xr.Dataset({name: signal(y, stamps(T), units="bar") for name, y in columns.items()})
    press.to_netcdf(tmp_path / "press.nc")
    with cnflow.open_view(tmp_path / "press.nc") as view:
        page.goto(view.url)
        counts, figures = page.locator(".count"), page.locator("#figures")
        expect(counts).to_have_text(["2 of 2 knots", "1 of 1 knots"])
        (_, whole), _ = drawn(page)
        assert len(whole) < len(T) / 3 and max(whole) == pressure.max()

        page.keyboard.press("ArrowRight")
        expect(figures).to_contain_text(re.compile(r"pressure.*step.*09:23:20\.5.*\+2(\.\d+)? ±"))
        (seconds, close), (linked, _) = drawn(page)
        assert seconds == linked < 2000
        first = pressure.tolist().index(close[0])
        assert (
            first < 5000 < first + len(close) and close == pressure[first:][: len(close)].tolist()
        )
        point_at_the_middle_marker(page)
        expect(page.locator(".bk-tooltip-content")).to_contain_text(figures.text_content())
        page.keyboard.down("Control")
        page.mouse.wheel(0, -120)
        page.keyboard.up("Control")
        page.wait_for_function(f"{PLOTS}[1].x_range.span < {900 * seconds}")

        for key, channel in (("n", "oil"), ("n", "pressure"), ("ArrowLeft", "oil")):
            page.keyboard.press(key)
            expect(figures).to_contain_text(channel)
        page.keyboard.press("a")
        page.get_by_label("kinks", exact=False).first.uncheck()
        page.locator(".panel", has_text="pressure").locator("input").fill("1")
        page.fill("#severity", "0.01")
        expect(counts).to_have_text(["1 of 2 knots", "0 of 1 knots"])
        expect(page.locator("#toml")).to_contain_text("min_severity")
        assert tomllib.loads(page.inner_text("#toml")) == {
            "machine": [
                {"name": "", "order": [0, 2], "min_severity": 0.01}
                | {"channels": {"pressure": {"min_jump": {"0": 1}}}}
            ]
        }


def test_the_page_scrolls_keeps_its_place_and_stops_at_the_records_ends(page):
    names = list("abcd")
    about = {"channel_start": stamps(0), "channel_end": stamps(400), "samples_used": 400}
    knots = table_of(stamps([300, 250, 200, 100]), 0, names, severity=[4, 3, 2, 1], **about)
    data = xr.Dataset({name: signal(NOISE[:401], stamps(T[:401])) for name in names})
    page.set_viewport_size({"width": 390, "height": 500})
    with cnflow.open_view(knots, recordings=data) as view:
        page.goto(view.url)
        whole = drawn(page)[0][0]
        box = page.locator(".plot").first.bounding_box()
        assert box["width"] > 370 and page.evaluate("document.documentElement.scrollWidth") == 390
        page.keyboard.press("-")
        page.mouse.move(200, box["y"] + 40)
        page.mouse.wheel(0, 60)
        page.wait_for_function("scrollY > 0")
        assert drawn(page)[0][0] == whole

        lowest = page.locator(".plot").last
        expect(lowest).not_to_be_in_viewport()
        page.keyboard.press("n")
        expect(lowest).to_be_in_viewport(ratio=0.9)
        page.locator(".panel input").first.fill("7")
        expect(page.locator("#toml")).to_contain_text("min_jump")
        place, scrolled = drawn(page), page.evaluate("scrollY")
        page.reload()
        assert drawn(page) == place and place[0][0] < whole / 2
        assert page.evaluate("scrollY") == scrolled
        expect(page.locator("#figures")).to_contain_text("08:01:40")
        expect(page.locator("#toml")).to_contain_text("0 = 7")


def test_in_a_notebook_knots_without_their_recording_are_shown_and_names_stay_text(page):
    name = '<img src=x>"$$a$$ @x'
    about = {"jump_units": name, "channel_units": name, "channel_start": 0, "channel_end": 400}
    knots = table_of([200], 0, name, axis_units=name, **about)
    knots = knots.assign(machine=("knot", [name]), channel_machine=("channel", [name]))
    with cnflow.open_view(knots) as view:
        page.route("**/favicon.ico", lambda route: route.fulfill(status=204))
        page.goto(f"{view.url}view.css")  # any page on loopback can stand for the notebook's
        page.set_content(view._repr_html_())
        frame = page.frame_locator("iframe")
        expect(frame.locator("#status")).to_contain_text("the recording was not found")
        expect(frame.locator(".count")).to_contain_text("1 of 1 knots")
        box = frame.locator(".plot").bounding_box()
        page.mouse.click(
            box["x"] + (box["width"] + 84 - 40) / 2, box["y"] + 0.05 * box["height"] + 3
        )
        for part in ("#title", "#channels", ".panel header", "#figures", ".bk-tooltip-content"):
            expect(frame.locator(part)).to_contain_text(name)
        assert frame.locator("img").count() == 0
