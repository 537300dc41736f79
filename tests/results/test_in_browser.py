"""The pages in headless Chromium, with no network."""

import shutil
from itertools import pairwise, product

import pandas as pd
import pytest
from support import agent, battery, home, load, pv, scenario, utility

import gridbazaar
from gridbazaar.results.build import operator_result
from gridbazaar.results.report.page import Section
from gridbazaar.simulation.central.clearing import solve_centrally
from gridbazaar.studies.study import Study, stacked

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@pytest.fixture
def show(browser, tmp_path):
    """Open the page of a result or a study. Any complaint or request fails the test."""
    context, faults = browser.new_context(offline=True), []
    context.set_default_timeout(60_000)

    def opened(source, width=1280):
        url = (source.save(tmp_path) / "report.html").as_uri()
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 900})
        page.on("console", lambda line: line.type in ("error", "warning") and faults.append(line))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: request.url != url and faults.append(request))
        page.goto(url)
        page.wait_for_selector("body[data-drawn]")
        for chart in page.locator(".chart").all():
            assert chart.locator(".trace path, .hm image").count() > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield opened
    context.close()
    assert faults == []


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def test_a_run_is_drawn_with_units_and_its_names_stay_text(show, awkward, awkward_names):
    page = show(awkward)
    assert texts(page, "h1, .verdict") == ["<h2>=title", "Cleared"]
    assert texts(page, "h2") == [
        "Who gained",
        "Prices",
        "Supply and use",
        "Load before and after",
        "Limits",
        "Storage",
        "Convergence",
        "Bills",
    ]
    assert page.locator(".chart").count() == 9
    assert {"Price (<b>$/kWh)", "Power (kW)", "Energy (kWh)"} <= set(texts(page, ".ytitle"))
    assert set(awkward_names) <= set(texts(page, "td"))
    assert set(awkward_names) <= set(texts(page, ".xtick"))
    assert "<i>plant</i>" in texts(page, ".legendtext")
    page.locator("#section-3 .nsewdrag").hover(position={"x": 900, "y": 50}, force=True)
    assert "<i>plant</i>" in page.wait_for_selector(".hoverlayer .legend").text_content()
    assert page.locator("main img, main a, main b, main i").count() == 0
    assert page.evaluate("window.ran") is None
    assert page.locator(".modebar-btn").count() > 0
    assert page.locator(".modebar-btn[data-title*=share i]").count() == 0


def test_a_week_of_many_homes_fits_a_phone_and_can_be_searched_sorted_and_zoomed(show):
    market = scenario(
        utility(0.2, quadratic=0.001),
        agent("store", "storage", battery()),
        home("big", load(9), pv([0, 4] * 7)),
        home("flat", load(1), count=40),
        time={"step": "12h", "slots": 14, "start": "2025-06-02T00:00"},
    )
    page = show(gridbazaar.run(market, "central"), width=390)
    assert "Energy supplied each day" in texts(page, "figcaption")
    days = texts(page.locator("figure", has_text="The price by day"), ".xtick text")
    assert days[0] == "2025-06-02" and set(days) <= {f"2025-06-0{day}" for day in range(2, 9)}
    bills = page.locator("section").last
    assert texts(bills, ".count") == ["1–15 of 44"]
    bills.get_by_label("Next rows").click()
    assert texts(bills, ".count") == ["16–30 of 44"]
    for _ in ("ascending", "descending"):
        bills.get_by_role("button", name="Paid").click()
    assert texts(bills, "td")[0] == "big"
    bills.get_by_role("searchbox").fill("FLAT-040")
    assert texts(bills, "td:first-child") == ["flat-040"]
    page.evaluate("Plotly.relayout(timeCharts[0], {'xaxis.range': ['2025-06-03', '2025-06-04']})")
    page.wait_for_function("timeCharts.every(chart => chart.layout.xaxis.range[0] == '2025-06-03')")


def test_a_run_that_did_not_converge_says_so_and_shows_only_its_rounds(show):
    market = scenario(utility(quadratic=0.01), home("h", load([1, 2, 3, 4])), max_rounds=2)
    page = show(gridbazaar.run(market))
    assert texts(page, ".bad .verdict") == ["Not converged"]
    assert "not converged" in page.title()
    assert texts(page, "h2, .facts") == ["Convergence"]


