"""The page, in a real browser, fed by a real service."""

import re
import shutil
import socket
import time

import numpy as np
import pytest

import poletrack
from detecting import ROOT
from live import PATIENCE, Command, Service, free_port
from piping import FRICTION, leak, pulses
from poletrack_services.cli import main

MARKUP = "z <img src=x onerror=alert(1)> $$x$$"
COLUMN = "Array.from(Bokeh.documents[0].get_model_by_name('{}').data.{})"


@pytest.fixture
def page():
    sync_api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("the chromium package is not installed")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page()
        page.set_default_timeout(90_000)
        yield page
        browser.close()


@pytest.fixture
def service(tmp_path):
    with Service(tmp_path, window=256, hop=128) as running:
        yield running


@pytest.fixture
def url(service):
    options = ["--from", service.publish, "--listen", "127.0.0.1:0", "--history", "50"]
    with Command("watch", *options) as watch:
        yield re.search(r"http://\S+", watch.wait_for("ready"))[0]
        assert watch.stop() == 0
        assert "Traceback" not in watch.log


def tone(frequency):
    noise = 0.01 * np.random.default_rng(13).standard_normal(12_800)
    return np.cos(2 * np.pi * frequency * np.arange(12_800) / 1000) + noise


def test_the_page_follows_the_chosen_stream(page, service, url):
    requests, problems = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: problems.append(dialog))
    assert page.goto(url).ok
    page.get_by_text("waiting for a stream").wait_for()

    holed = tone(50)
    holed[10_000:10_500] = np.nan
    with poletrack.Sender(service.ingest, stream="mains", rate=1000) as sender:
        sender.send(holed)
    page.get_by_text(re.compile(r"ended.*latency [\d.,]+ ms.*1 gap")).wait_for()
    frequencies = page.evaluate(COLUMN.format("points", "frequency"))
    assert (len(frequencies), round(np.median(frequencies))) == (50, 50)
    assert page.evaluate(COLUMN.format("gaps", "start")) == [10]

    with poletrack.Sender(service.ingest, stream=MARKUP, rate=1000) as sender:
        sender.send(tone(120))
    page.get_by_role("combobox").select_option(label=MARKUP)
    page.get_by_text(re.compile(r"ended.*strongest 1(20|19\.9).*0 gaps")).wait_for()
    assert round(np.median(page.evaluate(COLUMN.format("points", "frequency")))) == 120
    assert page.locator("canvas").count() >= 3
    assert not problems
    assert [one for one in requests if not one.startswith((url, "data:"))] == []


def test_a_dead_service_is_shown_and_so_is_its_return(page, tmp_path):
    address = f"tcp://127.0.0.1:{free_port()}"
    samples = tone(50)
    samples[-200:] += 5 * np.cos(np.arange(200))  # A loud stray is not the headline.
    with Command("watch", "--from", address, "--listen", "127.0.0.1:0") as watch:
        with Service(tmp_path, publish=address) as service:
            page.goto(re.search(r"http://\S+", watch.wait_for("ready"))[0])
            service.send("mains", np.append(samples, np.full(6000, 1.0)))
            page.get_by_text(re.compile(r"ended.*strongest (50|49\.9)")).wait_for()
            page.get_by_text("the samples have stopped changing").wait_for()
            service.kill()
        banner = page.get_by_text("Lost the service")
        banner.wait_for()
        page.get_by_text(re.compile("^unknown · ")).wait_for()
        page.screenshot(path=tmp_path / "lost.png")
        with Service(tmp_path, publish=address):
            banner.wait_for(state="hidden")
            poletrack.acknowledge(address, "mains")
            page.get_by_text("the samples have stopped changing").wait_for(state="hidden")


def test_listening_beyond_loopback_must_be_asked_for(capsys, tmp_path):
    assert main(["watch", "--from", f"ipc://{tmp_path}/p", "--listen", "0.0.0.0:0"]) == 2
    assert "--insecure" in capsys.readouterr().err


def test_a_port_in_use_is_status_1(capsys, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        assert main(["watch", "--from", f"ipc://{tmp_path}/p", "--listen", listen]) == 1
    assert "another --listen" in capsys.readouterr().err


def test_a_leak_among_fifty_streams_is_on_the_first_screen_and_a_click_shows_it(page, tmp_path):
    config = (ROOT / "configs" / "pipe-leak.toml").read_text()
    with Service(tmp_path, config, window=None, hop=None) as service:
        for k in range(50):
            stages = {41: [(12, 0), (10, leak(350, 0.001))], 7: [(10, 0)]}.get(k, [(1, 0)])
            options = {"start": time.time() - 1500, "timeout": PATIENCE}
            with poletrack.Sender(service.ingest, f"main-{k:02}", 10, **options) as sender:
                sender.send(pulses(*stages, seed=k))
        with Command("watch", "--from", service.publish, "--listen", "127.0.0.1:0") as watch:
            page.goto(re.search(r"http://\S+", watch.wait_for("ready"))[0])
            alarm = page.get_by_text(re.compile(r"a leak of .* at 3[45]\d ± \d+ m"))
            assert alarm.bounding_box()["y"] < 100
            for line, count in ((page.locator(".slick-cell", has_text="main-07"), 0), (alarm, 2)):
                line.click()
                shown = f"{COLUMN.format('events', 'kind')}.length == {count}"
                page.wait_for_function(
                    f"{shown} && {COLUMN.format('courses', 'times')}.length == 3"
                )
            page.screenshot(path=tmp_path / "leak.png")
            baselines = page.evaluate(COLUMN.format("baselines", "damping"))
            latest = page.evaluate(COLUMN.format("courses", "dampings") + ".map(x => x.at(-2))")
    assert baselines == pytest.approx(FRICTION, rel=0.05)
    assert latest == pytest.approx(FRICTION + leak(350, 0.001), rel=0.05)
