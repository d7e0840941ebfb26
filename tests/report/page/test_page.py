"""The page in headless Chromium. Every request but the page's own is answered here, so none leaves the machine."""

import base64
import os
import re
import shutil
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import shapely
from pyproj import Transformer

from gpufair.checks.control import Control, Likeness
from gpufair.report.building import build_result
from tests.report.audits import FIJI, HOSTILE, assessment, hostile_assessment

ONE_PIXEL_PNG = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
)
NEXT_FRAME = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


@pytest.fixture(scope="module")
def browser():
    unavailable = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        unavailable("Chromium is not installed")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        unavailable("Playwright is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


@pytest.fixture
def open_page(browser, tmp_path):
    """Opens an audit's page, and afterwards checks that it logged no error and made no request unaccounted for."""
    page = browser.new_page()
    page.set_default_timeout(60_000)
    problems, page.requested = [], []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    address = (tmp_path / "report.html").as_uri()

    def answer(route):
        page.requested.append(route.request.url)
        route.fulfill(body=ONE_PIXEL_PNG, content_type="image/png")

    page.route(lambda url: url != address, answer)

    def open_audit(audit, width=1280):
        build_result(audit).save(tmp_path)
        page.set_viewport_size({"width": width, "height": 1300})
        page.goto(address)
        page.evaluate(NEXT_FRAME)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_audit
    page.close()
    assert problems == []
    assert page.requested == []


def text_of(page, selector):
    page.evaluate(NEXT_FRAME)
    return page.inner_text(selector)


def position(page):
    latitude, north, longitude, east = re.match(r"(.*) (.), (.*) (.)", text_of(page, "#position")).groups()
    return float(longitude) * (1 if east == "E" else -1), float(latitude) * (1 if north == "N" else -1)


def metres_per_pixel(page):
    return float(text_of(page, "#scale-bar").removesuffix(" m")) / page.locator("#scale-bar").bounding_box()["width"]


def lightness(page):
    page.evaluate(NEXT_FRAME)
    return page.evaluate("""() => {
        const canvas = document.getElementById("map");
        const [red, , , alpha] = canvas.getContext("2d").getImageData(canvas.width / 2, canvas.height / 2, 1, 1).data;
        return 255 - (255 - red) * alpha / 255;
    }""")


def drag(page, right):
    page.hover("#map", position={"x": 300, "y": 300})
    page.mouse.down()
    page.hover("#map", position={"x": 300 + right, "y": 300})
    page.mouse.up()
    page.mouse.move(0, 0)


def test_the_map_pans_and_zooms_true_to_its_scale_bar(open_page):
    audit = assessment()
    page = open_page(audit)
    to_plane = Transformer.from_crs(4326, audit.crs, always_xy=True).transform
    for words in ("VERDICT: UNFAIR", "25.0% (14.0% to 40.0%)", "overstated", "Observed 30.0", "Rows with no position"):
        assert words in page.inner_text("body")
    home, pixel_m = position(page), metres_per_pixel(page)
    page.click("[data-hotspot='1']")
    assert to_plane(*position(page)) == pytest.approx((741_700, 3_738_400), abs=15)

    page.click("#zoom-all")
    drag(page, 200)
    assert to_plane(*home)[0] - to_plane(*position(page))[0] == pytest.approx(200 * pixel_m, rel=0.02)

    for zoom in (
        lambda: page.click("#zoom-in"),
        lambda: (page.hover("#map"), page.mouse.wheel(0, -600), page.evaluate(NEXT_FRAME)),
        lambda: (page.press("#map", "+"), page.press("#map", "+")),
    ):
        page.click("#zoom-all")
        assert (position(page), metres_per_pixel(page)) == (home, pixel_m)
        zoom()
        assert metres_per_pixel(page) < 0.51 * pixel_m


def test_resolutions_are_added_from_coarse_to_fine_and_darken_the_map(open_page):
    audit = assessment()
    one_region = replace(audit.hotspots[0], regions=audit.hotspots[0].regions[:1])
    page = open_page(replace(audit, hotspots=[one_region]))
    page.click("[data-hotspot='1']")
    drag(page, 40)  # off the region's own dot
    page.check("[value=density]")
    page.click(".explore summary")
    before = lightness(page)
    for chosen, coverage in ((["1000 m"], "1 significant pattern here"), (["1000 m", "200 m"], "2 significant pat")):
        page.click("#add-scale")
        assert [label.split("\n")[0] for label in page.locator("#scales :has(:checked)").all_inner_texts()] == chosen
        assert lightness(page) < 0.7 * before
        page.hover("#map")
        assert text_of(page, "#coverage").startswith(coverage)
    assert page.is_disabled("#add-scale")
    page.click("#clear-scales")
    assert lightness(page) == before


def test_street_tiles_are_fetched_only_on_request_and_wrap_at_longitude_180(open_page):
    page = open_page(assessment(FIJI))
    assert page.requested == [] and page.is_hidden("#attribution")
    assert abs(position(page)[0]) == pytest.approx(180, abs=0.01)
    canvas = page.locator("#map").bounding_box()
    patch = {"x": canvas["x"] + 200, "y": canvas["y"] + 200, "width": 4, "height": 4}
    before = page.screenshot(clip=patch)
    page.evaluate("window.made = []; window.Image = class extends Image { constructor() { made.push(super()); } }; 0")
    page.check("#basemap")
    page.evaluate(NEXT_FRAME)
    page.evaluate("Promise.all(made.map(image => image.decode()))")
    page.evaluate(NEXT_FRAME)
    assert page.screenshot(clip=patch) != before
    assert "OpenStreetMap contributors" in page.inner_text("#attribution")
    tiles = [re.fullmatch(r"https://tile.openstreetmap.org/(\d+)/(\d+)/(\d+).png", url) for url in page.requested]
    zoom, columns, rows = ({int(tile[part]) for tile in tiles} for part in (1, 2, 3))
    count = 2 ** zoom.pop()
    assert {0, count - 1} <= columns and max(columns) < count
    assert int(0.54735 * count) in rows  # latitude 16.8 south
    page.uncheck("#basemap")
    page.requested.clear()
    page.click("#zoom-in")
    page.evaluate(NEXT_FRAME)


def test_names_from_the_users_files_stay_text(open_page):
    page = open_page(hostile_assessment(), width=360)
    page.click(".explore summary")
    for selector in (".lead", ".regions", ".warning", "#scales", "#data ul.soft"):
        assert HOSTILE in page.inner_text(selector)
    assert page.evaluate("[document.images.length, document.scripts.length, window.hacked]") == [0, 2, None]
    assert "=1+1<b>.gpkg" in page.inner_text("body") and "/home/auditor" not in page.content()


def test_the_page_reads_well_with_no_finding_and_with_no_map(open_page):
    audit = assessment(unfair=False)
    page = open_page(audit, width=360)
    assert page.inner_text("h1").startswith("No evidence")
    assert page.is_visible("#map") and page.is_hidden(".explore")
    assert not re.search(r"\b(un)?fair\b", page.inner_text("body"), re.IGNORECASE)
    page = open_page(replace(audit, stops=audit.stops.of_people(np.arange(4))))
    assert page.is_hidden("#map") and "There is no map" in page.inner_text("body")


def crowded():
    """Six hotspots of two regions each, all with the same outlines."""
    audit = assessment()
    return replace(audit, hotspots=[replace(audit.hotspots[0], number=number) for number in range(1, 7)])


@pytest.mark.parametrize("width", [1280, 360])
def test_labels_never_cover_each_other(open_page, width):
    page = open_page(crowded(), width)
    page.evaluate("""() => {
        window.boxes = [];
        CanvasRenderingContext2D.prototype.roundRect = (x, y, across, up) => boxes.push([x, y, x + across, y + up]);
    }""")
    page.click("#zoom-all")
    page.evaluate(NEXT_FRAME)
    boxes = [shapely.box(*box) for box in page.evaluate("boxes")]
    assert len(boxes) == 12 and not any(one.intersects(other) for one, other in combinations(boxes, 2))


def test_on_a_phone_the_findings_come_before_flags_and_the_explorer(open_page):
    page = open_page(assessment(), width=360)
    before, found, _ = page.inner_text("body").partition("For the auditor")
    assert found and "--" not in before and "--columns" in page.inner_text("#data")
    assert page.locator(".hotspot").bounding_box()["y"] < page.locator(".explore").bounding_box()["y"]
    assert page.is_hidden("#scales")


def test_the_page_prints_on_a4_with_no_controls(open_page):
    page = open_page(assessment())
    sheets = re.findall(rb"/MediaBox \[0 0 ([\d.]+) ([\d.]+)\]", page.pdf(prefer_css_page_size=True))
    assert 1 < len(sheets) <= 3 and np.array(sheets, float) == pytest.approx(
        np.tile((595, 842), (len(sheets), 1)), abs=1
    )
    page.emulate_media(media="print")
    assert page.is_visible("#map") and page.locator("button:visible, input:visible").count() == 0


def test_a_control_that_leaks_does_not_look_like_a_finding(open_page):
    control = Control([Likeness("rent", 48_000.0, 140_000.0, 0.1, 0.01)], None, leaks=True)
    page = open_page(replace(assessment(given="rent"), hotspots=[], control=control))
    text = page.inner_text("body")
    assert "VERDICT: INCONCLUSIVE" in text and "48,000 apart" in text and "unfair" not in text.lower()
    assert page.is_hidden(".explore") and page.is_checked("[value=density]") and not page.locator(".unfair").count()
