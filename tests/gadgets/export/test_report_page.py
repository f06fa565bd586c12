"""The report in headless Chromium, for results built by hand."""

import base64
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from marked_volume import marked_volume
from outside_tools import require
from playwright.sync_api import sync_playwright

from gadgets.export.report import viewer
from gadgets.export.report.charts import convergence_chart
from gadgets.export.report.page import write_report
from gadgets.mrd.geometry import Placement
from gadgets.series import Series, Volume
from gadgets.status import Status
from nrmc_core import Grid, Journal, Result, Settings
from nrmc_core.data.result import Breathing, HeartRegion, Registration

GRID, FLAT = Grid((20, 24, 28), (100.0, 96.0, 84.0)), Grid((1, 24, 28), (5.0, 96.0, 84.0))
HEART_MM = np.array([10.0, -8.0, 12.0])
CORONAL_SLAB = Placement(read_dir=(0.0, 0.0, -1.0), phase_dir=(1.0, 0.0, 0.0), slice_dir=(0.0, -1.0, 0.0))
PIXELS = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data, width, height } = copy.getImageData(0, 0, canvas.width, canvas.height);
    return [[...data.filter((_, index) => index % 4 == 0)], [height, width]];
}"""
COLOUR = """async element => {
    const image = new Image();
    image.src = element.getAttribute("href");
    await image.decode();
    const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
    context.drawImage(image, 0, 0);
    const { data } = context.getImageData(0, 0, image.width, image.height);
    return Math.max(...data.map((red, index) => (index % 4 ? 0 : Math.abs(red - data[index + 1]))));
}"""


def blob(grid, centre_mm, width_mm=12.0):
    offsets = np.meshgrid(*(axis - at for axis, at in zip(grid.axes_mm(), centre_mm, strict=True)), indexing="ij")
    return np.exp(-sum(offset**2 for offset in offsets) / width_mm**2).astype(np.float32)


def volume(motion="nonrigid", series=Series.FINAL, grid=GRID, placement=None, width_mm=12.0):
    """A blob that a breath moves 10 mm down the slice axis or, in 2D, 12 mm down the phase axis."""
    flat = grid.shape[0] == 1
    heart_mm, breath_mm = HEART_MM * [not flat, 1, 1], np.array([0, -12.0, 0] if flat else [-10.0, 0, 0])
    bins = np.array([0, 0, 1, 0, 1, -1, -1])
    shifts_mm = np.outer([0, 0, 1, 0, 1, 2, np.nan], breath_mm)
    inavs = np.array([blob(grid, heart_mm), blob(grid, heart_mm + breath_mm)])
    breathing = Breathing(np.arange(7.0), shifts_mm, bins, HeartRegion(tuple(heart_mm), 25.0), grid, inavs, np.ones(7))
    fields_mm = np.multiply.outer([0 * breath_mm, -breath_mm], np.ones(grid.shape)).astype(np.float32)
    registration = Registration(grid, fields_mm, inavs) if motion == "nonrigid" else None
    image = blob(grid, heart_mm, width_mm)
    result = Result(image, grid, motion, None if motion == "none" else breathing, registration, [0.3, 0.2, 0.19])
    return Volume(image, grid, placement or Placement(), series, result)


@pytest.fixture(scope="module")
def browser():
    require(chromium := shutil.which("chromium"), "chromium")
    with sync_playwright() as playwright:
        context = playwright.chromium.launch(executable_path=chromium).new_context(offline=True)
        context.set_default_timeout(300_000)  # For a busy machine.
        yield context


@pytest.fixture
def show(browser, tmp_path):
    """Opens the report of the first volume. Any console message, script error or request fails the test."""
    path, page, noise = tmp_path / "report.html", browser.new_page(), []
    page.on("console", lambda message: noise.append(message.text))
    page.on("pageerror", lambda error: noise.append(str(error)))
    page.on("request", lambda request: request.url.startswith(("data:", path.as_uri())) or noise.append(request.url))

    def opened(*volumes, journal=None, **settings):
        write_report(path, volumes[0], volumes, Settings(**settings), journal or Journal())
        page.goto(path.as_uri())
        page.wait_for_selector("#viewer:not([aria-busy])")
        return page

    yield opened
    page.close()
    assert not noise


def written(folder, *volumes, journal=None):
    write_report(folder / "report.html", volumes[0], volumes, Settings(), journal or Journal())
    return (folder / "report.html").read_text("utf-8")


def pixels(page, kind, plane):
    values, shape = page.locator(f".{kind}", has_text=plane).locator("canvas").evaluate(PIXELS)
    return np.reshape(values, shape)


def drawing(source):
    return ElementTree.fromstring(base64.b64decode(source.rpartition(",")[2]))


def marks(svg, name):
    return svg.findall(f".//*[@id='{name}']//{{*}}use")


def brightest(picture):
    return tuple(np.argwhere(picture == picture.max()).mean(axis=0).round())


def test_the_sliders_and_the_toggle_change_the_pictures(show):
    final = volume()
    page = show(final, volume("translation", Series.COMPARISON, width_mm=20.0))
    grey = final.magnitude * 255 / viewer.white_level(final.magnitude)

    def assert_shows(kind, plane, expected):
        np.testing.assert_allclose(pixels(page, kind, plane), expected.clip(0, 255), atol=1.6)

    assert_shows("slice", "Axial", grey[12])  # It opens at the heart.
    assert_shows("slice", "Coronal", grey[::-1, 10])
    assert_shows("slice", "Sagittal", grey[::-1, :, 18])
    page.get_by_label("Axial slice").fill("10")
    assert_shows("slice", "Axial", grey[9])
    assert_shows("mip", "Axial", grey[8:11].max(axis=0))
    page.get_by_label("Thickness").fill("25")
    assert_shows("mip", "Axial", grey[7:12].max(axis=0))
    page.get_by_label("Brightness").fill("-1")
    assert_shows("slice", "Axial", grey[9] / 2)

    sharp = pixels(page, "slice", "Axial")
    page.get_by_label("Translation (quick preview)").check()
    assert pixels(page, "slice", "Axial").sum() > 2 * sharp.sum()
    page.get_by_label("Nonrigid").check()
    np.testing.assert_array_equal(pixels(page, "slice", "Axial"), sharp)


def test_the_translation_series_is_preferred_to_the_preview(tmp_path):
    lesser = (volume("translation", series) for series in (Series.PREVIEW, Series.TRANSLATION))
    assert re.findall(r'name="layer"[^>]*>([^<]*)', written(tmp_path, volume(), *lesser)) == ["Translation", "Nonrigid"]


def test_a_coronal_slab_is_shown_upright_with_its_heart_circled(show):
    page = show(volume(placement=CORONAL_SLAB))
    # Read runs to the feet, and phase to the left. The heart is 12 mm along the one and -8 mm along the other.
    assert brightest(pixels(page, "slice", "Coronal")) == (14 + 4, 12 - 2)
    circle = page.locator("#heart figure", has_text="Coronal").locator("circle")
    assert [float(circle.get_attribute(name)) for name in ("cx", "cy", "r")] == [-8, 12, 25]
    assert "toward the back" in page.locator("#breathing .chart").get_attribute("alt")


@pytest.mark.parametrize(("motion", "grid"), [("nonrigid", GRID), ("translation", GRID), ("nonrigid", FLAT)])
def test_overlays_turn_grey_and_arrows_follow_the_breath(show, motion, grid):
    page = show(volume(motion, grid=grid))
    _, before, after = (image.evaluate(COLOUR) for image in page.locator("#registration image").all()[:3])
    assert before > 100
    assert after < 10
    tail_x, tail_y, head_x, head_y = map(float, page.locator(".arrows path").first.get_attribute("d")[1:].split())
    assert (head_x - tail_x, head_y - tail_y) == ((0, -12) if grid is FLAT else (0, 10))
    assert (page.locator(".slice").count(), page.locator(".mip").count()) == ((1, 0) if grid is FLAT else (3, 3))


def test_without_correction_there_is_an_image_and_nothing_of_motion(show):
    page = show(volume("none"), motion="none")
    assert page.inner_text("#verdict").split("\n\n") == ["No problems found", "Motion was not corrected."]
    assert [each.get_attribute("id") for each in page.locator("section").all()] == [
        "viewer", "convergence", "times", "settings", "inferred"
    ]  # fmt: skip
    assert pixels(page, "slice", "Axial").max() > 100


def test_flaws_and_held_out_residuals_have_sections_and_default_settings_are_folded_away(show):
    journal = Journal()
    journal.infer("gradient_delays_us", [-3.35, 5.21, 0.0])
    journal.infer("held_out_residuals", {"translation": 0.4, "demons": np.nan, "refined": 0.1})
    page = show(volume(), journal=journal, bins=5)
    assert page.locator("#flaws td").all_inner_texts() == ["-3.35, 5.21, 0"]
    assert page.locator("#held-out th").all_inner_texts() == ["translation", "refined fields"]
    longest, shortest = (bar.bounding_box()["width"] for bar in page.locator("#held-out .bar i").all())
    assert longest == pytest.approx(4 * shortest, rel=0.02)
    assert page.locator("#settings th:visible").all_inner_texts() == ["bins"]
    assert page.locator("#settings tr", has_text="off_resonance_hz").locator("td").text_content() == "auto"


def test_a_volume_too_large_for_the_page_is_reduced(show, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_VOXELS", 1700)
    page = show(volume())
    assert brightest(pixels(page, "slice", "Axial")) == (5, 9)
    assert "reduced resolution" in page.inner_text("#viewer")


def test_an_oblique_slab_says_so(tmp_path):
    assert "The slab is oblique" in written(tmp_path, marked_volume())
    assert "oblique" not in written(tmp_path, volume(placement=CORONAL_SLAB))


@pytest.mark.parametrize(
    ("code", "changes", "headline"),
    [
        ("drift", {}, "Check this image"),
        ("poor_tracking", {"unreliable": "The reason."}, "This image may be unreliable"),
        ("partial_scan", {"partial": True}, "The scan is incomplete"),
        (
            "no_signal",
            {"partial": True, "unreliable": "Noise."},
            "This image may be unreliable. The scan is incomplete",
        ),
        ("nonrigid_failed", {"nonrigid_failure": "No memory."}, "Nonrigid correction failed"),
    ],
)
def test_the_verdict_follows_the_warnings(tmp_path, code, changes, headline):
    journal = Journal()
    journal.warn(code, "The reason.")
    report = written(tmp_path, replace(volume("translation"), status=Status(**changes)), journal=journal)
    assert f"<h1>{headline}</h1>" in report
    assert f"<li>The reason. <code>{code}</code>" in report


def test_text_from_a_scan_stays_text_and_files_go_unnamed(show):
    text, journal = """</script><img src=x onerror="alert('é')"> {{ 7 * 7 }} &amp;""", Journal()
    journal.warn("stored_settings_ignored", text)
    journal.warn("spool_failed", "Cannot write to the spool /data/Jane Doe/spool: No space left.")
    journal.warn("series_failed", "It failed (OSError: 'scans/Jane Doe.h5'), at 3 rad/m.")
    journal.infer(text, {text: [text]})
    journal.infer("jacobian_range", [0.5, 1.25])
    page = show(volume(), journal=journal, inav_marker=text, trajectory_file="Jane Doe.npy")
    assert [page.inner_text(part).count(text) for part in ("#verdict", "#settings", "#inferred")] == [1, 1, 3]
    assert page.locator("img:not(.chart)").count() == 0
    assert "Doe" not in page.content()
    assert all(kept in page.inner_text("#verdict") for kept in ("No space left", "rad/m"))
    assert "0.50 to 1.25" in page.inner_text("#jacobian")


def test_the_breathing_chart_shows_each_beat_in_the_colour_of_its_legend(show):
    page = show(volume())
    assert page.locator(".chart").evaluate_all("charts => charts.map(chart => chart.naturalWidth > 0)") == [True, True]
    svg = drawing(page.locator("#breathing .chart").get_attribute("src"))
    resting, deep, left_out = (marks(svg, name) for name in ("bin-0", "bin-1", "left-out"))
    x, y = (np.array([float(mark.get(axis)) for mark in resting + deep + left_out]) for axis in "xy")
    np.testing.assert_allclose((x - x[0]) / (x[1] - x[0]), [0, 1, 3, 2, 4, 5], atol=1e-4)
    np.testing.assert_allclose((y[0] - y) / abs(y[0] - y[3]), [0, 0, 0, 1, 1, 2], atol=1e-4)
    legend = [dot.get_attribute("style").removeprefix("color: ") for dot in page.locator(".legend b[style]").all()]
    assert [re.search("fill: (#.{6})", each[0].get("style"))[1] for each in (resting, deep)] == legend
    assert legend[0] != legend[1]


@pytest.mark.parametrize("residuals", [[0.0, 0.0], [0.31, 0.2, 0.1999], list(np.linspace(0.9, 0.3, 40))])
def test_the_convergence_chart_has_whole_steps_and_shows_zero(residuals):
    svg = drawing(convergence_chart(residuals).svg)
    steps, levels = (
        [tick.findtext(".//{*}text") for tick in svg.iterfind(".//*[@id]") if tick.get("id").startswith(name)]
        for name in ("xtick", "ytick")
    )
    assert len(marks(svg, "residuals")) == len(residuals)
    assert {step.isdecimal() for step in steps} == {True}
    assert {"0.0", "0.00"} & set(levels)


def test_a_chart_holds_no_date_and_ignores_the_users_style():
    with matplotlib.rc_context({"text.usetex": True}):
        svg = drawing(convergence_chart([0.3, 0.2]).svg)
        assert matplotlib.rcParams["text.usetex"]
    assert "Step" in svg.itertext()
    assert svg.find(".//{*}date") is None