def test_the_operators_view_has_no_costs(show):
    market = gridbazaar.load_scenario(scenario(utility(), home("h", load([1, 2, 3, 4]))))
    members = [agent.member for agent in market.agents]
    page = show(operator_result(market.setting, members, solve_centrally(market), "deployment"))
    assert "Total cost" not in texts(page, "dt")
    assert {"Households, net", "Utility"} <= set(texts(page, ".legendtext"))


def test_a_network_shows_its_buses_and_lines(show):
    buses = [f"b{number}" for number in range(10)]
    lines = [{"from": a, "to": b, "r": 0.05, "x": 0.01, "limit": 50} for a, b in pairwise(buses)]
    market = scenario(utility(), home("h", load([1, 2, 3, 4]), bus="b9"))
    market["network"] = {"kv": 0.4, "buses": buses, "lines": lines}
    page = show(gridbazaar.run(market, "central"))
    assert "b9" in texts(page, ".legendtext")
    assert {"Buses", "Lines"} <= set(texts(page, "h2"))
    assert "Voltage (per unit)" in texts(page, ".ytitle")


def test_a_studys_chart_keeps_names_as_text(show, awkward_names):
    table = pd.DataFrame({"name": awkward_names, "value": range(1, len(awkward_names) + 1)})
    figure = stacked(
        table.assign(label=table["name"])
        .pivot(index="name", columns="label", values="value")
        .loc[awkward_names, awkward_names],
        "<b>a & b</b>",
        "",
    )
    page = show(Study("title", "lead", [Section("part", "", table, [figure])], stand_ins=["<i>"]))
    assert texts(page, "figcaption") == ["<b>a & b</b>"]
    assert texts(page, ".legendtext") == awkward_names
    assert "rgb(37, 99, 168)" in page.locator(".point path").first.get_attribute("style")
    page.locator(".point path").last.hover(force=True)
    assert awkward_names[-1] in page.wait_for_selector(".hovertext").text_content()
    assert "<i>" in texts(page, "td")


def test_hovering_anywhere_on_a_step_shows_its_own_slot(show):
    time = {"step": "1h", "slots": 4, "start": "2025-06-02T00:30"}
    market = scenario(utility([0.1, 0.2, 0.3, 0.4]), home("h", load([5, 6, 7, 8])), time=time)
    page = show(gridbazaar.run(market, "central"))
    for caption, shown in (("Clearing price", "0.{}"), ("Supply above", "Grid : {1}")):
        figure = page.locator("figure", has_text=caption)
        area = figure.locator(".nsewdrag")
        for slot, part in product(range(4), (0.1, 0.9)):
            x = area.bounding_box()["width"] * (slot + part) / 4
            area.hover(position={"x": x, "y": 50}, force=True)
            page.wait_for_timeout(150)  # Plotly answers the pointer 20 times a second.
            label = figure.locator(".hoverlayer .legend").text_content()
            assert f"0{slot}:30" in label and shown.format(slot + 1, slot + 5) in label


BROKEN_WORDS = """() => [...document.querySelectorAll("td, .value")].flatMap((cell) => {
  const text = cell.firstChild, range = document.createRange();
  return [...(text?.data ?? "").matchAll(/\\S+/g)].filter((word) => {
    range.setStart(text, word.index);
    range.setEnd(text, word.index + word[0].length);
    return range.getClientRects().length > 1;
  }).map((word) => word[0]);
})"""


def test_a_phone_breaks_no_number_tells_of_hidden_columns_and_links_the_statements(show):
    homes = home("battery-home", load(12345.678), count=2), home("solar", pv(20000))
    market = scenario(utility(max_import=1e6), *homes, sharing={"key": "pro_rata"})
    page = show(gridbazaar.run(market, "central"), width=360)
    assert page.evaluate(BROKEN_WORDS) == []
    hint = page.locator("section", has=page.get_by_role("heading", name="Community"))
    hint = hint.get_by_text("Scroll sideways")
    assert hint.is_visible()
    page.set_viewport_size({"width": 1280, "height": 900})
    hint.wait_for(state="hidden")
    link = page.get_by_role("link", name="statements").evaluate("link => link.href")
    statements = page.context.new_page()
    statements.set_viewport_size({"width": 360, "height": 3000})
    statements.goto(link)
    assert texts(statements, "h2") == ["battery-home-001", "battery-home-002", "solar"]
    assert statements.evaluate(BROKEN_WORDS) == []
