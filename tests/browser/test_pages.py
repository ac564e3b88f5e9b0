"""Reports in headless Chromium: no request, no script, nothing broken, and quick on a large book."""

import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from jaxcredit.cli.main import main
from tests.cli.pages import COMMANDS, MARKUP, write_inputs

SCREENSHOTS = Path(__file__).parents[2] / "out" / "screenshots"


@pytest.fixture(scope="module")
def browser():
    program = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "install Chromium, or name it in the environment variable CHROMIUM"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.mark.parametrize(
    ("name", "trades"), [*((name, 2) for name in COMMANDS), ("desk", 100_000), ("price", 100_000)]
)
def test_a_page(name, trades, browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs(trades)
    assert main([*COMMANDS[name].split(), "--report", "page.html"]) == 0
    page, events = browser.new_context(offline=True, viewport={"width": 1280, "height": 900}).new_page(), []
    page.on("request", lambda request: events.append(request.url))
    page.on("dialog", lambda dialog: events.append(dialog.message))
    page.on("console", lambda message: events.append(message.text))
    address = (tmp_path / "page.html").as_uri()
    page.goto(address)
    assert [event for event in events if not event.startswith("data:")] == [address]
    assert MARKUP in page.inner_text("body")
    assert page.evaluate(
        "document.images.length > 0 && [...document.images].every(x => x.naturalWidth > 300)"
    )
    assert page.evaluate("document.querySelectorAll('*').length") < 20_000
    assert (tmp_path / "page.html").stat().st_size < 2**21
    SCREENSHOTS.mkdir(parents=True, exist_ok=True)
    page.screenshot(path=SCREENSHOTS / f"{name}_{trades}.png", full_page=True)
    page.set_viewport_size({"width": 420, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth") <= 420
