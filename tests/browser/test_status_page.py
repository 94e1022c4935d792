"""The status page in Chromium. Start it with `tests/browser/run`."""

import json
import os
import re
import subprocess
from pathlib import Path

import feeds
import pytest
from playwright.sync_api import sync_playwright

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
# The colour of each piece of text, and of the nearest background behind it.
COLOURS = """() => [...new Set([...document.body.querySelectorAll('*:not(svg *)')]
    .filter(it => [...it.childNodes].some(node => node.nodeType == 3 && node.data.trim()))
    .map(it => {
        let behind = it;
        while (getComputedStyle(behind).backgroundColor == 'rgba(0, 0, 0, 0)') behind = behind.parentElement;
        return getComputedStyle(it).color + '|' + getComputedStyle(behind).backgroundColor;
    }))]"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=os.environ["CHROMIUM"], args=OFFLINE)


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    """The file of a page, by its number of feeds."""
    folders = {
        0: feeds.Folder(tmp_path_factory.mktemp("none"), {}),
        3: feeds.three(tmp_path_factory.mktemp("three"), feeds.HOSTILE_NAME, feeds.HOSTILE_VALUE),
        1_000: feeds.thousand(tmp_path_factory.mktemp("thousand")),
    }
    return {count: saved(folder) for count, folder in folders.items()}


@pytest.fixture
def visit(browser):
    """Opens a page, which may ask for nothing else, open no dialog and log no error."""
    surprises = []

    def open_page(url, width=1_100, scheme="light"):
        page = browser.new_page(viewport={"width": width, "height": 760}, color_scheme=scheme)
        page.on("request", lambda request: request.url == url or surprises.append(request.url))
        page.on("dialog", surprises.append)
        page.on("console", surprises.append)
        page.goto(url)
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert surprises == []


def saved(folder):
    path = folder.path / "status.html"
    path.write_text(folder.run("status", "--html"))
    return path.as_uri()


def luminance(colour):
    channels = [int(channel) / 255 for channel in re.findall(r"\d+", colour)]
    red, green, blue = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in channels)
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


def picture(page, name):
    page.screenshot(path=Path(os.environ["PICTURES"], f"{name}.png"), full_page=not name.startswith("1000"))


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize("width", [320, 1_280])
@pytest.mark.parametrize(
    ("count", "verdict", "states"),
    [
        (0, "No feeds yet", []),
        (3, "2 of 3 feeds need attention", ["failing", "late", "healthy"]),
        (1_000, "20 of 1000 feeds need attention", ["failing"] * 10 + ["late"] * 10 + ["healthy"] * 980),
    ],
    ids=["0", "3", "1000"],
)
def test_the_page_is_legible(visit, pages, count, verdict, states, width, scheme):
    page = visit(pages[count], width, scheme)
    picture(page, f"{count}-{width}-{scheme}")
    assert page.inner_text("h1") == verdict
    assert page.locator("tbody .badge").all_text_contents() == states
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    counts = page.locator(".counts").bounding_box()
    assert counts["y"] + counts["height"] < 300

    for pair in page.evaluate(COLOURS):
        text, background = map(luminance, pair.split("|"))
        assert (text > background) == (scheme == "dark"), pair
        assert (max(text, background) + 0.05) / (min(text, background) + 0.05) >= 4.5, pair


def test_names_and_values_stay_text(visit, pages):
    page = visit(pages[3])
    assert page.locator("img, script").count() == 0
    assert page.inner_text(".file strong") == f"in/{feeds.HOSTILE_NAME}"
    assert feeds.HOSTILE_VALUE in page.inner_text(".file")


def test_the_command_on_the_page_loads_the_rejected_file(visit, tmp_path):
    folder = feeds.three(tmp_path, feeds.HOSTILE_NAME, feeds.HOSTILE_VALUE)
    command = visit(saved(folder)).inner_text(".file code")
    folder.declare(feeds.THREE | {"orders": {"max_bad_rows": 1}})
    path = f"{folder.binary.parent}:{os.environ['PATH']}"
    subprocess.run(["bash", "-c", command], cwd=tmp_path, env={"PATH": path}, check=True)
    assert not (tmp_path / "pwned").exists()
    assert visit(saved(folder)).locator("tbody .badge").all_text_contents() == ["late", "healthy", "healthy"]


def test_the_charts_show_what_the_tables_hold(visit, tmp_path):
    folder = feeds.three(tmp_path, "orders/2026-03-08.json", "n/a")
    page = visit(saved(folder))
    picture(page, "readme")
    held = sum(
        json.loads(folder.run("query", "--format=json", f"SELECT COUNT(*) n FROM staging.{table}"))["n"]
        for table in feeds.THREE
    )
    files, rows = page.locator("figure").all()
    assert "58 loaded, 1 rejected" in files.inner_text()
    bars = [
        int(re.search(r": ([\d,]+) loaded", title)[1].replace(",", ""))
        for title in rows.locator("title").all_text_contents()
    ]
    assert sum(bars) == held and len(bars) > 20
    heights = [bar.bounding_box()["height"] for bar in rows.locator("rect.loaded").all()]
    assert [height / max(heights) for height in heights] == pytest.approx(
        [bar / max(bars) for bar in bars], abs=0.02
    )


def test_a_link_unfolds_its_feed(visit, pages):
    page = visit(pages[1_000])
    reason = page.locator("details", has_text="feed_0901").locator(".file")
    assert not reason.is_visible()
    page.click("a:text('staging.feed_0901')")
    assert reason.is_visible()


def test_the_served_page_is_styled_under_its_own_policy(visit, tmp_path):
    folder = feeds.Folder(tmp_path, {"orders": {}})
    command = [folder.binary, "serve", "--status-page", "--port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, env={}, stdout=subprocess.PIPE) as service:
        try:
            page = visit(f"http://127.0.0.1:{json.loads(service.stdout.readline())['port']}/status")
            assert page.inner_text("h1") == "All feeds are healthy"
            assert page.evaluate("getComputedStyle(document.querySelector('header')).display") == "flex"
        finally:
            service.terminate()
