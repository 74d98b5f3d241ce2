"""The page, in Chromium."""

from dataclasses import replace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from bms_daemon.cli.status import _lines
from bms_daemon.config import make_config
from bms_daemon.health import Health, OddCell, Source
from bms_daemon.messages import Event
from bms_daemon.outputs.mqtt.entities import Device
from bms_daemon.outputs.web import server, stream
from tests.support.banks import Bank, bank_table
from tests.support.loop import Loop, profile
from tests.support.outputs import Watched, fetch
from tests.support.processes import PATIENCE_S, need

expect.set_options(timeout=1000 * PATIENCE_S)


@pytest.fixture(scope="module")
def browser():
    chromium = need("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


@pytest.fixture
def visit(browser, monkeypatch):
    """Opens a pack's page. The test fails on any script error, or request to another host."""
    monkeypatch.setattr(server, "PUSH_S", 0)
    monkeypatch.setattr(stream, "HEARTBEAT_S", 0.2)
    monkeypatch.setattr("bms_daemon.outputs.latest.GRACE_S", 1e6)  # time passes only on demand
    monkeypatch.setattr("bms_daemon.outputs.web.api.SHARED_S", 0)
    errors, requests, opened = [], [], []

    def visit(name, width=1280, scheme="light"):
        watched = Watched(Loop(profile(name, web={"port": 0}), load_a=5.0)).run(40)
        page = browser.new_page(viewport={"width": width, "height": 800}, color_scheme=scheme)
        opened.append((watched, page))
        page.set_default_timeout(1000 * PATIENCE_S)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(watched.url)
        return watched, page

    yield visit
    for watched, page in opened:
        page.close()
        watched.close()
        assert all(url.startswith(watched.url) for url in requests)
    assert errors == []


def test_an_open_page_follows_a_reload(visit):
    watched, page = visit("lfp")
    expect(page.locator("#pack")).to_contain_text("100 Ah")
    watched.monitors.latest.config = profile(pack={"capacity_ah": 90})
    watched.run(31)
    expect(page.locator("#pack")).to_contain_text("90 Ah")


def test_a_pack_goes_from_well_to_tripped_to_stale_to_out_of_reach_and_back(visit):
    watched, page = visit("lfp")
    verdict = page.locator("#verdict")
    expect(verdict).to_contain_text("All is wellDischarging at 2")
    expect(page.locator(".cell")).to_have_count(16)
    expect(page.locator("#inside")).to_contain_text("Plating margin")
    expect(page.locator(".plot .scatterlayer")).to_have_count(6)
    watched.run(20, battery_c=4.0, ambient_c=4.0, cell_error_v={"5": 0.45})
    expect(verdict).to_contain_text("Cell overvoltage: cell 5 at")
    expect(page.locator(".cell.tripped .note")).to_have_text("5")
    page.get_by_text("Show samples").first.click()
    expect(page.locator("#history-title")).to_contain_text("Raw samples")
    watched.run(10, silent=True)
    expect(verdict).to_contain_text("No data from the board")
    expect(verdict).to_contain_text("opens its contactors")
    expect(page.locator(".cell")).to_have_count(0)
    watched.run(10, silent=False)
    expect(page.locator(".cell")).to_have_count(16)
    watched.close()
    page.clock.set_fixed_time("2100-01-01")
    expect(verdict).to_contain_text("No connection to the daemon")
    expect(page.locator("#cells")).to_have_css("opacity", "0.4")
    with Watched(Loop(profile("lic", web={"port": urlsplit(watched.url).port}))) as returned:
        returned.run(10)
        page.clock.set_system_time("2100-01-02")
        expect(page.locator("#pack")).to_contain_text("lic cells")
        expect(verdict).to_contain_text("All is well")


@pytest.mark.parametrize(
    ("name", "part", "text"),
    [
        ("lead-acid", "#nyquist", "1\u00a0kHz"),
        ("lic", "#inside", "Usable energy"),
        ("lfp-strings", "#strings", "String 3"),
    ],
)
def test_each_kind_of_pack_fits_a_phone_in_the_dark(visit, name, part, text):
    _, page = visit(name, width=360, scheme="dark")
    expect(page.locator(part)).to_contain_text(text)
    expect(page.locator(".plot .scatterlayer").first).to_be_attached()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 19, 24)")
    for wrong in ("NaN", "undefined", "null"):
        assert wrong not in page.inner_text("body")


def test_a_string_can_be_chosen_and_text_stays_text(visit):
    watched, page = visit("lfp-strings")
    page.get_by_text("String 3", exact=True).click()
    expect(page.locator("#cells h2")).to_have_text("Cells, string 3")
    markup, last = "<img src=x onerror=alert(1)>", watched.run(30).overview
    health = Health(
        soh=0.91,
        soh_sigma=0.02,
        sources=(Source("counted", 0.91, 0.02),),
        odd_cells=(OddCell(4, "capacity", markup),),
    )
    events = [Event(0.0, "warning", "board", markup)]
    estimates = replace(last.status.estimates, health=health)
    status = replace(last.status, estimates=estimates, events=events, stage="float")
    watched.monitors(replace(last, status=status, strings=(status,) * 3, warnings=(markup,)))
    for part in ("#verdict", "#health", "#events"):
        expect(page.locator(part)).to_contain_text(markup)
    expect(page.locator("#health")).to_contain_text("91\u00a0% ± 2")
    expect(page.locator("main img")).to_have_count(0)


def test_a_banks_packs_go_by_their_names_and_keep_their_numbers(browser):
    table = bank_table(web={"port": 0, "metrics": True})
    table["strings"]["<i>loft</i>"] = table["strings"].pop("rack")
    loop = Bank(make_config(table), load_a=58.0)
    loop.session.supervisor.numbers = (4, 1, 2)  # as after a pack was added at the top
    with Watched(loop) as watched, browser.new_page() as page:
        for _ in range(12):
            loop.step()
            for index in range(3):
                status = loop.overview.strings[index]
                if status:
                    watched.monitors(replace(loop.overview, string=index, status=status))
        page.goto(watched.url)
        expect(page.locator("#strings b")).to_have_text(["Garage", "Wall", "<i>loft</i>"])
        expect(page.locator("#pack")).to_contain_text("280 + 200 + 100 Ah")
        _, history = fetch(f"{watched.url}api/history?string=4")
        _, metrics = fetch(f"{watched.url}metrics")
        document = watched.monitors.latest.document()
    garage_a = loop.plant.current_a
    assert history["current_a"][-1] == pytest.approx(garage_a, abs=2)
    assert 'bms_string_info{name="garage",string="4"} 1.0' in metrics
    device = Device(loop.config, "bmsd/shed")
    assert device.state(document)["string4_current_a"] == pytest.approx(garage_a, abs=1)
    assert device.discovery()["components"]["string4_current_a"]["name"] == "Garage current"
    assert "\nString 4, garage" in _lines(document)


def test_the_first_load_is_under_one_and_a_half_megabytes_and_the_second_next_to_nothing(browser):
    with Watched(Loop(profile(web={"port": 0}), load_a=5.0)).run(100) as watched:
        page = browser.new_page()
        for most_bytes in (1_500_000, 30_000):
            page.goto(watched.url)
            expect(page.locator(".plot .scatterlayer")).to_have_count(6)
            loads = page.evaluate("performance.getEntries().map((e) => [e.name, e.transferSize])")
            sizes = {name: size or 0 for name, size in loads}  # each once, whatever has refreshed
            assert sizes[f"{watched.url}plotly.min.js"] > 0
            assert sum(sizes.values()) < most_bytes
        page.close()
