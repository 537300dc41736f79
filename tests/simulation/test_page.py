"""The SolaraViz page in headless Chromium, served on loopback and with no other network."""

import os
import shutil
import socket
import subprocess
import sys
import time
from importlib.util import find_spec

import pytest
from support import ROOT

import gridbazaar
from gridbazaar.scenario.overrides import changed

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
QUIET += ["--no-first-run", "--disable-component-update", "--disable-sync"]
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
CHART_FITS = """() => {
  const box = document.querySelector("img.widget-image").getBoundingClientRect();
  return box.width > 300 && box.right <= innerWidth && box.bottom <= innerHeight;
}"""
playwright = pytest.importorskip("playwright.sync_api")


@pytest.fixture
def address(tmp_path):
    if find_spec("solara") is None:
        pytest.skip("the extra viz is not installed")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "solara", "run", str(ROOT / "examples/watch_prices.py")]
    command += ["--host", "127.0.0.1", "--port", str(port), "--no-open", "--production"]
    command += ["--no-check-version"]
    # The server has the page's scripts from solara-assets, and must not look for them elsewhere.
    offline = {"SOLARA_ASSETS_CDN": f"http://127.0.0.1:{port}/static/none/"}
    offline |= {"SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false", "HOME": str(tmp_path)}
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | offline) as server:
        try:
            deadline = time.monotonic() + 200
            while not listening(port):
                assert server.poll() is None and time.monotonic() < deadline
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_step_sliders_play_and_reset(address, tmp_path):
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page, outside = browser.new_page(viewport={"width": 1400, "height": 1000}), []
        page.set_default_timeout(120_000)
        page.route(
            lambda url: not url.startswith(address),
            lambda route: outside.append(route.request.url) or route.abort(),
        )
        page.goto(address)

        def shows(text):
            state = page.locator(".market-state")
            playwright.expect(state).to_contain_text(text, timeout=120_000)

        def press(label):
            page.get_by_role("button", name=label, exact=False).click()

        shows("14 agents have joined")
        chart = page.locator("img.widget-image")
        before = chart.get_attribute("src")
        for played in range(1, 5):
            press("Step")
            shows(f"2 Jun 2025, round {played} (")
        playwright.expect(chart).not_to_have_attribute("src", before)
        page.screenshot(path=tmp_path / "page.png")
        for width, height in ((390, 800), (1024, 768), (1366, 768)):
            page.set_viewport_size({"width": width, "height": height})
            page.wait_for_function(CHART_FITS, timeout=20_000)
        playwright.expect(page.get_by_text("takes effect when you press Reset")).to_be_visible()

        solar = page.locator(".v-input", has_text="Solar homes").get_by_role("slider")
        solar.press("ArrowRight")
        playwright.expect(solar).to_have_attribute("aria-valuenow", "5")
        assert solar.evaluate("thumb => getComputedStyle(thumb, '::after').content") == '"5"'
        page.locator(".v-select").click()
        page.get_by_role("option", name="double-auction").click()
        press("Reset")
        shows("15 agents have joined")
        press("▶")
        changes = {"agents.solar-home.count": 5, "market.mechanism": "double-auction"}
        source = changed(gridbazaar.load_scenario("street").source, changes)
        shows(f"Total cost {gridbazaar.run(source).total_cost:.2f} EUR")
        page.screenshot(path=tmp_path / "end.png")
        assert outside == []
